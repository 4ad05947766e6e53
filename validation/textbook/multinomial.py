"""A Dirichlet-multinomial: the shares of five categories, from 30 counts."""

import numpy as np
import pymc as pm

PRIOR, COUNTS = np.full(5, 2.0), np.array([12, 8, 6, 3, 1])
MISTAKES = ("exponents taken for the parameters", "independent betas, normalised")


def model():
    with pm.Model() as multinomial:
        pm.Multinomial("counts", COUNTS.sum(), pm.Dirichlet("shares", PRIOR), observed=COUNTS)
    return multinomial


def sample(rng, draws, mistake=None):
    alpha = PRIOR + COUNTS - (mistake == MISTAKES[0])
    if mistake == MISTAKES[1]:
        shares = rng.beta(alpha, alpha.sum() - alpha, (draws, 5))
        return {"shares": shares / shares.sum(axis=1, keepdims=True)}
    return {"shares": rng.dirichlet(alpha, draws)}
