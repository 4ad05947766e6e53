"""A grid of rows: some factors' labels, by some covariates' values, with the rest averaged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_names
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.terms.covariates import Covariate
from mmanova_ppl.results.points import At, not_finite, read_points
from mmanova_ppl.results.predict.averages import Layout
from mmanova_ppl.results.predict.new_rows import as_table, fitted_column
from mmanova_ppl.results.predict.parts import Part, one_in_each_row
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing, unknown

# A slope is a central difference over this share of its column's standard deviation.
STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows in C order of `axes`.

    Attributes:
        axes: The labels or values of each column that is a dimension of the result.
        codes: Each row's label of the factors that are set. The others are averaged over.
        columns: Each row's value of the covariates that are set. The others are at their means.
    """

    axes: Mapping[str, np.ndarray]
    codes: Mapping[str, Integers]
    columns: Mapping[str, Floats]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def count(self) -> int:
        return prod(self.shape)


def covariate_columns(design: Design) -> list[str]:
    scalar = [each for each in design.computed if not each.is_matrix]
    return list(dict.fromkeys(name for each in scalar for name in each.sources))


def read_factors(design: Design, given: str | Iterable[str]) -> list[str]:
    """One name, several, or a term such as `a:b`."""
    known, names = Layout(design).factors, []
    for name in [given] if isinstance(given, str) else given:
        names += find_names(name, known) or [each.strip() for each in str(name).split(":")]
    for name in names:
        if name not in known and name in covariate_columns(design):
            raise MmanovaError(f"`{name}` is a covariate. Give it as at={{{name!r}: values}}.")
        if name not in known:
            raise unknown("factor", name, known)
    return list(dict.fromkeys(names))


def _codes_of(design: Design, name: str, given: object) -> Integers:
    fitted = design.factors[name].labels
    codes, labels = as_table(design, {name: given}).labels(name)
    for label in (labels[code] if code >= 0 else None for code in codes):
        if label not in fitted:
            raise unknown(f"`{name}` label", label, fitted)
    return np.array([fitted.index(labels[code]) for code in codes])


def read_grid(design: Design, factors: Sequence[str], at: At) -> Grid:
    """`at` sets a column to one value, or to several, which become a dimension."""
    if at is not None and not isinstance(at, Mapping):
        raise MmanovaError('`at` maps columns to values, as in {"x": [0, 1]}.')
    at, covariates, known = at or {}, covariate_columns(design), Layout(design).factors
    labelled = {name: np.unique(design.cells.by_member([name]).codes[name]) for name in factors}
    numeric: dict[str, Floats] = {}
    for name, given in at.items():
        if name in covariates and name not in factors:
            numeric[name] = read_points(design, {name: given})[name]
        elif name in known:
            labelled[name] = _codes_of(design, name, given)
        else:
            raise unknown("column", name, [*known, *covariates])
    axes: dict[str, Any] = {
        name: np.array(design.factors[name].labels)[labelled[name]]
        if name in labelled
        else np.asarray(at[name])
        for name in dict.fromkeys([*factors, *at])
        if name in factors or np.ndim(at[name])
    }
    shape = tuple(map(len, axes.values()))
    places = dict(zip(axes, np.indices(shape).reshape(len(shape), prod(shape)), strict=True))
    only = np.zeros(prod(shape), dtype=np.intp)
    codes = {name: own[places.get(name, only)] for name, own in labelled.items()}
    columns = {name: own[places.get(name, only)] for name, own in numeric.items()}
    for name in (each for each in codes if each in covariates):
        # A column that is both a factor and a trend has one value for each label.
        values = np.zeros(len(design.factors[name].labels))
        values[design.rows.codes[name]] = fitted_column(design, name)
        columns[name] = values[codes[name]]
    return Grid(axes, codes, columns)


def values_on(design: Design, covariate: Covariate, grid: Grid, along: str | None) -> Floats:
    """A scalar covariate in each row, or its derivative `along` a column."""
    names = covariate.sources
    if along is not None and along not in names:
        return np.zeros(grid.count)
    try:
        columns = {
            name: grid.columns[name]
            if name in grid.columns
            else np.full(grid.count, fitted_column(design, name).mean())
            for name in names
        }
    except MmanovaError:
        if along is not None or grid.columns.keys() & names:
            raise
        # The formula has only this product, so that is what stands at its mean.
        return np.full(grid.count, design.rows.covariates[covariate.name].mean())
    with np.errstate(all="ignore"):
        values = covariate.evaluate(columns, grid.codes) * np.ones(grid.count)
        if along is not None:
            step = _step(design, covariate, along, columns[along])
            above, below = (columns | {along: columns[along] + sign * step} for sign in (1, -1))
            rise = covariate.evaluate(above, grid.codes) - covariate.evaluate(below, grid.codes)
            values = rise / (above[along] - below[along])
    if not np.isfinite(values).all():
        raise not_finite(covariate.name)
    return values


def _step(design: Design, covariate: Covariate, column: str, values: Floats) -> Floats:
    if any(each.form == "log" and each.column == column for each in covariate.variables):
        return STEP * values
    try:
        spread = fitted_column(design, column).std()
        # An expression may bend sharply near zero, as a root or a ratio does.
        is_near_zero = any(each.expression for each in covariate.variables) & (values != 0)
        return STEP * np.where(is_near_zero, np.clip(abs(values), STEP * spread, spread), spread)
    except MmanovaError:
        return STEP * np.where(values == 0, 1, np.abs(values))


def grid_part(
    design: Design, layout: Layout, term: Term, grid: Grid, along: str | None = None
) -> Part:
    """What a term adds to the grid's means, or to their slopes `along` a column."""
    averages, matrices = layout.averages(term, grid.codes, grid.count), None
    x = np.full(grid.count, float(along is None))
    if term.covariate in design.rows.matrices:
        matrices = design.rows.matrices[str(term.covariate)].mean(axis=0, keepdims=True)
    elif term.covariate is not None:
        x = values_on(design, design.covariates[term.covariate], grid, along)
    exists = averages.of_row >= 0
    weights = one_in_each_row(averages.of_row * exists, x * exists, averages.weights.shape[0])
    labels = {name: design.factors[name].labels for name in term.factors}
    return Part(term, averages.cells, labels, weights, averages.weights, matrices)


def grid_notes(design: Design, grid: Grid, terms: Sequence[Term], settled: set[str]) -> list[str]:
    """What the grid averages over, and what it leaves at zero."""
    averaged = dict.fromkeys(f for term in terms for f in term.factors if f not in settled)
    at_means = [name for name in covariate_columns(design) if name not in grid.columns]
    left_out = dict.fromkeys(term.source for term in design.terms if term not in terms)
    sentences = {
        f"Averaged over {listing(averaged)}, with equal weights.": averaged,
        f"At the mean of {listing(at_means)}.": at_means,
        f"Left at zero: {listing(left_out)}.": left_out,
    }
    return [sentence for sentence, names in sentences.items() if names]
