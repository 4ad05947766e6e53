"""Redraw a batch's covariance G from observations of N(0, G + noise), under a flat prior.

Drawing G from its latent parts alone mixes badly when G is small. Interweaving (Yu and Meng, 2011)
also redraws G with the standardised parts held fixed, which mixes well just there.
"""

import numpy as np

from mmanova_ppl.analytic.compiled.algebra import (
    bartlett,
    dot,
    inverse_wishart,
    orthogonalise,
    place,
    product,
    solve_lower,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inner


@inner()
def draw_latent(rng: np.random.Generator, loading: Floats, data: Floats, count: float) -> Floats:
    """The 2d points z, where data = loading z + e, with z and e standard normal beforehand."""
    d = len(loading)
    stacked = np.zeros((d, 2 * d))
    for i in range(d):
        for j in range(d):
            stacked[i, j] = loading[j, i]
        stacked[i, d + i] = 1.0
    information = orthogonalise(stacked)
    points = np.zeros((d, 2 * d))
    for i in range(d):
        for j in range(d):
            points[i, j] = rng.standard_normal()
        for k in range(d):
            weight = stacked[i, k]
            for j in range(k + 1):
                points[i, j] += weight * data[k, j]
    place(bartlett(rng, count - d, d), points, d)
    return solve_lower(information, points, np.bool_(True))


@inner()
def duals_of(square: Floats) -> Floats:
    """F⁻ᵀ for a lower F. Its row i, times a new row i of F, is the ratio of determinants."""
    unit = np.zeros((len(square), len(square)))
    for i in range(len(square)):
        unit[i, i] = 1.0
    return solve_lower(square, unit, np.bool_(True))


@inner()
def replace_row(
    rng: np.random.Generator, square: Floats, duals: Floats, i: int, proposal: Floats, power: float
) -> bool:
    """Accept a (1, d) `proposal` for row i of F by the ratio of |det F| ** `power`.

    Only the `duals` of later rows are kept up to date, so take the rows in order.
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


@inner()
def interweave(rng: np.random.Generator, square: Floats, data: Floats, directions: Floats) -> None:
    """Redraw F in place, where data = F Q + standard normal noise and the prior of F Fᵀ is flat.

    Given the orthonormal rows of Q, the `directions`, F is N(data Qᵀ, I) times |det F|. Each row is
    proposed from the normal and accepted by the ratio of determinants. F, the `square`, must start
    lower triangular. Whiten by the noise alone: a basis computed from F would bias the determinant.
    """
    duals, proposal = duals_of(square), np.zeros((1, len(square)))
    for i in range(len(square)):
        for j in range(len(square)):
            proposal[0, j] = dot(data, i, directions, j) + rng.standard_normal()
        replace_row(rng, square, duals, i, proposal, 1.0)


@inner()
def update_batch(
    rng: np.random.Generator, root: Floats, noise: Floats, data: Floats, count: float
) -> Floats:
    """The new root of G, given `count` observations with the scatter's root `data`.

    All three roots are lower. Write the latent parts as F Q, with orthonormal rows in Q. Redraw F
    given Q, and then G from inverse-Wishart(F Fᵀ, count - d - 1).
    """
    forward = np.bool_(False)
    loading, whitened = solve_lower(noise, root, forward), solve_lower(noise, data, forward)
    directions = draw_latent(rng, loading, whitened, count)
    square = product(loading, orthogonalise(directions))
    interweave(rng, square, whitened, directions)
    return inverse_wishart(rng, product(noise, square), count - len(root) - 1)
