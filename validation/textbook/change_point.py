"""A Poisson rate that changes once in 40 counts, by Gibbs sampling. The time is discrete."""

import numpy as np
import pymc as pm

TIMES, WARM_UP = 40, 100
Y = np.random.default_rng(0).poisson(np.repeat([4.0, 1.5], [18, 22]))
MISTAKES = ("the time of the change off by one",)


def model():
    with pm.Model() as change_point:
        change, rates = pm.DiscreteUniform("change", 0, TIMES), pm.Gamma("rates", 2, 1, shape=2)
        pm.Poisson("y", pm.math.switch(np.arange(TIMES) < change, rates[0], rates[1]), observed=Y)
    return change_point


def sample(rng, draws, mistake=None):
    sums, times, change, path = np.r_[0, Y.cumsum()], np.arange(TIMES + 1), TIMES // 2, []
    for _ in range(WARM_UP + draws):
        counts = np.array([sums[change], sums[-1] - sums[change]])
        rates = rng.gamma(2 + counts) / [1 + change, 1 + TIMES - change]
        logs = sums * np.log(rates[0] / rates[1]) - times * (rates[0] - rates[1])
        change = min(np.argmax(logs + rng.gumbel(size=TIMES + 1)) + bool(mistake), TIMES)
        path.append((change, rates))
    columns = map(np.array, zip(*path[WARM_UP:], strict=True))
    return dict(zip(("change", "rates"), columns, strict=True))
