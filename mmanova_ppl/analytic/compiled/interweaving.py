"""Redraw a batch's covariance G from observations of N(0, G + noise), under a flat prior.

Drawing G from its latent parts alone mixes badly when G is small. Interweaving (Yu and Meng, 2011)
also redraws G with the standardised parts held fixed, which mixes well just there.
"""

import numpy as np

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inner
from mmanova_ppl.support.small_algebra import (
    bartlett,
    dot,
    inverse_transpose,
    inverse_wishart,
    orthogonalise,
    place,
    product,
    replace_row,
    solve_lower,
)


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
def interweave(rng: np.random.Generator, square: Floats, data: Floats, directions: Floats) -> None:
    """Redraw F in place, where data = F Q + standard normal noise and the prior of F Fᵀ is flat.

    Given the orthonormal rows of Q, the `directions`, F is N(data Qᵀ, I) times |det F|. Each row is
    proposed from the normal and accepted by the ratio of determinants. F, the `square`, must start
    lower triangular. Whiten by the noise alone: a basis computed from F would bias the determinant.
    """
    duals, proposal = inverse_transpose(square), np.zeros((1, len(square)))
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
