"""Natural cubic splines and B-splines. Inner knots may repeat, as those of R's do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmanova_ppl.support.arrays import Floats


def b_splines(knots: Sequence[float] | Floats, degree: int) -> Any:
    """As a scipy spline with a last axis of them. Beyond the knots, the end pieces carry on."""
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1), degree)


def greville(knots: Floats, degree: int) -> Floats:
    """The B-splines' coefficients of the line x: the means of `degree` knots in a row."""
    padded = np.pad(knots, degree - 1, mode="edge")
    return np.convolve(padded, np.ones(degree) / degree, mode="valid")


def natural_splines(knots: Sequence[float] | Floats) -> Any:
    """One spline for each knot, as a scipy spline with a last axis of them. They sum to one.

    Saved fits hold coefficients of these very functions. With distinct knots, each is one at its
    own knot and zero at the others. Else they are B-splines, made straight at both ends.
    """
    from scipy.interpolate import BSpline, CubicSpline

    if (np.diff(knots) > 0).all():
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    padded, unit = np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2)
    left, right = b_splines(knots, 3)([knots[0], knots[-1]], 2)
    straight = unit - np.outer(unit[0], left / left[0]) - np.outer(unit[-1], right / right[-1])
    return BSpline(padded, straight[:, 1:-1], 3)


def spline_columns(knots: Sequence[float], values: Floats) -> Floats:
    """`natural_splines` at these values, along a new last axis."""
    splines, inside = natural_splines(knots), np.clip(values, knots[0], knots[-1])
    # A natural spline is a straight line beyond its outer knots.
    return splines(inside) + np.asarray(values - inside)[..., None] * splines(inside, 1)


def straight_line(knots: Floats) -> Floats:
    """The coefficients of the line that rises from zero to one between the outer knots."""
    unit = (knots - knots[0]) / np.ptp(knots)
    return unit if (np.diff(knots) > 0).all() else greville(unit, 3)[1:-1]


def roughness(knots: Floats) -> Floats:
    """∫ f″ g″ for each pair of `natural_splines`, with the knots' range as the unit."""
    unit = (knots - knots[0]) / np.ptp(knots)
    # f″ g″ is quadratic between two knots, so Gauss's rule of two points is exact.
    halves = np.diff(unit) / 2
    points = unit[:-1] + halves * (1 + np.array([[-1], [1]]) / np.sqrt(3))
    bends = natural_splines(unit)(points, 2)
    return np.einsum("s,psi,psj->ij", halves, bends, bends)
