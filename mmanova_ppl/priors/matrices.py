"""The matrix functions in the priors' densities, for NumPy's arrays and PyTensor's alike."""

from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from mmanova_ppl.support.arrays import Floats

Tensor: TypeAlias = Any


def solve_lower(lower: Tensor, right: Tensor, xp: Any) -> Tensor:
    solve = linalg.solve_triangular if xp is np else xp.linalg.solve_triangular
    return solve(lower, right, lower=True)


def log_determinant(lower: Tensor, xp: Any) -> Tensor:
    """log |L Lᵀ| for a lower root."""
    return 2 * xp.log(xp.diagonal(lower)).sum()


def semidefinite_root(matrices: Floats) -> Floats:
    """A square root that also takes singular matrices, and is accurate in any units."""
    deviations = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    divisor = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(matrices / divisor[..., None] / divisor[..., None, :])
    return deviations[..., None] * vectors * np.sqrt(values.clip(0))[..., None, :]
