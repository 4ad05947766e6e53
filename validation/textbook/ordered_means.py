"""Three means that must increase. A potential states that, so the density has walls."""

import numpy as np
import pymc as pm

Y, ERRORS = np.array([0.0, 0.6, 0.9]), np.array([0.4, 0.6, 0.5])
MISTAKES = ("draws sorted in place of rejected",)


def model():
    with pm.Model() as ordered:
        means = pm.Flat("means", shape=3, initval=Y)
        pm.Potential("order", pm.math.switch((means[1:] > means[:-1]).all(), 0.0, -np.inf))
        pm.Normal("y", means, ERRORS, observed=Y)
    return ordered


def sample(rng, draws, mistake=None):
    means = rng.normal(Y, ERRORS, (10 * draws, 3))
    means = np.sort(means) if mistake else means[(np.diff(means) > 0).all(axis=1)]
    return {"means": means[:draws]}
