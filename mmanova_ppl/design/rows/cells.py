"""The one pass over the rows: counts and sums for each combination of the factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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


def members_of(members: Mapping[str, Integers], term: Predictor) -> Integers | None:
    """A term's entry in `Rows.members` or `Cells.members`, if it has multiple membership."""
    return members.get(term.factors[0]) if term.factors else None


def squared_shares(members: Integers) -> Floats:
    """‖z‖² of each row of (member, row) levels: one if they are all alike, and ½ for two."""
    return np.mean(members[:, None] == members, axis=(0, 1))


def concentrations(members: Integers | None, n_levels: int) -> Floats | float:
    """What each row tells of the contrasts among n levels, beside a row that is in just one.

    That is (n ‖z‖² - 1) / (n - 1), where z holds the row's shares of the levels.
    """
    if members is None or n_levels < 2:
        return 1.0
    return (n_levels * squared_shares(members) - 1) / (n_levels - 1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Sufficient statistics of the rows.

    The columns are one, each covariate, then each response less its `shift`.

    Attributes:
        columns: Where the constant (None) and each covariate stand among the columns.
        products: The columns' cross-products over all rows.
        by_cell: For the constant and each covariate that has a slope by factor, its product with
            every column, summed in each cell: (column, cell).
        members: The codes of each factor of multiple membership, (member, cell).
    """

    codes: Mapping[str, Integers]
    columns: Mapping[str | None, int]
    shift: Floats
    products: Floats
    by_cell: Mapping[str | None, Floats]
    members: Mapping[str, Integers] = field(default_factory=dict)
    known_levels: dict[str, Integers] = field(default_factory=dict)

    @property
    def counts(self) -> Floats:
        return self.by_cell[None][0]

    @property
    def scatter(self) -> Floats:
        """The shifted responses' sum of squares and products."""
        return self.products[len(self.columns) :, len(self.columns) :]

    def by_member(self, factors: Sequence[str]) -> "Cells":
        """Each cell shared out among its members, so that these factors have plain codes."""
        cells = self
        for name in (each for each in factors if each in self.members):
            others = dict(cells.members)
            count = len(own := others.pop(name))
            cells = replace(
                cells,
                codes={k: np.tile(v, count) for k, v in cells.codes.items()} | {name: own.ravel()},
                by_cell={k: np.tile(v, count) / count for k, v in cells.by_cell.items()},
                members={k: np.tile(v, count) for k, v in others.items()},
                known_levels={},
            )
        return cells

    def has_members(self, term: Predictor) -> bool:
        return members_of(self.members, term) is not None

    def memberships(self, term: Term) -> Integers:
        """The levels of `term` that each cell is in, (member, cell)."""
        members = members_of(self.members, term)
        return self.levels(term)[None] if members is None else members

    def concentrations(self, term: Term) -> Floats | float:
        return concentrations(members_of(self.members, term), term.n_observed)

    def _totals(self, term: Term, values: Floats) -> Floats:
        """(k, cell) values, shared among each cell's members and summed to (k, level)."""
        first, *others = (sum_by(each, values, term.n_levels) for each in self.memberships(term))
        return sum(others, first) / (1 + len(others)) if others else first

    def levels(self, term: Term) -> Integers:
        """Each cell's level of a term without multiple membership."""
        if term.name not in self.known_levels:
            codes = [self.codes[name] for name in term.factors]
            self.known_levels[term.name] = locate(term.levels, codes, len(self.counts))
        return self.known_levels[term.name]

    def weights(self, term: Term, other: Term) -> Floats:
        """Each cell's sum of the product of two terms' covariates. `term` has a factor."""
        return self.by_cell[term.covariate][self.columns[other.covariate]]

    def replications(self, term: Term) -> Floats:
        """Σ x² in each level, with each row counted by its `concentrations`."""
        if not term.factors:
            column = self.columns[term.covariate]
            return self.products[column, column : column + 1]
        return self._totals(term, self.weights(term, term)[None] * self.concentrations(term))[0]

    def gram(self, left: Term, right: Term) -> sparse.csr_array:
        """Zᵀ Z for two terms, (left level, right level)."""
        if not left.factors and not right.factors:
            columns = self.columns[left.covariate], self.columns[right.covariate]
            return sparse.csr_array([[self.products[columns]]])
        weights = self.weights(left, right) if left.factors else self.weights(right, left)
        first, *others = (
            sparse.csr_array((weights, (rows, columns)), shape=(left.n_levels, right.n_levels))
            for rows in self.memberships(left)
            for columns in self.memberships(right)
        )
        return sum(others, first) / (1 + len(others)) if others else first

    def times(self, left: Term, right: Term, values: Floats) -> Floats:
        """`gram(left, right) @ values`, without the matrix where `values` has one column."""
        if not left.factors and not right.factors:
            columns = self.columns[left.covariate], self.columns[right.covariate]
            return self.products[columns] * values
        if values.shape[1] != 1:
            return self.gram(left, right) @ values
        weights = self.weights(left, right) if left.factors else self.weights(right, left)
        spread = weights * values[self.memberships(right), 0].mean(axis=0)
        return self._totals(left, spread[None]).T

    def sums(self, term: Term) -> Floats:
        """Zᵀ Y for the shifted responses, (level, response)."""
        first = len(self.columns)
        if not term.factors:
            return self.products[None, self.columns[term.covariate], first:]
        return self._totals(term, self.by_cell[term.covariate][first:]).T


def _shift_of(response: Floats) -> float:
    """A value within the data. Subtracting it keeps a large mean out of the sums of squares."""
    sample = response[:: max(1, len(response) // 256)]
    sample = sample[~np.isnan(sample)]
    return float(np.sort(sample)[len(sample) // 2]) if len(sample) else 0.0


def summarise(rows: Rows, terms: Sequence[Predictor], weights: Floats | None = None) -> Cells:
    """Reduce the rows, with their weights, to cells. A missing value makes its sums NaN."""
    cell_of_row, codes = number_combinations(rows.groupings, len(rows))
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
    in_turn = iter(codes.T)
    plain = {name: next(in_turn) for name in rows.codes}
    members = {name: np.array([next(in_turn) for _ in own]) for name, own in rows.members.items()}
    return Cells(plain, columns, shift, products, by_cell, members)
