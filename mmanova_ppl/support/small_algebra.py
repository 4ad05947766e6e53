"""Linear algebra on one small matrix, in plain loops: numba is slow to compile calls to LAPACK.

A "root" of S is an L with L Lᵀ = S. "Points" are observations held as columns. Pass a flag as
`np.bool_(...)`, since numba compiles a function again for each literal.
"""

import numpy as np

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inner


@inner()
def place(block: Floats, into: Floats, column: int) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            into[i, column + j] = block[i, j]


@inner()
def product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            weight = left[i, k]
            if weight != 0.0:
                for j in range(right.shape[1]):
                    result[i, j] += weight * right[k, j]
    return result


@inner()
def solve_lower(lower: Floats, right: Floats, transposed: bool) -> Floats:
    """L⁻¹ right, or L⁻ᵀ right."""
    d, width = right.shape
    result = np.zeros((d, width))
    place(right, result, 0)
    for step in range(d):
        i = d - 1 - step if transposed else step
        for k in range(i + 1 if transposed else 0, d if transposed else i):
            weight = lower[k, i] if transposed else lower[i, k]
            for j in range(width):
                result[i, j] -= weight * result[k, j]
        reciprocal = 1.0 / lower[i, i]
        for j in range(width):
            result[i, j] *= reciprocal
    return result


@inner()
def dot(left: Floats, i: int, right: Floats, k: int) -> float:
    """Row i of `left` times as much of row k of `right`."""
    total = 0.0
    for j in range(left.shape[1]):
        total += left[i, j] * right[k, j]
    return total


@inner()
def orthogonalise(points: Floats) -> Floats:
    """The lower root of the points' scatter. It overwrites them with orthonormal rows."""
    d, width = points.shape
    lower = np.zeros((d, d))
    for i in range(d):
        lower[i, i] = dot(points, i, points, i) ** 0.5
        reciprocal = 1.0 / lower[i, i] if lower[i, i] > 0.0 else 0.0
        for j in range(width):
            points[i, j] *= reciprocal
        for k in range(i + 1, d):
            weight = lower[k, i] = dot(points, k, points, i)
            for j in range(width):
                points[k, j] -= weight * points[i, j]
    return lower


@inner()
def bartlett(rng: np.random.Generator, df: float, d: int) -> Floats:
    """A lower B with B Bᵀ standard Wishart. A whole `df` below d gives that many columns."""
    factor = np.zeros((d, d))
    for i in range(d):
        for j in range(i):
            if j < df:
                factor[i, j] = rng.standard_normal()
        if i < df:
            factor[i, i] = (2.0 * rng.standard_gamma((df - i) / 2.0)) ** 0.5
    return factor


@inner()
def inverse_wishart(rng: np.random.Generator, root: Floats, df: float) -> Floats:
    """The lower root of a draw. It overwrites `root`, any square root of the scale."""
    factor = bartlett(rng, df, len(root))
    for i in range(len(root)):
        for j in range(len(root)):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * factor[j, k]
            root[i, j] = total / factor[j, j]
    return orthogonalise(root)


@inner()
def inverse_transpose(lower: Floats) -> Floats:
    """L⁻ᵀ."""
    unit = np.zeros((len(lower), len(lower)))
    for i in range(len(lower)):
        unit[i, i] = 1.0
    return solve_lower(lower, unit, np.bool_(True))


@inner()
def replace_row(
    rng: np.random.Generator, square: Floats, duals: Floats, i: int, proposal: Floats, power: float
) -> bool:
    """Accept a (1, d) `proposal` for row i of F by the ratio of |det F| ** `power`.

    `duals` is F⁻ᵀ, whose row i times a new row i of F is the ratio of determinants. Only its later
    rows are kept up to date, so take the rows in order.
    """
    d, ratio = len(square), dot(proposal, 0, duals, i)
    if not rng.random() < (abs(ratio) if power == 1.0 else abs(ratio) ** power):
        return False
    for j in range(d):
        square[i, j] = proposal[0, j]
    for k in range(i + 1, d):
        weight = dot(proposal, 0, duals, k) / ratio
        for j in range(d):
            duals[k, j] -= weight * duals[i, j]
    return True
