"""The peak of a function that is cheap to evaluate at many points at once, and its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mmanova_ppl.support.arrays import Floats

# From (point, coordinate) to a value for each point.
Density: TypeAlias = Callable[[Floats], Floats]
STEP = 1e-4
# What stands for minus infinity, which would end a line search.
LOW = -1e15


@dataclass(frozen=True, eq=False)
class Peak:
    """`slope` is the gradient's largest entry there, which is near zero if the search worked."""

    point: Floats
    value: float
    slope: float


def peak_of(density: Density, start: Floats, tolerance: float) -> Peak:
    """By BFGS, with central differences, until no entry of the gradient is above `tolerance`."""
    from scipy.optimize import minimize

    if not len(start):
        return Peak(start, float(density(start[None])[0]), 0.0)
    steps = STEP * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

    def loss(point: Floats) -> tuple[float, Floats]:
        values = density(point + steps)
        if not np.isfinite(values).all():
            return -LOW, np.zeros(len(point))
        above, below = np.split(values[1:], 2)
        return -values[0], (below - above) / (2 * STEP)

    options = {"gtol": tolerance, "ftol": 1e-13, "maxcor": 30, "maxiter": 500}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return Peak(found.x, -float(found.fun), float(np.abs(found.jac).max()))


def spread_at(density: Density, point: Floats, step: float = 0.02) -> Floats:
    """The inverse of the curvature, with a variance of at most four along any axis."""
    size, unit = len(point), step * np.eye(len(point))
    rows, columns = np.tril_indices(size)
    values = density(point + np.vstack([np.zeros(size), unit, unit[rows] + unit[columns]]))
    single, curvature = values[1 : 1 + size], np.zeros((size, size))
    with np.errstate(invalid="ignore"):
        curvature[rows, columns] = single[rows] + single[columns] - values[0] - values[1 + size :]
    lengths, axes = np.linalg.eigh(np.where(np.isfinite(curvature), curvature, 0) / step**2)
    return (axes / np.abs(lengths).clip(0.25)) @ axes.T
