"""A local level over 50 times, drawn by filtering forwards and sampling backwards."""

import numpy as np
import pymc as pm

TIMES, FIRST, STEP, NOISE = 50, 4.0, 0.3, 1.0  # The last three are variances.
_rng = np.random.default_rng(0)
Y = _rng.normal(0, STEP**0.5, TIMES).cumsum() + _rng.normal(0, NOISE**0.5, TIMES)
MISTAKES = ("smoothed states drawn independently", "the first observation skipped")


def model():
    with pm.Model() as local_level:
        first = pm.Normal.dist(0, FIRST**0.5)
        level = pm.GaussianRandomWalk("level", sigma=STEP**0.5, init_dist=first, shape=TIMES)
        pm.Normal("y", level, NOISE**0.5, observed=Y)
    return local_level


def sample(rng, draws, mistake=None):
    filtered, mean, variance = [], 0.0, FIRST
    for time, y in enumerate(Y):
        gain = 0.0 if mistake == MISTAKES[1] and not time else variance / (variance + NOISE)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        filtered.append((mean, variance))
        variance += STEP
    level, later = rng.standard_normal((TIMES, draws)), 0.0
    for time, (mean, variance) in reversed(list(enumerate(filtered))):
        gain = variance / (variance + STEP) * (time < TIMES - 1)
        level[time] = mean + gain * (later - mean) + (variance * (1 - gain)) ** 0.5 * level[time]
        later = level[time]
    return {"level": (rng.permuted(level, axis=1) if mistake == MISTAKES[0] else level).T}
