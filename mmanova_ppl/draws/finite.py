"""Finite-population covariances, S_b = βᵀ P_b β / ν_b, from draws of the levels."""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.arrays import Floats

# Draws are taken a few at a time, so that no temporary array holds many more numbers than this.
NUMBERS_AT_A_TIME = 2_000_000


def finite_covariance(design: Design, term: Term, levels: Floats) -> Floats:
    """S_b for each of (..., level, response) `levels`."""
    pooled = levels.reshape(-1, *levels.shape[-2:])
    step, parts = max(NUMBERS_AT_A_TIME // pooled[0].size, 1), []
    projection = design.finite_contrasts(term)
    for start in range(0, len(pooled), step):
        by_level = pooled[start : start + step].swapaxes(0, 1)
        contrasts = projection.project(by_level).swapaxes(0, 1)
        parts.append(contrasts.mT @ contrasts)
    scatters = np.concatenate(parts).reshape(*levels.shape[:-2], *parts[0].shape[1:])
    return scatters / design.finite_df(term)
