"""The matrix functions in the priors' densities, for NumPy's arrays and PyTensor's alike.

NumPy's may be stacks, and give a value for each matrix. PyTensor's are single matrices.
"""

from typing import Any, TypeAlias

import numpy as np

from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats

Tensor: TypeAlias = Any


def solve_lower(lower: Tensor, right: Tensor, xp: Any) -> Tensor:
    if xp is np:
        return triangles.solve_lower(lower, right)
    return xp.linalg.solve_triangular(lower, right, lower=True)


def diagonal(matrix: Tensor, xp: Any) -> Tensor:
    return triangles.diagonal(matrix) if xp is np else xp.diagonal(matrix)


def vector_sum(values: Tensor, xp: Any) -> Tensor:
    return values.sum(axis=-1) if xp is np else values.sum()


def sum_of_squares(matrix: Tensor, xp: Any) -> Tensor:
    return (matrix * matrix).sum(axis=(-2, -1) if xp is np else None)


def log_determinant(lower: Tensor, xp: Any) -> Tensor:
    """log |L Lᵀ| for a lower root."""
    return 2 * vector_sum(xp.log(diagonal(lower, xp)), xp)


def semidefinite_root(matrices: Floats) -> Floats:
    """A square root that also takes singular matrices, and is accurate in any units."""
    deviations = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    divisor = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(matrices / divisor[..., None] / divisor[..., None, :])
    return deviations[..., None] * vectors * np.sqrt(values.clip(0))[..., None, :]
