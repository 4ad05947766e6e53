"""A multivariate normal likelihood, rewritten so that its cost does not grow with the rows.

Where the mean is linear, X B, with X known, and B = B₀ + Δ, the errors' scatter is

    (E₀ - X Δ)ᵀ (E₀ - X Δ),    E₀ = Y - X B₀

which needs only XᵀX, XᵀE₀ and E₀ᵀE₀. B₀ is B at the starting point, so that no digits are lost.
Rows share a pattern if they have the same responses, and the same covariance up to a weight.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc.tape import kernel, matrices
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.steps import ONE, Tape
from mmanova_ppl.mcmc.tape.traced import Traced, lifted, traced
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

MOST_DENSE_ENTRIES = 30_000_000


def summed_log_density(
    start: Floats, y: Floats, mean: Traced, covariance: Any, seen: Booleans
) -> Traced | None:
    """The sum over the rows of `y`, or None if rows have covariances of their own."""
    tape, (count, dimension) = mean.tape, y.shape
    if (found := _covariances(lifted(tape, covariance), count)) is None:
        return None
    distinct, kind, weights = found
    patterns, row_pattern = _distinct_rows(np.column_stack([kind, np.packbits(seen, axis=1)]))
    observed = np.unpackbits(patterns[:, 1:].astype(np.uint8), axis=1)[:, :dimension]

    masked = traced(tape, distinct[patterns[:, 0]]) * (observed[:, :, None] * observed[:, None])
    roots = matrices.cholesky(tape, (masked + np.eye(dimension) * (1 - observed[:, None])).slots)
    halves = matrices.solve_triangular(
        tape, roots, tape.constant(np.eye(dimension) * observed[:, None])
    )
    precisions = traced(tape, matrices.matmul(tape, halves.mT, halves))
    logs = traced(tape, np.diagonal(roots, axis1=1, axis2=2)).apply(kernel.LOG)

    terms, offset = _linear_terms(mean, y.shape)
    terms = [(sparse.diags_array(np.sqrt(weights)) @ columns, each) for columns, each in terms]
    if len(patterns) == 1:
        terms = [_rotated(tape, *term) for term in terms]
    design = sparse.hstack([columns for columns, _ in terms], format="csr")
    effects = np.concatenate([each for _, each in terms])
    (origin,) = Evaluator(tape.function([effects])).outputs(start)
    errors = np.where(seen, np.sqrt(weights)[:, None] * (y - offset) - design @ origin, 0)
    scatters = np.stack(
        [each.T @ each for each in (errors[row_pattern == at] for at in range(len(patterns)))]
    )

    # Each pattern's rows get columns of their own.
    keys = np.repeat(row_pattern, np.diff(design.indptr)) * len(effects) + design.indices
    used, indices = np.unique(keys, return_inverse=True)
    columns = sparse.csr_array((design.data, indices, design.indptr), (count, len(used)))
    pattern, effect = np.divmod(used, len(effects))
    change = traced(tape, effects) - origin
    slopes = matrices.sparse_matmul(tape, _triangle(columns, design, effect), change.slots)
    weighted = traced(tape, tape.inner(change.slots[effect, None], precisions.slots[pattern]))
    squares = (weighted * (traced(tape, slopes) - 2 * (columns.T @ errors))).sum()
    squares += (precisions * scatters).sum()
    constant = seen.sum(axis=1) @ np.log(weights / (2 * np.pi)) / 2
    return squares * -0.5 - (logs * np.bincount(row_pattern)[:, None]).sum() + constant


def _distinct_rows(rows: Integers) -> tuple[Integers, Integers]:
    """As `np.unique` along the first axis, and quicker where one column tells the rows apart."""
    for column in (rows[:, 0], rows[:, -1]):
        _, first, where = np.unique(column, return_index=True, return_inverse=True)
        if np.array_equal(rows[first][where], rows):
            return rows[first], where
    return np.unique(rows, axis=0, return_inverse=True)


def _covariances(covariance: Traced, count: int) -> tuple[Integers, Integers, Floats] | None:
    """The distinct matrices' slots, each row's place among them, and each row's weight."""
    square = covariance.shape[-2:]
    if covariance.shape[:-2] != (count,):
        return covariance.slots.reshape(1, *square), np.zeros(count, int), np.ones(count)
    (scales, slots), *others = covariance.products
    scales = np.broadcast_to(scales, covariance.shape)
    if others or scales.dtype.kind != "f" or (scales != scales[:, :1, :1]).any():
        return None
    distinct, kind = _distinct_rows(np.broadcast_to(slots, covariance.shape).reshape(count, -1))
    if len(distinct) > max(count // 4, 1):
        return None
    return distinct.reshape(-1, *square), kind, 1 / scales[:, 0, 0]


def _linear_terms(
    mean: Traced, shape: tuple[int, int]
) -> tuple[list[tuple[sparse.csr_array, Integers]], Floats]:
    """Columns of X with their rows of B, and what is left as a constant."""
    terms, offset = [], np.zeros(shape)
    for product in mean.products:
        weights, slots = (np.broadcast_to(each, shape) for each in product)
        if weights.dtype.kind == "f" and (slots == ONE).all():
            offset += weights
            continue
        if weights.dtype.kind != "f" or (weights != weights[:, :1]).any():
            weights, slots = np.ones(shape), Traced(mean.tape, shape, [product]).slots
        effects, level = _distinct_rows(slots)
        entries = (weights[:, 0].copy(), level, np.arange(len(level) + 1))
        terms.append((sparse.csr_array(entries, (len(level), len(effects))), effects))
    return terms, offset


def _rotated(
    tape: Tape, columns: sparse.csr_array, effects: Integers
) -> tuple[sparse.csr_array, Integers]:
    """If the effects are M c and the columns of X M are orthogonal, the term in c, without M."""
    for matrix, coefficients, product in tape.dense_products:
        rows = np.searchsorted(product[:, 0], effects[:, 0]).clip(max=len(product) - 1)
        small = columns.shape[0] * len(coefficients) <= MOST_DENSE_ENTRIES
        if small and np.array_equal(product[rows], effects):
            turned = columns @ matrix[rows]
            if _cleaned(turned.T @ turned, turned, turned).nnz <= len(coefficients):
                return sparse.csr_array(turned), coefficients
    return columns, effects


def _cleaned(gram: Any, left: Any, right: Any) -> sparse.coo_array:
    """Cross-products, without those that are zero but for rounding."""
    gram = sparse.coo_array(gram)
    lengths = [np.sqrt((each * each).sum(axis=0)) for each in (left, right)]
    kept = np.abs(gram.data) > 1e-13 * lengths[0][gram.row] * lengths[1][gram.col]
    if kept.all():
        return gram
    return sparse.coo_array((gram.data[kept], (gram.row[kept], gram.col[kept])), gram.shape)


def _triangle(
    columns: sparse.csr_array, design: sparse.csr_array, effect: Integers
) -> sparse.csr_array:
    """A quadratic form needs only one triangle of a symmetric matrix."""
    full = design.nnz > np.prod(design.shape) / 4
    product = columns.T.toarray() @ design.toarray() if full else columns.T @ design
    gram = _cleaned(product, columns, design)
    copies = 1 + np.sign(effect[gram.row] - gram.col)
    return sparse.csr_array((gram.data * copies, gram.coords), gram.shape)
