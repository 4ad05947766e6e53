"""The columns of `poly`, `ns`, `bs` and `scale`, made orthogonal on the rows that are fitted."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import linalg

from mmanova_ppl.design.terms.covariates import Curve, Variable
from mmanova_ppl.design.terms.splines import greville, roughness, straight_line
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, counted

CURVED = ("scale", "poly", "ns", "bs")
SPLINES = ("ns", "bs")
# Columns with a larger condition number are taken as dependent.
MOST_CONDITION = 1e8


def _knots(values: Floats, k: int) -> Floats:
    """R's knots: the quantiles, with any that ties put on an end moved an eighth of a step in."""
    # In whole numbers, so that rounding cannot part two knots that ties join.
    below, rest = np.divmod((len(values) - 1) * np.arange(k + 1), k)
    lower, upper = np.sort(values)[[below, below + (rest > 0)]]
    knots = lower + rest / k * (upper - lower)
    inner, low, high = knots[1:-1], knots[0], knots[-1]
    if (inner > low).any():
        inner[inner == low] += (inner[inner > low][0] - low) / 8
    if (inner < high).any():
        inner[inner == high] -= (high - inner[inner < high][-1]) / 8
    return knots


def _weighted_columns(family: Curve, distinct: Floats, counts: Integers) -> Floats:
    return np.sqrt(counts / counts.sum())[:, None] * family.columns(distinct)


def _spline(variable: Variable, values: Floats, notes: list[str]) -> Curve:
    """The splines on R's knots, or on others where R gives an error or too few columns."""
    distinct, counts = np.unique(values, return_counts=True)
    pieces = variable.power + (1 - variable.degree) * (variable.form == "bs")
    low, high = distinct[0], distinct[-1]
    if not all(low < knot < high for knot in variable.knots):
        raise MmanovaError(
            f"`{variable.name}` has a knot that is not between {low:g} and {high:g}, the ends of "
            f"`{variable.column}`. Move it or remove it."
        )
    knots = np.array([low, *variable.knots, high]) if variable.knots else _knots(values, pieces)
    kind: Literal["ns", "bs"] = "bs" if variable.form == "bs" else "ns"
    family = Curve(kind, tuple(knots.tolist()), (0.0,) * (variable.power + 1))
    inside = knots[0] < knots[1] and knots[-2] < knots[-1]
    if variable.knots or (
        inside and np.linalg.cond(_weighted_columns(family, distinct, counts)) < MOST_CONDITION
    ):
        return family
    knots = _knots(distinct, pieces)
    notes.append(
        f"`{variable.column}` has too many ties for knots at its quantiles, so `{variable.name}` "
        f"has them at those of its distinct values: {', '.join(f'{x:g}' for x in knots[1:-1])}."
    )
    return replace(family, knots=tuple(knots.tolist()))


def _orthogonal_curves(variable: Variable, values: Floats, notes: list[str]) -> list[Curve]:
    """k curves with mean 0, mean square 1 and no correlation: a line, then ever rougher ones."""
    k = variable.power
    distinct, counts = np.unique(values, return_counts=True)
    refusal = MmanovaError(
        f"`{variable.name}` needs at least {k + 1} well-separated values of `{variable.column}`, "
        f"which has {counted(len(distinct), 'distinct value')}. "
        + ("Lower the number of columns." if k > 1 else "Drop it.")
    )
    if len(distinct) <= k:
        raise refusal
    start = np.eye(k + 1)
    if variable.form in SPLINES:
        family = _spline(variable, values, notes)
        knots = np.array(family.knots)
        unit = (knots - knots[0]) / np.ptp(knots)
        line = straight_line(knots) if variable.form == "ns" else greville(unit, variable.degree)
        start = np.column_stack([np.ones(k + 1), line, start[:, 1:-1]])
    else:
        family = Curve("poly", (float(distinct[0]), float(distinct[-1])), (0.0,) * (k + 1))
    triangle = np.linalg.qr(_weighted_columns(family, distinct, counts) @ start, mode="r")
    if np.linalg.cond(triangle) > MOST_CONDITION:
        raise refusal
    coefficients = (start @ linalg.inv(triangle))[:, 1:]
    if variable.form in SPLINES and k > 2:
        # B-splines may have corners, so the second differences of their coefficients stand in.
        bent, bends = coefficients[:, 1:], np.diff(np.eye(k + 1), 2, axis=0)
        penalty = roughness(knots) if variable.form == "ns" else bends.T @ bends
        coefficients[:, 1:] = bent @ np.linalg.eigh(bent.T @ penalty @ bent)[1]
    coefficients *= np.copysign(1, family.columns(distinct[-1:]) @ coefficients)
    if variable.form == "scale":
        # R divides by the standard deviation with n - 1.
        coefficients *= np.sqrt(1 - 1 / len(values))
    return [replace(family, coefficients=tuple(each)) for each in coefficients.T.tolist()]


def _from_zero(spline: Curve) -> Curve:
    """Zero at the first knot, as R's columns are. With no intercept, that is part of the model."""
    start = spline(np.array(spline.knots[:1]))
    return replace(spline, coefficients=tuple((spline.coefficients - start).tolist()))


def curves_of(
    variables: Iterable[Variable], columns: Mapping[str, Floats], notes: list[str], has_mean: bool
) -> dict[Variable, Curve]:
    """The curve of each column of these variables. Sentences are added to `notes`."""
    curves = {}
    for whole in dict.fromkeys(replace(variable, part=0) for variable in variables):
        found = _orthogonal_curves(whole, whole.values(columns), notes)
        if whole.form in SPLINES and not has_mean:
            found = list(map(_from_zero, found))
        for part, curve in enumerate(found, start=1):
            curves[whole if whole.form == "scale" else replace(whole, part=part)] = curve
    return curves
