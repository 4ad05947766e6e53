"""Checks on the responses, from their sums of squares."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.notes import serious

COLLINEAR = 1e-11
NEARLY_COLLINEAR = 1e-4
# Past this ratio of standard deviations, the smaller response is under 1% of a trace.
WIDE_RATIO = 10.0
# Counts with a larger mean are near enough to normal.
SMALL_COUNT = 5.0


def response_variances(design: Structure) -> Floats:
    """Each response's variance over the rows that have it."""
    cells, n_rows = design.cells, len(design.rows)
    sums = cells.products[0, len(cells.columns) :]
    variances = (cells.scatter.diagonal() - sums**2 / n_rows) / max(n_rows - 1, 1)
    for place in np.flatnonzero(np.isnan(variances)):
        variances[place] = np.nanvar(design.rows.responses[place], ddof=1)
    return variances


def without_values(design: Structure, vague: Booleans | bool) -> Structure:
    """The design with these (row, response) values missing, in each response that still varies."""
    if not np.any(vague):
        return design
    values = design.rows.response_matrix()
    kept = np.where(vague, np.nan, values)
    kept = np.where(np.fmax.reduce(kept) > np.fmin.reduce(kept), kept, values)
    return design.on(replace(design.rows, responses=tuple(kept.T)))


@np.errstate(over="ignore", invalid="ignore")
def check_magnitudes(design: Structure) -> None:
    for name, variance in zip(design.responses, response_variances(design), strict=True):
        if not 1e-200 < variance < 1e200:
            raise MmanovaError(
                f"`{name}` varies on a scale too extreme to square in floating point. "
                "Change its units."
            )


def check_not_exact(design: Structure, variances: Floats) -> None:
    """Refuse a response whose residual variance is only rounding. NaN is an unknown one."""
    # Rounding in the values themselves leaves this much even when the fit is exact.
    exact = variances <= 1e-30 * design.cells.shift**2 + 1e-24 * response_variances(design)
    if exact.any():
        raise MmanovaError(
            f"The terms fit {listing(np.array(design.responses)[exact])} exactly, so there is no "
            "residual variance. Drop that response, or the term that repeats it."
        )


def check_collinearity(design: Structure, scatter: Floats) -> list[str]:
    """Refuse responses that leave the residual singular, and note those that nearly do."""
    names, squares = np.array(design.responses, dtype=object), scatter.diagonal()
    deviations = np.sqrt(squares)
    values, vectors = np.linalg.eigh(scatter / deviations / deviations[:, None])
    null = values < COLLINEAR
    if null.any():
        involved = names[np.linalg.norm(vectors[:, null], axis=1) > 1e-4]
        advice = "one" if null.sum() == 1 else str(null.sum())
        raise MmanovaError(
            f"The responses {listing(involved, 12)} are collinear: a weighted sum of them has no "
            f"residual variance, as with a difference or parts of a total. Drop {advice} of them."
        )
    # Parts of a total are often rounded to whole percents, which hides their collinearity.
    if values[0] < NEARLY_COLLINEAR or scatter.sum() < 0.01 * squares.sum():
        weights = np.abs(vectors[:, 0])
        return [
            f"The responses {listing(names[weights > 0.1 * weights.max()], 12)} are nearly "
            "collinear. If one is computed from the others, every determinant reflects its "
            "rounding: drop it."
        ]
    return []


def _discrete_kind(values: Floats) -> str | None:
    if (first := values[0]) != np.round(first) and not np.isnan(first):
        return None
    values = values[~np.isnan(values)]
    low, high = values.min(), values.max()
    if (values != np.round(values)).any() or len(values) < 6:
        return None
    if ((values == low) | (values == high)).all():
        return f"only the values {low:g} and {high:g}"
    mean = values.mean()
    # Ratings are small whole numbers too, but do not pile up against their least value.
    piled = low == 0 or (low == 1 and np.mean((values - mean) ** 3) > 0.5 * values.std() ** 3)
    return "small counts" if piled and mean < SMALL_COUNT else None


def discrete_notes(names: Sequence[str], columns: Sequence[Floats]) -> list[str]:
    """Responses of 0s and 1s, or of small counts, in the table's units."""
    kinds: dict[str, list[str]] = {}
    for name, values in zip(names, columns, strict=True):
        if kind := _discrete_kind(values):
            kinds.setdefault(kind, []).append(name)
    return [
        serious(
            f"Fitted as normal, though holding {kind}: {listing(found)}. Variances and shares are "
            "on the observed scale, not a generalized model's, and intervals may be off."
        )
        for kind, found in kinds.items()
    ]


def scale_notes(design: Structure) -> list[str]:
    deviations = np.sqrt(response_variances(design))
    ratio = deviations.max() / deviations.min()
    if ratio < WIDE_RATIO:
        return []
    largest, smallest = (design.responses[i] for i in (deviations.argmax(), deviations.argmin()))
    return [
        serious(
            f"The standard deviation of `{largest}` is {ratio:.3g} times that of `{smallest}`, so "
            f"the traces and their ranking are ruled by `{largest}`. Read the shares, or use "
            "standardize=True (--standardize) to weigh the responses alike."
        )
    ]
