"""The one pass over the rows: counts and sums for each combination of the factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from mmanova_ppl.design.records import Rows, Term
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.threads import one_blas_thread

# Rows taken at a time, so that temporaries stay in cache.
CHUNK = 1 << 15


class Predictor(Protocol):
    @property
    def factors(self) -> tuple[str, ...]: ...

    @property
    def covariate(self) -> str | None: ...


def _keys(columns: Sequence[Integers], length: int) -> tuple[Integers, int]:
    """One number for each combination, in lexical order, and a bound of the order of `length`."""
    keys, bound = np.zeros(length, dtype=np.intp), 1
    for column in columns:
        n_codes = int(column.max(initial=0)) + 1
        keys *= n_codes
        keys += column
        bound *= n_codes
        if bound > length + 1024:
            distinct, keys = np.unique(keys, return_inverse=True)
            bound = len(distinct)
    return keys, bound


def number_combinations(columns: Sequence[Integers], length: int) -> tuple[Integers, Integers]:
    """Number the combinations of codes that occur: each entry's number, and their codes."""
    keys, bound = _keys(columns, length)
    example = np.full(bound, -1)
    for start in range(0, length, CHUNK):
        stop = min(start + CHUNK, length)
        example[keys[start:stop]] = np.arange(start, stop)
    occurs = example >= 0
    if not occurs.all():
        keys = (np.cumsum(occurs) - 1)[keys]
    codes = np.array([column[example[occurs]] for column in columns], dtype=np.intp)
    return keys, codes.reshape(len(columns), int(occurs.sum())).T


def locate(levels: Integers, columns: Sequence[Integers], length: int) -> Integers:
    """The row of `levels` that equals each combination of codes, or -1."""
    joined = [np.concatenate(pair) for pair in zip(levels.T, columns, strict=True)]
    keys, bound = _keys(joined, len(levels) + length)
    position = np.full(bound, -1)
    position[keys[: len(levels)]] = np.arange(len(levels))
    return position[keys[len(levels) :]]


def total_by(groups: Integers, weights: Floats, n_groups: int) -> Floats:
    return np.bincount(groups, weights, n_groups).astype(float, copy=False)


def scatter_of(rows: Floats) -> Floats:
    """The rows' sum of squares and products."""
    if rows.shape[1] < 20 * len(rows):
        return rows.T @ rows
    # Threads gain nothing on so few rows, and NumPy's would then spin against SciPy's.
    with one_blas_thread():
        return rows.T @ rows


def sum_by(groups: Integers, values: Floats, n_groups: int) -> Floats:
    """Sum each row of (k, entry) `values` within groups, to (k, group)."""
    if len(values) > len(groups):
        ones = np.ones(len(groups)), (groups, np.arange(len(groups)))
        return (sparse.csr_array(ones, (n_groups, len(groups))) @ values.T).T
    return np.array([total_by(groups, row, n_groups) for row in values]).reshape(-1, n_groups)


@dataclass(frozen=True, eq=False)
class Cells:
    """Sufficient statistics of the rows.

    The columns are one, each covariate, then each response less its `shift`.

    Attributes:
        columns: Where the constant (None) and each covariate stand among the columns.
        products: The columns' cross-products over all rows.
        by_cell: For the constant and each covariate that has a slope by factor, its product with
            every column, summed in each cell: (column, cell).
    """

    codes: Mapping[str, Integers]
    columns: Mapping[str | None, int]
    shift: Floats
    products: Floats
    by_cell: Mapping[str | None, Floats]
    known_levels: dict[str, Integers] = field(default_factory=dict)

    @property
    def counts(self) -> Floats:
        return self.by_cell[None][0]

    @property
    def scatter(self) -> Floats:
        """The shifted responses' sum of squares and products."""
        return self.products[len(self.columns) :, len(self.columns) :]

    def levels(self, term: Term) -> Integers:
        """Each cell's level of `term`."""
        if term.name not in self.known_levels:
            codes = [self.codes[name] for name in term.factors]
            self.known_levels[term.name] = locate(term.levels, codes, len(self.counts))
        return self.known_levels[term.name]

    def weights(self, term: Term, other: Term) -> Floats:
        """Each cell's sum of the product of two terms' covariates. `term` has a factor."""
        return self.by_cell[term.covariate][self.columns[other.covariate]]

    def replications(self, term: Term) -> Floats:
        """Σ x² in each level."""
        if not term.factors:
            column = self.columns[term.covariate]
            return self.products[column, column : column + 1]
        return total_by(self.levels(term), self.weights(term, term), term.n_levels)

    def gram(self, left: Term, right: Term) -> sparse.csr_array:
        """Zᵀ Z for two terms, (left level, right level)."""
        if not left.factors and not right.factors:
            columns = self.columns[left.covariate], self.columns[right.covariate]
            return sparse.csr_array([[self.products[columns]]])
        weights = self.weights(left, right) if left.factors else self.weights(right, left)
        places = self.levels(left), self.levels(right)
        return sparse.csr_array((weights, places), shape=(left.n_levels, right.n_levels))

    def times(self, left: Term, right: Term, values: Floats) -> Floats:
        """`gram(left, right) @ values`, without the matrix where `values` has one column."""
        if not left.factors and not right.factors:
            columns = self.columns[left.covariate], self.columns[right.covariate]
            return self.products[columns] * values
        if values.shape[1] != 1:
            return self.gram(left, right) @ values
        weights = self.weights(left, right) if left.factors else self.weights(right, left)
        spread = weights * values[self.levels(right), 0]
        return total_by(self.levels(left), spread, left.n_levels)[:, None]

    def sums(self, term: Term) -> Floats:
        """Zᵀ Y for the shifted responses, (level, response)."""
        first = len(self.columns)
        if not term.factors:
            return self.products[None, self.columns[term.covariate], first:]
        return sum_by(self.levels(term), self.by_cell[term.covariate][first:], term.n_levels).T


def _shift_of(response: Floats) -> float:
    """A value within the data. Subtracting it keeps a large mean out of the sums of squares."""
    sample = response[:: max(1, len(response) // 256)]
    sample = sample[~np.isnan(sample)]
    return float(np.sort(sample)[len(sample) // 2]) if len(sample) else 0.0


def summarise(rows: Rows, terms: Sequence[Predictor], weights: Floats | None = None) -> Cells:
    """Reduce the rows, with their weights, to cells. A missing value makes its sums NaN."""
    cell_of_row, codes = number_combinations(list(rows.codes.values()), len(rows))
    n_cells = len(codes)
    columns = {name: place for place, name in enumerate([None, *rows.covariates])}
    # Only an intercept can take a shift back.
    has_mean = any(not term.factors and term.covariate is None for term in terms)
    shift = np.array([_shift_of(response) if has_mean else 0.0 for response in rows.responses])
    sources = [*rows.covariates.values(), *rows.responses]
    offsets = [0.0] * len(rows.covariates) + list(shift)

    width = 1 + len(sources)
    slopes = dict.fromkeys([None, *(term.covariate for term in terms if term.factors)])
    by_cell = {name: np.zeros((width, n_cells)) for name in slopes}
    products = np.zeros((width, width))
    step = max(CHUNK, 4 * n_cells)
    buffer = np.ones((width, min(step, len(rows))))
    for start in range(0, len(rows), step):
        cells = cell_of_row[start : start + step]
        block = buffer[:, : len(cells)]
        for row, source, offset in zip(block[1:], sources, offsets, strict=True):
            np.subtract(source[start : start + step], offset, out=row)
        weighted = block if weights is None else block * weights[start : start + step]
        products += scatter_of(block.T) if weights is None else weighted @ block.T
        for name, total in by_cell.items():
            summed = weighted if name is None else weighted * block[columns[name]]
            total += sum_by(cells, summed, n_cells)
    return Cells(dict(zip(rows.codes, codes.T, strict=True)), columns, shift, products, by_cell)
