"""A multivariate normal likelihood, rewritten so that its cost does not grow with the rows.

Where the mean is linear, X B, with X known, and B = B₀ + Δ, the errors' scatter is

    (E₀ - X Δ)ᵀ (E₀ - X Δ),    E₀ = Y - X B₀

which needs only XᵀX, XᵀE₀ and E₀ᵀE₀. B₀ is B at the starting point, so that no digits are lost.
Rows share a pattern if they have the same responses, and the same covariance up to a weight. With
S_p that scatter over the n_p weighted rows of pattern p, the log density is a constant less

    ½ Σ_p (tr(Σ_p⁻¹ S_p) + n_p log |Σ_p|)
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc.tape import kernel, matrices
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.steps import ONE, Tape
from mmanova_ppl.mcmc.tape.traced import Traced, as_traced, traced
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

MOST_DENSE_ENTRIES = 30_000_000


class RowCovariances(NamedTuple):
    """Row i has the matrix in the slots `distinct[of_row[i]]`, over `weights[i]`."""

    distinct: Integers
    of_row: Integers
    weights: Floats


class LinearTerm(NamedTuple):
    """Some columns of X, and the slots of their rows of B."""

    columns: sparse.csr_array
    effects: Integers


def summed_log_density(
    start: Floats, y: Floats, mean: Traced, covariance: Any, seen: Booleans
) -> Traced | None:
    """The sum over the rows of `y`, or None if rows have covariances of their own."""
    tape, (count, d) = mean.tape, y.shape
    if (rows := _row_covariances(as_traced(tape, covariance), count)) is None:
        return None
    keys, row_pattern = _distinct_rows(np.column_stack([rows.of_row, np.packbits(seen, axis=1)]))
    observed = np.unpackbits(keys[:, 1:].astype(np.uint8), axis=1)[:, :d]
    precisions, log_diagonals = _inverses(traced(tape, rows.distinct[keys[:, 0]]), observed)

    # X and B, then B₀ and E₀.
    terms, offset = _linear_terms(mean, y.shape)
    scales = np.sqrt(rows.weights)
    terms = [term._replace(columns=sparse.diags_array(scales) @ term.columns) for term in terms]
    if len(keys) == 1:
        terms = [_rotated(tape, term) for term in terms]
    design = sparse.hstack([term.columns for term in terms], format="csr")
    effects = np.concatenate([term.effects for term in terms])
    (initial,) = Evaluator(tape.function([effects])).outputs(start)
    errors = np.where(seen, scales[:, None] * (y - offset) - design @ initial, 0)
    scatters = np.stack(
        [each.T @ each for each in (errors[row_pattern == at] for at in range(len(keys)))]
    )

    # Each pattern's rows get columns of their own.
    pairs = np.repeat(row_pattern, np.diff(design.indptr)) * len(effects) + design.indices
    used, indices = np.unique(pairs, return_inverse=True)
    columns = sparse.csr_array((design.data, indices, design.indptr), (count, len(used)))
    pattern, effect = np.divmod(used, len(effects))

    # tr(Σ⁻¹ S) = tr(Σ⁻¹ Δᵀ (XᵀX Δ - 2 XᵀE₀)) + tr(Σ⁻¹ E₀ᵀE₀)
    change = traced(tape, effects) - initial
    gram_change = matrices.sparse_matmul(tape, _triangle(columns, design, effect), change.slots)
    weighted = traced(tape, tape.inner(change.slots[effect, None], precisions.slots[pattern]))
    squares = (weighted * (traced(tape, gram_change) - 2 * (columns.T @ errors))).sum()
    squares += (precisions * scatters).sum()
    constant = seen.sum(axis=1) @ np.log(rows.weights / (2 * np.pi)) / 2
    return squares * -0.5 - (log_diagonals * np.bincount(row_pattern)[:, None]).sum() + constant


def _inverses(covariances: Traced, observed: Integers) -> tuple[Traced, Traced]:
    """Of the observed part of each Σ: its inverse, and the logs of its Cholesky diagonal."""
    tape, unit = covariances.tape, np.eye(observed.shape[1])
    masked = covariances * (observed[:, :, None] * observed[:, None])
    roots = matrices.cholesky(tape, (masked + unit * (1 - observed[:, None])).slots)
    halves = matrices.solve_triangular(tape, roots, tape.constant(unit * observed[:, None]))
    precisions = traced(tape, matrices.matmul(tape, halves.mT, halves))
    return precisions, traced(tape, np.diagonal(roots, axis1=1, axis2=2)).apply(kernel.LOG)


def _distinct_rows(rows: Integers) -> tuple[Integers, Integers]:
    """As `np.unique` along the first axis, and quicker where one column tells the rows apart."""
    for column in (rows[:, 0], rows[:, -1]):
        _, first, where = np.unique(column, return_index=True, return_inverse=True)
        if np.array_equal(rows[first][where], rows):
            return rows[first], where
    return np.unique(rows, axis=0, return_inverse=True)


def _row_covariances(covariance: Traced, count: int) -> RowCovariances | None:
    """None unless many rows share each matrix."""
    square = covariance.shape[-2:]
    if covariance.shape[:-2] != (count,):
        shared = covariance.slots.reshape(1, *square)
        return RowCovariances(shared, of_row=np.zeros(count, int), weights=np.ones(count))
    product, *others = covariance.products
    scales, slots = (np.broadcast_to(each, covariance.shape) for each in product)
    if others or not product.is_linear or (scales != scales[:, :1, :1]).any():
        return None
    distinct, of_row = _distinct_rows(slots.reshape(count, -1))
    if len(distinct) > max(count // 4, 1):
        return None
    return RowCovariances(distinct.reshape(-1, *square), of_row, weights=1 / scales[:, 0, 0])


def _linear_terms(mean: Traced, shape: tuple[int, int]) -> tuple[list[LinearTerm], Floats]:
    """The mean as X B, term by term, and what is left as a constant."""
    terms, offset = [], np.zeros(shape)
    for product in mean.products:
        weights, slots = (np.broadcast_to(each, shape) for each in product)
        if product.is_linear and (slots == ONE).all():
            offset += weights
            continue
        if not product.is_linear or (weights != weights[:, :1]).any():
            weights, slots = np.ones(shape), Traced(mean.tape, shape, [product]).slots
        effects, level = _distinct_rows(slots)
        entries = (weights[:, 0].copy(), level, np.arange(len(level) + 1))
        terms.append(LinearTerm(sparse.csr_array(entries, (len(level), len(effects))), effects))
    return terms, offset


def _rotated(tape: Tape, term: LinearTerm) -> LinearTerm:
    """If the effects are M c and the columns of X M are orthogonal, the term in c, without M."""
    for product in tape.dense_products:
        result, count = product.result, len(product.operand)
        rows = np.searchsorted(result[:, 0], term.effects[:, 0]).clip(max=len(result) - 1)
        small = term.columns.shape[0] * count <= MOST_DENSE_ENTRIES
        if small and np.array_equal(result[rows], term.effects):
            rotated = term.columns @ product.matrix[rows]
            if _cleaned(rotated.T @ rotated, rotated, rotated).nnz <= count:
                return LinearTerm(sparse.csr_array(rotated), product.operand)
    return term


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
    """The lower triangle of XᵀX, doubled below its diagonal, which has the same quadratic form."""
    full = design.nnz > np.prod(design.shape) / 4
    product = columns.T.toarray() @ design.toarray() if full else columns.T @ design
    gram = _cleaned(product, columns, design)
    copies = 1 + np.sign(effect[gram.row] - gram.col)
    return sparse.csr_array((gram.data * copies, gram.coords), gram.shape)
