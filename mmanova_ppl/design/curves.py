"""The columns of `poly`, `ns` and `scale`, made orthogonal on the rows that are fitted."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from mmanova_ppl.design.covariates import Curve, Variable
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted

CURVED = ("scale", "poly", "ns")


def _knots(values: Floats, distinct: Floats, k: int) -> Floats:
    """R's knots, at the quantiles. If ties join two of them, those of the distinct values."""
    knots = np.quantile(values, np.linspace(0, 1, k + 1))
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, np.linspace(0, 1, k + 1))


def _roughness(knots: Floats) -> Floats:
    """∫ f″ g″ for the natural splines that are one at one knot and zero at the others."""
    steps = np.diff(knots) / np.ptp(knots)
    bends = np.diff(np.diff(np.eye(len(knots)), axis=0) / steps[:, None], axis=0)
    beside = np.diag(steps[1:-1], 1) / 6
    return bends.T @ np.linalg.solve(np.diag(steps[1:] + steps[:-1]) / 3 + beside + beside.T, bends)


def _orthogonal_curves(variable: Variable, values: Floats) -> list[Curve]:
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
    if variable.form == "ns":
        knots = _knots(values, distinct, k)
        line = (knots - knots[0]) / np.ptp(knots)
        start = np.column_stack([np.ones(k + 1), line, start[:, 1:-1]])
        family = Curve("ns", tuple(knots.tolist()), (0.0,) * (k + 1))
    else:
        family = Curve("poly", (float(distinct[0]), float(distinct[-1])), (0.0,) * (k + 1))
    weighted = np.sqrt(counts / len(values))[:, None] * family.columns(distinct)
    triangle = np.linalg.qr(weighted @ start, mode="r")
    if np.linalg.cond(triangle) > 1e8:
        raise refusal
    coefficients = (start @ linalg.inv(triangle))[:, 1:]
    if variable.form == "ns" and k > 2:
        bent = coefficients[:, 1:]
        coefficients[:, 1:] = bent @ np.linalg.eigh(bent.T @ _roughness(knots) @ bent)[1]
    coefficients *= np.copysign(1, family.columns(distinct[-1:]) @ coefficients)
    if variable.form == "scale":
        # R divides by the standard deviation with n - 1.
        coefficients *= np.sqrt(1 - 1 / len(values))
    return [replace(family, coefficients=tuple(each)) for each in coefficients.T.tolist()]


def curves_of(
    variables: Iterable[Variable], columns: Mapping[str, Floats]
) -> dict[Variable, Curve]:
    """The curve of each column of these variables."""
    curves = {}
    for whole in dict.fromkeys(replace(variable, part=0) for variable in variables):
        for part, curve in enumerate(_orthogonal_curves(whole, columns[whole.column]), start=1):
            curves[whole if whole.form == "scale" else replace(whole, part=part)] = curve
    return curves
