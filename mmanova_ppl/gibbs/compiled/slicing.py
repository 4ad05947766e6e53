"""Slice sampling (Neal, 2003) for the covariances that have no conjugate draw.

A step scales one column of a lower root, or adds a later column to it. Those steps follow the
root's own shape, so one width serves any scale and any correlation.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    corner,
    dot,
    factorise,
    gather,
    matrix_of_zeros,
    product,
    solve_lower,
    stack_of_zeros,
    store,
    transpose,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.phantoms import root_without
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import LooseRows, Spectrum, Strata, Totals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import uniform

WIDTH = 4.0
MOST_SHRINKS = 60
PASSES_ON_BINS = 3


@routine()
def _empty_strata(count: int, m: int, known: int, views: int) -> Strata:
    scatters, weights = stack_of_zeros(count, m, m), matrix_of_zeros(count, 2)
    further = stack_of_zeros(known, m, m), stack_of_zeros(views, m, m)
    return Strata(vector_of_zeros(count), scatters, weights, further[0], further[1])


@routine()
def _restrict(covariance: Floats, views: Stack, which: int) -> None:
    """Overwrite a lower triangle with that of what a view sees, padded with unit variances."""
    m = len(covariance)
    view = corner(views, which, m, m)
    for i in range(m):
        for j in range(i):
            covariance[j, i] = covariance[i, j]
    half = product(view, covariance)
    for i in range(m):
        for j in range(i + 1):
            covariance[i, j] = dot(half, i, view, j)
        covariance[i, i] += dot(view, i, view, i) == 0.0


@routine()
def _log_likelihood(roots: Stack, first: int, second: int, strata: Strata) -> float:
    counts, scatters, weights, known, views = strata
    m, total = scatters.shape[1], 0.0
    one, two = corner(roots, first, m, m), corner(roots, second, m, m)
    pair, root, row = stack_of_zeros(2, m, m), matrix_of_zeros(m, m), vector_of_zeros(m)
    for i in range(m):
        for j in range(i + 1):
            pair[0, i, j], pair[1, i, j] = dot(one, i, one, j), dot(two, i, two, j)
    for s in range(len(counts)):
        for i in range(m):
            for j in range(i + 1):
                root[i, j] = weights[s, 0] * pair[0, i, j] + weights[s, 1] * pair[1, i, j]
                root[i, j] += known[s, i, j] if len(known) else 0.0
        if len(views):
            _restrict(root, views, s)
        factorise(root, 0, m)
        volume = 1.0
        for last in range(m):
            # One row of the root's inverse, by back substitution.
            for back in range(last + 1):
                i, value = last - back, 1.0 * (back == 0)
                for j in range(i + 1, last + 1):
                    value -= row[j] * root[j, i]
                row[i] = value / root[i, i]
            for i in range(last + 1):
                for j in range(last + 1):
                    total -= 0.5 * row[i] * scatters[s, i, j] * row[j]
            volume *= root[last, last]
            if last % 8 == 7 or last == m - 1:
                total, volume = total - counts[s] * np.log(volume), 1.0
    return total


@routine()
def _log_prior(totals: Totals, roots: Stack, covariance: int) -> float:
    """Every prior that depends on one covariance."""
    total, done = 0.0, -1
    for part in range(len(totals.parts)):
        owner = totals.parts[part, 0]
        if totals.parts[part, 1] == covariance and owner != done:
            root, done = root_without(totals, roots, owner, -1), owner
            data = corner(totals.scales, owner, len(root), int(totals.phantoms[owner, 0]))
            data = solve_lower(root, data, False)
            count = totals.phantoms[owner, 1] + totals.phantoms[owner, 2]
            for i in range(len(root)):
                total -= count * np.log(root[i, i]) + 0.5 * dot(data, i, data, i)
    m, df, eta = (
        totals.sizes[covariance],
        totals.half_t[covariance, 0],
        totals.half_t[covariance, 1],
    )
    if df > 0.0:
        root = corner(roots, covariance, m, m)
        deviations = product(corner(totals.scales, covariance, m, m), root)
        for i in range(m):
            variance = dot(deviations, i, deviations, i)
            total -= (df + 1.0) / 2.0 * np.log(df + variance)
            total -= (m / 2.0 + eta - 1.0 if eta > 0.0 else 0.5) * np.log(variance)
            if eta > 0.0 and eta != 1.0:
                total += 2.0 * (eta - 1.0) * np.log(root[i, i])
    return total


@routine()
def _slice(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    first: int,
    second: int,
    strata: Strata,
    passes: int,
) -> None:
    """Step along every direction of one or two covariances. The whole is reversible."""
    m = totals.sizes[first]
    steps, backwards = passes * m * m * (1 if first == second else 2), uniform(rng) < 0.5
    column, likelihood = vector_of_zeros(m), _log_likelihood(roots, first, second, strata)
    for count in range(steps):
        step = steps - 1 - count if backwards else count
        entry = step if first == second else step // 2
        which, i, j = second if step % 2 else first, entry // m % m, entry % m
        diagonal = totals.half_t[which, 0] > 0.0 and totals.half_t[which, 1] == 0.0
        if j > i or (diagonal and j < i):
            continue
        for k in range(m):
            column[k] = roots[which, k, j]
        least = likelihood + _log_prior(totals, roots, which) + np.log(uniform(rng))
        low = -WIDTH * uniform(rng)
        high = low + WIDTH
        for shrinks in range(MOST_SHRINKS + 1):
            t = low + (high - low) * uniform(rng) if shrinks < MOST_SHRINKS else 0.0
            scale, shear = (np.exp(t), 0.0) if i == j else (1.0, t)
            for k in range(m):
                roots[which, k, j] = scale * column[k] + shear * roots[which, k, i]
            jacobian = 2.0 * t * (1 if diagonal else m - j) * (i == j)
            likelihood = _log_likelihood(roots, first, second, strata)
            if likelihood + _log_prior(totals, roots, which) + jacobian > least:
                break
            low, high = (t, high) if t < 0.0 else (low, t)


@routine(optional=True)
def slice_given_scatter(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    covariance: int,
    scatter_root: Floats,
    count: float,
) -> None:
    """Redraw a covariance from its own levels or errors."""
    strata = _empty_strata(1, len(scatter_root), 0, 0)
    strata.counts[0], strata.weights[0, 0] = count, 1.0
    add_outer(scatter_root, scatter_root, strata.scatters[0])
    _slice(rng, totals, roots, covariance, covariance, strata, 1)


@routine(optional=True)
def slice_given_rows(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    covariance: int,
    loose: LooseRows,
    state: Floats,
    scatter: Floats,
    n_rows: float,
) -> None:
    """Redraw a group's covariance from what its rows observe, with their own errors integrated out.

    Each kind of loose row is a stratum. The last stratum is the other rows, which are what the
    loose ones leave of `scatter` and `n_rows`.
    """
    d, first, count, has_gaps = len(state), 0, 0, False
    for kind in range(len(loose.groups)):
        first += loose.groups[kind] < covariance
        count += loose.groups[kind] == covariance
        has_gaps |= dot(loose.views[kind], d - 1, loose.views[kind], d - 1) == 0.0
    strata = _empty_strata(
        count + 1, d, (count + 1) * (len(loose.known) > 0), (count + 1) * has_gaps
    )
    counts, scatters, weights, known, views = strata
    store(scatter, scatters, count)
    counts[count], weights[count, 0], error = n_rows, 1.0, vector_of_zeros(d)
    for row in range(len(loose.kinds)):
        kind = loose.kinds[row] - first
        if 0 <= kind < count:
            counts[kind], counts[count] = counts[kind] + 1.0, counts[count] - 1.0
            for i in range(d):
                fitted = gather(loose.design, np.uintp(row), state, np.uintp(i))
                error[i] = loose.responses[i, row] - fitted
            for i in range(d):
                for j in range(d):
                    scatters[kind, i, j] += error[i] * error[j]
                    scatters[count, i, j] -= error[i] * error[j]
    if counts[count] == 0.0:
        store(matrix_of_zeros(d, d), scatters, count)
    for kind in range(count):
        weights[kind, 0] = 1.0
        if len(known):
            add_outer(loose.known[first + kind], loose.known[first + kind], known[kind])
        if has_gaps:
            view = corner(loose.views, first + kind, d, d)
            store(view, views, kind)
            store(product(product(view, scatters[kind]), transpose(view)), scatters, kind)
    for i in range(d * has_gaps):
        views[count, i, i] = 1.0
    _slice(rng, totals, roots, covariance, covariance, strata, 1)


@routine(optional=True)
def redraw_without_levels(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    spectrum: Spectrum,
    state: Floats,
    scatter: Floats,
    n_rows: float,
) -> None:
    """Redraw a related batch's covariance and the residual's, with its levels integrated out.

    Each coefficient's estimate is then a stratum. The slice sampler runs on a few bins of them,
    and its result is accepted by the exact likelihood (Christen and Fox, 2005).
    """
    batch, first = spectrum.covariance, spectrum.first_coefficient
    pulls, weights, bins = spectrum.pulls, spectrum.weights, spectrum.bins
    d, n, residual = len(state), len(weights), len(roots) - 1
    exact, binned = _empty_strata(n + 1, d, 0, 0), _empty_strata(bins[n] + 1, d, 0, 0)
    counts, scatters, shares, _, _ = exact
    counts[n], shares[n, 1] = n_rows - n, 1.0
    store(scatter, scatters, n)
    error, estimate = vector_of_zeros(d), vector_of_zeros(d)
    for s in range(n):
        counts[s], shares[s, 0], shares[s, 1], norm = 1.0, weights[s], 1.0, weights[s] ** 0.5
        for i in range(d):
            error[i] = -gather(pulls, np.uintp(s), state, np.uintp(i)) / norm
            estimate[i] = error[i] + norm * state[i, first + s]
        for i in range(d):
            for j in range(d):
                scatters[s, i, j] = estimate[i] * estimate[j]
                scatters[n, i, j] -= error[i] * error[j]
    if counts[n] == 0.0:
        store(matrix_of_zeros(d, d), scatters, n)
    for s in range(n + 1):
        own = bins[s]
        binned.counts[own] += counts[s]
        binned.weights[own, 0] += (shares[s, 0] - binned.weights[own, 0]) / max(
            binned.counts[own], 1.0
        )
        binned.weights[own, 1] = 1.0
        for i in range(d):
            for j in range(d):
                binned.scatters[own, i, j] += scatters[s, i, j]
    former, gain = (corner(roots, batch, d, d), corner(roots, residual, d, d)), 0.0
    for after in range(2):
        if after:
            _slice(rng, totals, roots, batch, residual, binned, PASSES_ON_BINS)
        excess = _log_likelihood(roots, batch, residual, exact)
        gain = excess - _log_likelihood(roots, batch, residual, binned) - gain
    if not np.log(uniform(rng)) < gain:
        store(former[0], roots, batch)
        store(former[1], roots, residual)
