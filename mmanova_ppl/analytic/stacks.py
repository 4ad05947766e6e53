"""Linear algebra on stacks of small matrices, with the draws on the last axis.

LAPACK spends longer on being called than on a 2 × 2 matrix, so these loop over d and leave the
draws to NumPy. A "root" of S is an L with L Lᵀ = S. "Rows" are shaped (row, response, draw).
Nothing here forms S to factor it again, which would square its condition number.
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.support.arrays import Floats


def transpose(matrices: Floats) -> Floats:
    return matrices.swapaxes(0, 1)


def identity(order: int) -> Floats:
    return np.eye(order)[:, :, None]


def multiply(left: Floats, right: Floats) -> Floats:
    """The matrix product. A last axis of length one stands for every draw."""
    if left.shape[-1] == 1:
        return np.einsum("ik,kjn->ijn", left[..., 0], right)
    if right.shape[-1] == 1:
        return np.einsum("ikn,kj->ijn", left, right[..., 0])
    return np.einsum("ikn,kjn->ijn", left, right)


def apply(matrices: Floats, rows: Floats) -> Floats:
    """Multiply each row, as a column, by its draw's matrix."""
    return multiply(rows, transpose(matrices))


def weighted(weights: Floats, rows: Floats, n_tables: int = 1) -> Floats:
    """Weighted sums of rows. Tables that share the draws' axis do not share their rounding."""
    sums = [np.tensordot(weights, each, 1) for each in np.split(rows, n_tables, axis=-1)]
    return sums[0] if n_tables == 1 else np.concatenate(sums, axis=-1)


def scatter(rows: Floats) -> Floats:
    """The rows' sum of squares and products."""
    order = rows.shape[1]
    result = np.empty((order, order, rows.shape[-1]))
    for i in range(order):
        result[i, i:] = result[i:, i] = np.einsum("rn,rjn->jn", rows[:, i], rows[:, i:])
    return result


def square(roots: Floats) -> Floats:
    return scatter(transpose(roots))


def solve_lower(lower: Floats, right: Floats) -> Floats:
    solution = np.empty((*right.shape[:2], lower.shape[-1]))
    for i, row in enumerate(solution):
        known = np.einsum("kn,kjn->jn", lower[i, :i], solution[:i]) if i else 0.0
        np.subtract(right[i], known, out=row)
        row /= lower[i, i]
    return solution


def invert_lower(lower: Floats) -> Floats:
    return solve_lower(lower, identity(len(lower)))


def cholesky(matrices: Floats) -> Floats:
    """Lower roots. The last diagonal entry is NaN or zero where one is not positive definite."""
    lower = np.zeros(matrices.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for i in range(len(matrices)):
            column = matrices[i:, i] - np.einsum("jkn,kn->jn", lower[i:, :i], lower[i, :i])
            np.divide(column, np.sqrt(column[0]), out=lower[i:, i])
    return lower


def orthogonalise(rows: Floats) -> Floats:
    """The lower root of the rows' scatter. It overwrites the rows with orthonormal columns."""
    order = rows.shape[1]
    lower = np.zeros((order, order, rows.shape[-1]))
    for i in range(order):
        column = rows[:, i]
        lower[i, i] = np.sqrt(np.einsum("rn,rn->n", column, column))
        column *= 1 / lower[i, i]
        if i + 1 < order:
            lower[i + 1 :, i] = np.einsum("rjn,rn->jn", rows[:, i + 1 :], column)
            rows[:, i + 1 :] -= column[:, None] * lower[i + 1 :, i]
    return lower


def root_of_sum(roots: Sequence[Floats]) -> Floats:
    """The lower root of a sum, from the roots of its terms. A lone root is taken as lower."""
    if len(roots) == 1:
        return roots[0]
    return orthogonalise(np.concatenate([transpose(root) for root in roots]))


def log_determinant(lower: Floats) -> Floats:
    """log |L Lᵀ| for a lower root."""
    return 2 * np.log(np.einsum("iin->in", lower)).sum(axis=0)


def wishart_rows(rng: np.random.Generator, df: float, order: int, draws: int) -> Floats:
    """At most `order` rows with the scatter of `df` standard normal ones: Bartlett's factor."""
    rows = np.zeros((min(order, int(np.ceil(np.min(df)))), order, draws))
    for i, row in enumerate(rows):
        row[i] = np.sqrt(rng.chisquare(df - i, draws))
        rng.standard_normal(out=row[i + 1 :])
    return rows


def precision_factor(rng: np.random.Generator, df: float, order: int, draws: int) -> Floats:
    """A lower B with Bᵀ B standard Wishart, so T B⁻¹ is a lower root of inverse-Wishart(T Tᵀ)."""
    return wishart_rows(rng, df, order, draws)[::-1, ::-1]
