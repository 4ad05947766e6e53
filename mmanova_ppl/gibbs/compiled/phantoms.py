"""An inverse-Wishart prior as phantom levels.

|U|^(-(κ + m + 1)/2) exp(-tr(Ψ U⁻¹)/2) is the likelihood of κ + m + 1 observations of N(0, U) with
the scatter Ψ: a root of Ψ, and then zeros. U is a sum of covariances, so each has a latent part in
every phantom. Given those parts its prior is flat, and they count as levels of its own.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    corner,
    inverse_transpose,
    matrix_of_zeros,
    orthogonalise,
    place,
    product,
    solve_lower,
    store,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import Totals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import chi_square, normal, uniform


@routine()
def loading_in(totals: Totals, roots: Stack, total: int, covariance: int, own: bool) -> Floats:
    """A wide root of one covariance's share of a U, if `own`, and else of all the rest."""
    parts, sizes = totals.parts, totals.sizes
    m = sizes[total]
    column = width = 0 if own else m
    for part in range(len(parts)):
        if parts[part, 0] == total and (parts[part, 1] == covariance) == own:
            width += sizes[parts[part, 1]]
    loading = matrix_of_zeros(m, width)
    place(corner(totals.known, total, m, column), loading, 0)
    for part in range(len(parts)):
        other = parts[part, 1]
        if parts[part, 0] == total and (other == covariance) == own:
            root = corner(roots, other, sizes[other], sizes[other])
            place(product(corner(totals.loadings, part, m, len(root)), root), loading, column)
            column += len(root)
    return loading


@routine()
def root_without(totals: Totals, roots: Stack, total: int, covariance: int) -> Floats:
    """The lower root of a U less one covariance's share. Any negative number leaves none out."""
    return orthogonalise(loading_in(totals, roots, total, covariance, False))


@routine()
def draw_phantoms(rng: np.random.Generator, loading: Floats, data: Floats, count: float) -> Floats:
    """The z of `count` points, where data = loading z + e, and z and e are standard normal.

    Beyond the columns of `data` the points are zero. A Bartlett factor stands for all of those.
    """
    m, size = loading.shape
    given = data.shape[1]
    stacked, points = matrix_of_zeros(size, m + size), matrix_of_zeros(size, given + size)
    for i in range(size):
        for j in range(m):
            stacked[i, j] = loading[j, i]
        stacked[i, m + i] = 1.0
    information = orthogonalise(stacked)
    for i in range(size):
        for j in range(given + i):
            if j < count:
                points[i, j] = normal(rng)
        for j in range(given):
            for k in range(m):
                points[i, j] += stacked[i, k] * data[k, j]
        if given + i < count:
            points[i, given + i] = chi_square(rng, count - given - i) ** 0.5
    return solve_lower(information, points, True)


@routine()
def log_remainder(totals: Totals, roots: Stack) -> float:
    """The log of what the phantoms leave out of the priors. Few phantoms must be a whole number."""
    remainder = 0.0
    for total in range(len(roots)):
        if totals.phantoms[total, 2] != 0.0:
            root = root_without(totals, roots, total, -1)
            for i in range(len(root)):
                remainder -= totals.phantoms[total, 2] * np.log(root[i, i])
    return remainder


@routine()
def draw_conjugate(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    covariance: int,
    scatter_root: Floats,
    count: float,
) -> None:
    """Redraw a covariance from `count` levels, phantoms included, under a flat prior."""
    m = len(scatter_root)
    former, before = corner(roots, covariance, m, m), log_remainder(totals, roots)
    # Phantoms that nothing informs are a Bartlett factor of the standard Wishart.
    factor = draw_phantoms(rng, matrix_of_zeros(0, m), matrix_of_zeros(0, 0), count - m - 1)
    store(orthogonalise(product(scatter_root, inverse_transpose(factor))), roots, covariance)
    if np.log(uniform(rng)) > log_remainder(totals, roots) - before:
        store(former, roots, covariance)
