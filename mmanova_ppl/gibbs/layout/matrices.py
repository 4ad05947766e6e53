"""Sparse matrices that have dense parts."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mmanova_ppl.gibbs.compiled.tables import Sparse
from mmanova_ppl.support.arrays import Floats, Integers

Matrix: TypeAlias = sparse.csr_array
# An entry below this share of its bound is what rounding left of a zero.
ROUNDING = 1e-12
# A row or column with this many entries may be dense, and BLAS is about this much faster there.
CROWDED = 32
# So many adjacent columns are worth a loop of their own, which needs no indices.
LEAST_RUN = 16


def rows_of(matrix: Matrix) -> Integers:
    """Each entry's row."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def selection(indices: Integers, size: int) -> Matrix:
    """The rows `indices` of an identity matrix."""
    entries = np.ones(len(indices)), indices, np.arange(len(indices) + 1)
    return Matrix(entries, shape=(len(indices), size))


def split_by_label(matrix: Matrix, labels: Integers) -> tuple[Matrix, Integers, Integers]:
    """Give the rows of each label columns of their own.

    Returns the transpose of that matrix, and each new column's label and former column.
    """
    count = int(labels.max(initial=0)) + 1
    keys = matrix.indices.astype(np.int64) * count + labels[rows_of(matrix)]
    if count * matrix.shape[1] <= 4 * len(keys):
        occurs = np.bincount(keys) > 0
        used, indices = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[keys]
    else:
        used, indices = np.unique(keys, return_inverse=True)
    wide = Matrix((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], len(used)))
    return Matrix(wide.T), used % count, used // count


def times(left: Matrix, right: Matrix) -> Matrix:
    """The product, through BLAS where both are dense."""
    left, right = Matrix(left), Matrix(right)
    heights, widths = np.bincount(left.indices, minlength=left.shape[1]), np.diff(right.indptr)
    crowded = np.minimum(heights, widths) >= CROWDED
    if crowded.any():
        first, second = left[:, crowded], right[crowded]
        rows, columns = np.flatnonzero(np.diff(first.indptr)), np.unique(second.indices)
        dense_work = float(len(rows)) * len(columns) * crowded.sum()
        if dense_work < CROWDED * (heights[crowded] * widths[crowded].astype(float)).sum():
            dense = Matrix(first[rows].toarray() @ second[:, columns].toarray())
            placed = selection(rows, left.shape[0]).T @ dense @ selection(columns, right.shape[1])
            return Matrix(placed + left[:, ~crowded] @ right[~crowded])
    return Matrix(left @ right)


def pruned(matrix: Matrix, row_norms: Floats, column_norms: Floats) -> Matrix:
    """A matrix of inner products, less those that are zero but for rounding."""
    bounds = row_norms[rows_of(matrix)] * column_norms[matrix.indices]
    matrix.data[np.abs(matrix.data) <= ROUNDING * bounds] = 0
    matrix.eliminate_zeros()
    return matrix


def entries(matrix: Matrix, columns: Integers) -> Floats:
    """One entry of each row."""
    rows = rows_of(matrix)
    chosen = matrix.indices == columns[rows]
    return np.bincount(rows[chosen], matrix.data[chosen], matrix.shape[0]).astype(float)


def widened(matrix: Matrix, width: int, offset: int = 0) -> Matrix:
    """The same columns, from `offset` on among `width`."""
    return Matrix((matrix.data, matrix.indices + offset, matrix.indptr), (matrix.shape[0], width))


def compiled(matrices: Sequence[Matrix]) -> Sparse:
    """Their rows, one matrix after another, as the compiled sweep takes them."""
    matrices = [Matrix((0, 0)), *matrices]
    for matrix in matrices:
        matrix.sort_indices()
    ends = np.cumsum(np.concatenate([np.diff(matrix.indptr) for matrix in matrices]))
    columns = np.concatenate([matrix.indices.astype(np.uint32) for matrix in matrices])
    starts = np.r_[0, ends]
    breaks = np.flatnonzero(np.diff(columns, prepend=np.uint32(0)) != 1)
    runs = np.maximum(np.r_[0, breaks][np.searchsorted(breaks, ends)], starts[:-1])
    return Sparse(
        row_starts=starts.astype(np.uint64),
        run_starts=np.where(ends - runs >= LEAST_RUN, runs, ends).astype(np.uint64),
        columns=columns,
        values=np.concatenate([matrix.data for matrix in matrices], dtype=float),
    )
