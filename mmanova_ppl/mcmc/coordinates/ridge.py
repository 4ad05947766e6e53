"""The pilot fit's levels: a ridge regression of all responses, by conjugate gradients."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from mmanova_ppl.design.records import INTERCEPT
from mmanova_ppl.mcmc.coordinates.regression import Regression
from mmanova_ppl.support.arrays import Floats


def conjugate_gradients(
    times: Callable[[Floats], Floats], diagonal: Floats, targets: Floats
) -> Floats:
    """A⁻¹ `targets`, for every column at once, which SciPy's `cg` cannot do.

    Args:
        times: Multiplies by A, which is positive definite.
        diagonal: About A's, as a preconditioner.
    """
    solution, residual = np.zeros_like(targets), targets.copy()
    direction = residual / diagonal[:, None]
    size = np.einsum("ij,ij->j", residual, direction)
    enough = 1e-22 * size
    for _ in range(1000):
        active = size > enough
        if not active.any():
            break
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += step * direction
        residual -= step * image
        scaled = residual / diagonal[:, None]
        previous, size = size, np.einsum("ij,ij->j", residual, scaled) * (step > 0)
        direction = scaled + direction * (size / np.where(active, previous, 1))
    return solution


def ridge_fit(
    regression: Regression, bases: Sequence[sparse.csr_array], penalties: Floats, diagonal: Floats
) -> list[Floats]:
    """Each term's whitened coefficients c, which minimise ‖y - Z B c‖² + Σ_j λ_j ‖c_j‖².

    Args:
        bases: Each term's B.
        penalties: Each coefficient's λ.
        diagonal: About that of Bᵀ Zᵀ Z B.
    """
    d = len(regression.error_root)
    term_ends = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    column_ends = np.cumsum([part.matrix.shape[1] for part in regression.terms])[:-1]
    transposes = [basis.T for basis in bases]

    def levels(coefficients: Floats) -> list[Floats]:
        parts = zip(bases, np.split(coefficients, term_ends), strict=True)
        return [basis @ part for basis, part in parts]

    def for_coefficients(sums: Floats) -> Floats:
        """Bᵀ Zᵀ e, from `by_pattern`ᵀ e. Each pattern counts only what it sees."""
        total = np.zeros((regression.matrix.shape[1], d))
        seen = np.einsum("ij,ijk->ik", sums, regression.projectors[regression.column_pattern])
        np.add.at(total, regression.source_column, seen)
        parts = zip(transposes, regression.terms, np.split(total, column_ends), strict=True)
        return np.concatenate([basis @ own.effects_transposed(part) for basis, own, part in parts])

    def times(column: Floats) -> Floats:
        coefficients = column.reshape(-1, d)
        image = for_coefficients(regression.gram @ regression.effects(levels(coefficients)))
        return (image + penalties[:, None] * coefficients).reshape(-1, 1)

    # Start from the mean, which may dwarf everything else.
    start = np.zeros((len(penalties), d))
    for columns, own in zip(regression.terms, np.split(start, term_ends), strict=True):
        if columns.term.name == INTERCEPT:
            mean = np.nanmean(regression.responses / columns.matrix.data[:, None], axis=0)
            own[:] = np.linalg.solve(regression.error_root, mean)
    score = for_coefficients(regression.by_pattern.T @ regression.errors(levels(start)))
    change = conjugate_gradients(times, np.repeat(diagonal + penalties, d), score.reshape(-1, 1))
    return np.split(start + change.reshape(-1, d), term_ends)
