"""Square roots of covariance matrices."""

import numpy as np

from mmanova_ppl.support.arrays import Floats


def root_of(matrices: Floats) -> Floats:
    """R with RᵀR = each matrix. The correlations' root allows singular ones, and any units."""
    spread = np.sqrt(np.einsum("...ii->...i", matrices))[..., None, :]
    divisor = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(matrices / divisor / divisor.mT)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT * spread
