"""Whether errors that are neighbours along a covariate are alike, as no model here allows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from mmanova_ppl.design.checks.leftovers import Leftovers
from mmanova_ppl.design.records import Covariate
from mmanova_ppl.design.rows.cells import number_combinations, summarise
from mmanova_ppl.design.rows.least_squares import NormalEquations, least_squares
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.curves import SPLINES
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.notes import serious

# A correlation is plain if it is this far above that of independent errors, and this unlikely.
LEAST_CORRELATION, FALSE_ALARM = 0.3, 0.005
FEWEST_PAIRS = 10
# Tables of independent errors that are fitted to learn what fitting does to the correlation.
_NULL_TABLES, _MOST_NULL_ROWS = 100, 20_000


@dataclass(frozen=True, eq=False)
class Series:
    """The rows that share every factor, in the order of a covariate.

    Attributes:
        members: (point, row). Rows that tie in the covariate are one point.
        earlier: The points that the next one follows in the same series.
    """

    members: sparse.csr_array
    earlier: Integers

    def correlations(self, errors: Floats) -> Floats:
        """The correlation of neighbours, for (row, ...) errors that are NaN where missing."""
        flat = errors.reshape(len(errors), -1)
        counts = self.members @ (~np.isnan(flat) * 1.0)
        flat = np.nan_to_num(flat)
        points = self.members @ flat / np.sqrt(counts.clip(1))
        both = counts[self.earlier] * counts[self.earlier + 1] > 0
        first, second = points[self.earlier] * both, points[self.earlier + 1] * both
        # Where the terms fit every point, only rounding is left.
        floor = 1e-12 * (flat**2).sum(axis=0) + np.finfo(float).tiny
        squares = (first**2 + second**2).sum(axis=0) / 2 + floor
        return ((first * second).sum(axis=0) / squares).reshape(errors.shape[1:])


@dataclass(frozen=True)
class Comparison:
    """The residuals' correlation, its mean if the errors were independent, and its p."""

    found: float
    expected: float
    chance: float


def _in_order(design: Structure, own: list[Covariate]) -> Floats:
    """Values that rise or fall with a column, from the covariates that are made of it alone."""
    splines = [each for each in own if each.variables[0].form in SPLINES]
    curve = splines[0].curves[0] if splines else None
    if curve is None:
        lowest = min(own, key=lambda each: each.variables[0].part or each.variables[0].power)
        return design.rows.covariates[lowest.name]
    # No one column of a spline need keep the order, but together they span the straight line.
    grid = np.unique(np.linspace(curve.knots[:-1], curve.knots[1:], 4))
    basis = np.column_stack([each.evaluate({each.variables[0].column: grid}) for each in splines])
    line = np.linalg.lstsq(basis - basis.mean(axis=0), grid - grid.mean())[0]
    return np.column_stack([design.rows.covariates[each.name] for each in splines]) @ line


def _series(design: Structure, values: Floats) -> Series:
    span = np.ptp(values) or 1.0
    steps, times = np.unique(np.round((values - values[0]) / span, 10), return_inverse=True)
    n_rows = len(times)
    # A factor that the covariate fixes, as in `year + (1|year)`, does not part the series.
    factors = [
        codes
        for codes in design.rows.groupings
        if len(number_combinations([times, codes], n_rows)[1]) > len(steps)
        or len(np.unique(codes)) < len(steps)
    ]
    point_of_row, points = number_combinations([*factors, times], n_rows)
    members = sparse.csr_array((np.ones(n_rows), (point_of_row, np.arange(n_rows))))
    return Series(members, np.flatnonzero((points[1:, :-1] == points[:-1, :-1]).all(axis=1)))


def series_of(design: Structure) -> dict[str, Series]:
    """By the name of each numeric column that has enough neighbours to judge."""
    by_column: dict[str, list[Covariate]] = {}
    for each in design.covariates.values():
        if len(each.variables) == len(each.sources) == 1 and each.name not in design.rows.matrices:
            by_column.setdefault(each.sources[0], []).append(each)
    kept = design.rows.columns
    found = {
        name: _series(design, kept[name] if name in kept else _in_order(design, own))
        for name, own in by_column.items()
    }
    return {name: each for name, each in found.items() if len(each.earlier) >= FEWEST_PAIRS}


def _precisions(left: Leftovers, place: int, present: Booleans) -> Floats:
    """Roughly, the inverse of each row's error variance, so that no few rows rule."""
    errors, squares = left.row_errors, left.errors[present, place] ** 2
    variances = np.full(len(squares), left.residual.estimate[place, place])
    if len(errors.groups) > 1:
        groups = errors.group_of_row[present]
        variances = (np.bincount(groups, squares)[groups] + variances) / (
            np.bincount(groups)[groups] + 1
        )
    variances /= errors.weights[present]
    known = errors.known[present, place, place]
    variances = known + np.maximum(variances - known.mean(), variances / 20)
    return 1 / variances


def _against_independent_errors(left: Leftovers, series: Series, place: int) -> Comparison:
    """One response's correlation, beside that of independent errors.

    Fitting a line to each short series makes the residuals' correlation negative, so the same
    terms are fitted to simulated errors.
    """
    present = ~np.isnan(left.errors[:, place])
    part = left.design.on(left.rows).part(present, [place])
    precisions = _precisions(left, place, present)
    noise = np.random.default_rng(0).normal(size=(_NULL_TABLES, len(precisions)))
    part = part.on(replace(part.rows, responses=(*part.rows.responses, *noise / precisions**0.5)))
    equations = NormalEquations(part, summarise(part.rows, part.terms, precisions))
    errors = np.full((len(present), 1 + _NULL_TABLES), np.nan)
    errors[present] = least_squares(part, precisions, equations=equations).residuals()
    found = series.correlations(errors)
    # Where the terms leave the correlation no freedom, it says nothing.
    spread = max(found[1:].std(ddof=1), 1e-6) * np.sqrt(1 + 1 / _NULL_TABLES)
    expected = found[1:].mean()
    return Comparison(
        found[0], expected, special.stdtr(_NULL_TABLES - 1, (expected - found[0]) / spread)
    )


def serial_advice(column: str) -> str:
    return (
        f"Intervals may be too narrow: average over longer steps of `{column}`, or fit a curve "
        f"such as ns({column}, 3) if the trend bends."
    )


def _compare(left: Leftovers, series: Series, found: float, place: int) -> Comparison | None:
    n_rows, df = len(left.design.rows), left.fit.dfs[place]
    # Each column that is fitted takes at most 1 / df from the correlation.
    if found <= max(LEAST_CORRELATION - (n_rows - df) / max(df, 1), 0):
        return None
    if len(left.rows) > _MOST_NULL_ROWS:
        return Comparison(found, 0.0, special.ndtr(-found * np.sqrt(len(series.earlier))))
    return _against_independent_errors(left, series, place)


def serial_notes(left: Leftovers) -> list[str]:
    """A note for the covariate along which the errors are most plainly autocorrelated."""
    if not left.design.covariates or not left.fit.dfs.any():
        return []
    plain, every = [], series_of(left.design.on(left.rows))
    for column, series in every.items():
        found = np.where(left.fit.dfs > 0, series.correlations(left.errors), -1)
        place = int(found.argmax())
        test = _compare(left, series, found[place], place)
        if test and test.chance * len(found) * len(every) < FALSE_ALARM:
            excess = test.found - test.expected
            if excess > LEAST_CORRELATION:
                plain.append((excess / (1 - test.expected), column, left.design.responses[place]))
    return [
        serious(
            f"The errors of `{response}` are fitted as independent, but are autocorrelated along "
            f"`{column}` (about {size:.1f}). {serial_advice(column)}"
        )
        for size, column, response in sorted(plain)[-1:]
    ]
