"""Matrix algebra on the tape, along the last two axes of arrays of slots."""

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.scalars import RULES
from mmanova_ppl.mcmc.tape.steps import ONE, ZERO, Tape
from mmanova_ppl.mcmc.tape.traced import Traced, as_traced, traced
from mmanova_ppl.support.arrays import Integers


def matmul(tape: Tape, left: Integers, right: Integers) -> Integers:
    """Of a product A Aᵀ, only one triangle is computed."""
    if not np.array_equal(left, right.mT):
        return tape.inner(left[..., :, None, :], right.mT[..., None, :, :])
    rows, columns = np.tril_indices(left.shape[-2])
    product = np.empty((*left.shape[:-1], left.shape[-2]), np.int32)
    product[..., rows, columns] = tape.inner(left[..., rows, :], left[..., columns, :])
    product[..., columns, rows] = product[..., rows, columns]
    return product


def sparse_matmul(tape: Tape, matrix: sparse.csr_array, right: Integers) -> Integers:
    count = matrix.shape[0]
    row, weights = np.repeat(np.arange(count), np.diff(matrix.indptr)), tape.constant(matrix.data)
    return np.column_stack(
        [tape.sums(count, row, weights, column[matrix.indices]) for column in right.T]
    )


def _times(tape: Tape, left: Integers, right: Integers) -> Integers:
    return tape.inner(left[..., None], right[..., None])


def _minus_inner(tape: Tape, start: Integers, left: Integers, right: Integers) -> Integers:
    """`start` less the sums of products along the last axis. `right` should be the smaller."""
    right = _times(tape, tape.constant(-1.0), right)
    shape = np.broadcast_shapes(start.shape, left.shape[:-1], right.shape[:-1])

    def prepended(first: Integers, rest: Integers) -> Integers:
        rest = np.broadcast_to(rest, (*shape, rest.shape[-1]))
        return np.concatenate([np.broadcast_to(first, shape)[..., None], rest], axis=-1)

    return tape.inner(prepended(start, left), prepended(np.array(ONE, np.int32), right))


def cholesky(tape: Tape, matrices: Integers) -> Integers:
    """L_ij = (A_ij - Σ_{k<j} L_ik L_jk) / L_jj. NaN for an A that is not positive definite."""
    factors = np.full(matrices.shape, ZERO, np.int32)
    for j in range(matrices.shape[-1]):
        rest = _minus_inner(
            tape, matrices[..., j:, j], factors[..., j:, :j], factors[..., j : j + 1, :j]
        )
        root = tape.apply(kernel.SQRT, rest[..., :1])
        below = _times(tape, rest[..., 1:], tape.apply(kernel.RECIPROCAL, root))
        factors[..., j:, j] = np.concatenate([root, below], axis=-1)
    return factors


def solve_triangular(
    tape: Tape, triangles: Integers, right: Integers, lower: bool = True, unit: bool = False
) -> Integers:
    """x_i = (b_i - Σ_{k<i} L_ik x_k) / L_ii. With `unit`, the diagonal is taken to be ones."""
    if not lower:
        flipped = solve_triangular(tape, triangles[..., ::-1, ::-1], right[..., ::-1, :], unit=unit)
        return flipped[..., ::-1, :]
    # One triangle for a stack of right sides is divided by only once.
    diagonal = np.diagonal(triangles, axis1=-2, axis2=-1)
    divisors = np.full_like(diagonal, ONE) if unit else tape.apply(kernel.RECIPROCAL, diagonal)
    shape = (*np.broadcast_shapes(triangles.shape[:-2], right.shape[:-2]), *right.shape[-2:])
    solution = np.full(shape, ZERO, np.int32)
    for i in range(triangles.shape[-1]):
        rest = _minus_inner(
            tape, right[..., i, :], solution[..., :i, :].mT, triangles[..., i : i + 1, :i]
        )
        solution[..., i, :] = _times(tape, rest, divisors[..., i : i + 1])
    return solution


def _choose_pivot(tape: Tape, column: Integers) -> Integers:
    """One at the first of the largest entries, and zero at the others."""
    entries = traced(tape, column)
    sizes, places = RULES["Abs"](entries), np.arange(column.shape[-1])
    own, others = sizes[..., 1:, None], sizes[..., None, :]
    earlier = places[1:, None] > places
    losses = RULES["GE"](others, own) * earlier + RULES["GT"](others, own) * ~earlier
    wins = RULES["GE"](0.0, losses.sum([column.ndim])).slots
    below = traced(tape, np.where(column[..., 1:] == ZERO, ZERO, wins))
    first = 1 - below.sum([column.ndim - 1])
    return np.concatenate([first.slots[..., None], below.slots], axis=-1)


def eliminate(tape: Tape, matrices: Integers) -> tuple[Integers, Traced]:
    """Gaussian elimination with partial pivoting: upper triangles, and the signs of the swaps.

    A tape cannot branch, so rows are swapped by sums with weights of zero and one. Columns beyond
    the square are carried along.
    """
    upper, sign = np.array(matrices, np.int32), as_traced(tape, np.ones(matrices.shape[:-2]))
    for j in range(matrices.shape[-2] - 1):
        rows = upper[..., j:, j:]
        chosen = _choose_pivot(tape, rows[..., 0])
        pivot = tape.inner(chosen[..., None, :], rows.mT)
        moved, block = traced(tape, chosen[..., 1:, None]), traced(tape, rows)
        below = (moved * block[..., :1, :] + (1 - moved) * block[..., 1:, :]).slots
        # A column of zeros needs no elimination.
        divisor = tape.gate(pivot[..., :1], tape.apply(kernel.RECIPROCAL, pivot[..., :1]))
        multiples = _times(tape, below[..., 0], divisor)[..., None, None]
        rows[..., 1:, 1:] = _minus_inner(
            tape, below[..., 1:], multiples, pivot[..., None, 1:, None]
        )
        rows[..., 0, :], rows[..., 1:, 0] = pivot, ZERO
        sign = sign * (2 * traced(tape, chosen[..., 0]) - 1)
    return upper, sign


def solve(tape: Tape, matrices: Integers, right: Integers) -> Integers:
    stack, size = np.broadcast_shapes(matrices.shape[:-2], right.shape[:-2]), matrices.shape[-1]
    both = [np.broadcast_to(each, stack + each.shape[-2:]) for each in (matrices, right)]
    upper, _ = eliminate(tape, np.concatenate(both, axis=-1))
    return solve_triangular(tape, upper[..., :size], upper[..., size:], lower=False)


def solve_by_root(tape: Tape, roots: Integers, right: Integers) -> Integers:
    """(L Lᵀ)⁻¹ b, from the lower Cholesky factors L."""
    return solve_triangular(tape, roots.mT, solve_triangular(tape, roots, right), lower=False)
