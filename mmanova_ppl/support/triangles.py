"""Cholesky factors and triangular solves for stacks of matrices, (..., row, column)."""

import numpy as np

from mmanova_ppl.support.arrays import Floats


def cholesky(matrices: Floats) -> Floats:
    """Lower roots, from the lower triangles."""
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def log_determinant(lower: Floats) -> Floats:
    """log |L Lᵀ|."""
    return 2 * np.log(diagonal(lower)).sum(axis=-1)


def solve_lower(lower: Floats, right: Floats) -> Floats:
    """L⁻¹ `right`. SciPy would loop over the stack in Python; this loops over the rows."""
    leading = np.broadcast_shapes(lower.shape[:-2], right.shape[:-2])
    solution = np.empty((*leading, *right.shape[-2:]))
    for row in range(lower.shape[-1]):
        left = right[..., row, :]
        if row:
            left = left - np.einsum(
                "...k,...kj->...j", lower[..., row, :row], solution[..., :row, :]
            )
        np.divide(left, lower[..., row, row, None], out=solution[..., row, :])
    return solution


def solve_transposed(lower: Floats, right: Floats) -> Floats:
    """L⁻ᵀ `right`."""
    return solve_lower(lower.mT[..., ::-1, ::-1], right[..., ::-1, :])[..., ::-1, :]


def invert_lower(lower: Floats) -> Floats:
    return solve_lower(lower, np.eye(lower.shape[-1]))


def inverse(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverses of positive definite matrices, and the matrices' log determinants."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    lower = cholesky(matrices)
    inverted = invert_lower(lower)
    return inverted.mT @ inverted, log_determinant(lower)
