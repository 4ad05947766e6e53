"""Eight group means about a common one, with known errors, by Gibbs sampling."""

import numpy as np
import pymc as pm

GROUPS, SHAPE, SCALE, MEAN_VARIANCE, WARM_UP = 8, 3.0, 3.0, 25.0, 100
Y = np.random.default_rng(0).normal(1, 2, GROUPS)
MISTAKES = ("the variance drawn from stale group means",)


def model():
    with pm.Model() as hierarchy:
        mean = pm.Normal("mean", 0, MEAN_VARIANCE**0.5)
        variance = pm.InverseGamma("variance", SHAPE, SCALE)
        pm.Normal("y", pm.Normal("groups", mean, variance**0.5, shape=GROUPS), 1, observed=Y)
    return hierarchy


def sample(rng, draws, mistake=None):
    mean, variance, groups, path = 0.0, 1.0, Y, []
    for _ in range(WARM_UP + draws):
        stale, spread = groups, 1 / (1 + 1 / variance)
        groups = rng.normal(spread * (Y + mean / variance), spread**0.5)
        spread = 1 / (GROUPS / variance + 1 / MEAN_VARIANCE)
        mean = rng.normal(spread * groups.sum() / variance, spread**0.5)
        errors = (stale if mistake else groups) - mean
        variance = (SCALE + errors @ errors / 2) / rng.gamma(SHAPE + GROUPS / 2)
        path.append((mean, variance, groups))
    columns = map(np.array, zip(*path[WARM_UP:], strict=True))
    return dict(zip(("mean", "variance", "groups"), columns, strict=True))
