"""An inverse-Wishart prior as phantom levels.

|U|^(-(κ + m + 1)/2) exp(-tr(Ψ U⁻¹)/2) is the likelihood of κ + m + 1 observations of N(0, U) with
the scatter Ψ: the columns of a root of Ψ, and then zeros. The total U is a sum of covariances, so
each has a latent part in every phantom. Given those parts its prior is flat, and they count as
levels of its own.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    copy_of,
    dot,
    inverse_transpose,
    matrix_of_zeros,
    orthogonalise,
    place,
    product,
    solve_lower,
    store,
    transpose,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import NONE, Covariances, RootDensity, Wisharts
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import chi_square, normal, uniform


@routine()
def _wide_root(
    covariances: Covariances, roots: Stack, total: int, covariance: int, own: bool
) -> Floats:
    """The E_k F_k of a total, side by side: those of one Σ = F Fᵀ if `own`, else all the rest."""
    wisharts, orders = covariances.wisharts, covariances.orders
    totals, members = wisharts.summand_total, wisharts.summand_covariance
    m = orders[total]
    column = width = 0 if own else m
    for summand in range(len(totals)):
        if totals[summand] == total and (members[summand] == covariance) == own:
            width += orders[members[summand]]
    wide = matrix_of_zeros(m, width)
    place(copy_of(wisharts.known_roots, total, m, column), wide, 0)
    for summand in range(len(totals)):
        member = members[summand]
        if totals[summand] == total and (member == covariance) == own:
            root = copy_of(roots, member, orders[member], orders[member])
            place(product(copy_of(wisharts.loadings, summand, m, len(root)), root), wide, column)
            column += len(root)
    return wide


@routine()
def total_root(covariances: Covariances, roots: Stack, total: int, without: int) -> Floats:
    """The lower root of a total U, less the summands of the covariance `without`, or `NONE`."""
    return orthogonalise(_wide_root(covariances, roots, total, without, False))


@routine()
def _whitened_scale(wisharts: Wisharts, total: int, root: Floats) -> Floats:
    """root⁻¹ times a root of Ψ: the phantoms that are not zero."""
    scale = copy_of(wisharts.scale_roots, total, len(root), wisharts.scale_columns[total])
    return solve_lower(root, scale, False)


@routine()
def draw_phantoms(rng: np.random.Generator, loading: Floats, data: Floats, count: float) -> Floats:
    """The z of `count` points, given data = loading z + e, where z and e are standard normal.

    Each z is N(Q⁻¹ loadingᵀ data, Q⁻¹), with Q = I + loadingᵀ loading. Beyond the columns of `data`
    the points are zero, and a Bartlett factor with the same scatter stands for all of those. There
    must be a whole number of them, or else more than the length of z less one.
    """
    m, size = loading.shape
    given = data.shape[1]
    stacked, points = matrix_of_zeros(size, m + size), matrix_of_zeros(size, given + size)
    for i in range(size):
        for j in range(m):
            stacked[i, j] = loading[j, i]
        stacked[i, m + i] = 1.0
    # With Q = L Lᵀ, this leaves L⁻¹ [loadingᵀ, I] in `stacked`.
    precision_root = orthogonalise(stacked)
    for i in range(size):
        for j in range(given + i):
            if j < count:
                points[i, j] = normal(rng)
        for j in range(given):
            for k in range(m):
                points[i, j] += stacked[i, k] * data[k, j]
        if given + i < count:
            points[i, given + i] = chi_square(rng, count - given - i) ** 0.5
    return solve_lower(precision_root, points, True)


@routine()
def log_remainder(covariances: Covariances, roots: Stack) -> float:
    """The log of Π |U|^(-remainder/2), which is what rounding the phantoms' number leaves out.

    Every step that uses phantoms is accepted by the ratio of this, which is usually one.
    """
    remainders, log_density = covariances.wisharts.remainders, 0.0
    for total in range(len(roots)):
        if remainders[total] != 0.0:
            root = total_root(covariances, roots, total, NONE)
            for i in range(len(root)):
                log_density -= remainders[total] * np.log(root[i, i])
    return log_density


@routine()
def log_wisharts(covariances: Covariances, roots: Stack, covariance: int) -> float:
    """The log density of every inverse-Wishart prior whose total holds one covariance."""
    wisharts, log_density, done = covariances.wisharts, 0.0, NONE
    for summand in range(len(wisharts.summand_total)):
        total = wisharts.summand_total[summand]
        if wisharts.summand_covariance[summand] == covariance and total != done:
            root, done = total_root(covariances, roots, total, NONE), total
            scale = _whitened_scale(wisharts, total, root)
            count = wisharts.n_phantoms[total] + wisharts.remainders[total]
            for i in range(len(root)):
                log_density -= count * np.log(root[i, i]) + 0.5 * dot(scale, i, scale, i)
    return log_density


@routine()
def add_phantom_levels(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    block: int,
    density: RootDensity,
    scatter: Floats,
) -> float:
    """Draw a block's standardised part z of the phantoms of each total that holds it.

    A phantom is x = E F z + noise, where the noise has the rest of the total, N. So F gets the term
    P = Eᵀ N⁻¹ E, T = z zᵀ in `density`, and A gains Eᵀ N⁻¹ x zᵀ. It adds each z zᵀ to `scatter`,
    and returns the number of phantoms.
    """
    wisharts, m, count = covariances.wisharts, len(scatter), 0.0
    root = copy_of(roots, block, m, m)
    for summand in range(len(wisharts.summand_total)):
        if wisharts.summand_covariance[summand] != block:
            continue
        total = wisharts.summand_total[summand]
        noise = total_root(covariances, roots, total, block)
        loading = solve_lower(noise, copy_of(wisharts.loadings, summand, len(noise), m), False)
        data = _whitened_scale(wisharts, total, noise)
        z = draw_phantoms(rng, product(loading, root), data, wisharts.n_phantoms[total])
        transposed, term = transpose(loading), density.first_prior + total
        store(product(transposed, loading), density.precisions, term)
        add_outer(z, z, density.scatters[term])
        add_outer(product(transposed, data), z, density.linear)
        add_outer(z, z, scatter)
        count += wisharts.n_phantoms[total]
    return count


@routine()
def add_phantom_errors(
    rng: np.random.Generator, covariances: Covariances, roots: Stack, residual: int, scatter: Floats
) -> float:
    """Add the errors of every total's phantoms to a group's scatter, and return their number."""
    wisharts, d = covariances.wisharts, len(scatter)
    # The group's own total is its Σ_ε alone, so those phantoms are not latent.
    own, count = copy_of(wisharts.scale_roots, residual, d, d), wisharts.n_phantoms[residual]
    add_outer(own, own, scatter)
    root = copy_of(roots, residual, d, d)
    for total in range(len(roots)):
        if total == residual:
            continue
        loading = _wide_root(covariances, roots, total, residual, True)
        if loading.shape[1]:
            noise = total_root(covariances, roots, total, residual)
            data = _whitened_scale(wisharts, total, noise)
            loading = solve_lower(noise, loading, False)
            z = draw_phantoms(rng, loading, data, wisharts.n_phantoms[total])
            # A phantom of a block of k terms has k errors.
            for start in range(0, len(z), d):
                errors = product(root, z[start : start + d])
                add_outer(errors, errors, scatter)
                count += wisharts.n_phantoms[total]
    return count


@routine()
def draw_conjugate(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    covariance: int,
    scatter_root: Floats,
    count: float,
) -> None:
    """Σ ~ inverse-Wishart(scatter, count - m - 1), from levels or errors that include phantoms."""
    m = len(scatter_root)
    former, before = copy_of(roots, covariance, m, m), log_remainder(covariances, roots)
    # Points that nothing informs are a Bartlett factor of the standard Wishart.
    factor = draw_phantoms(rng, matrix_of_zeros(0, m), matrix_of_zeros(0, 0), count - m - 1)
    store(orthogonalise(product(scatter_root, inverse_transpose(factor))), roots, covariance)
    if np.log(uniform(rng)) > log_remainder(covariances, roots) - before:
        store(former, roots, covariance)
