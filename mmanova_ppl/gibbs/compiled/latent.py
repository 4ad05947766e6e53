"""Rows that lack a response or have known errors.

Such a row has y - Xβ = e + f, with e ~ N(0, Σ_ε) and f ~ N(0, V), and only B (e + f) is seen, where
the orthonormal rows of B span the responses that it has.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    cholesky,
    copy_of,
    dot,
    matrix_of_zeros,
    product,
    solve_lower,
    store,
    transpose,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.slicing import slice_sample
from mmanova_ppl.gibbs.compiled.sparse import add_row, row_dot
from mmanova_ppl.gibbs.compiled.strata import empty_strata
from mmanova_ppl.gibbs.compiled.tables import LatentRows, State, Tables
from mmanova_ppl.support.variates import normal


@routine(optional=True)
def set_latent_precisions(latent: LatentRows, state: State) -> None:
    """Bring up to date each kind's Λ = Bᵀ (B (Σ_ε + V) Bᵀ)⁻¹ B."""
    d = len(state.augmented)
    for kind in range(len(latent.covariance)):
        basis, covariance = copy_of(latent.observed_bases, kind, d, d), matrix_of_zeros(d, d)
        root = product(basis, copy_of(state.roots, latent.covariance[kind], d, d))
        add_outer(root, root, covariance)
        if len(latent.known_roots):
            root = product(basis, copy_of(latent.known_roots, kind, d, d))
            add_outer(root, root, covariance)
        # B is padded with rows of zeros, which get variance one.
        for i in range(d):
            covariance[i, i] += dot(basis, i, basis, i) == 0.0
        cholesky(covariance, 0, d)
        half = solve_lower(covariance, basis, False)
        store(product(transpose(half), half), state.precisions, latent.first_component + kind)


@routine(optional=True)
def draw_latent_errors(rng: np.random.Generator, latent: LatentRows, state: State) -> None:
    """Draw each row's e and its missing values, given what it observes.

    Write e = F u and f = W w, where F and W are roots and u and w standard normal. They are drawn
    from that prior, and then conditioned by kriging: u gains Fᵀ Λ (y - Xβ - e - f), and w gains
    Wᵀ times the same. In the errors' scatter, e then takes the place of y - Xβ.
    """
    design, responses, right_hand_sides = latent.design, latent.responses, latent.right_hand_sides
    kinds, covariances, known = latent.kind, latent.covariance, latent.known_roots
    augmented, roots, precisions = state.augmented, state.roots, state.precisions
    imputed, scatters = state.imputed, state.errors.scatters
    d, n_blocks, first_component = (
        len(augmented),
        len(roots) - len(scatters),
        latent.first_component,
    )
    residual, u, w = vector_of_zeros(d), vector_of_zeros(d), vector_of_zeros(d)
    e, e_plus_f = vector_of_zeros(d), vector_of_zeros(d)
    length_of_w = d if len(known) else 0
    for row in range(len(kinds)):
        kind = kinds[row]
        covariance = covariances[kind]
        for i in range(d):
            residual[i] = responses[i, row] - row_dot(design, np.uintp(row), augmented, np.uintp(i))
            u[i] = normal(rng)
            w[i] = normal(rng) if len(known) else 0.0
        for is_conditioned in range(2):
            for i in range(d):
                e[i] = 0.0
                for j in range(i + 1):
                    e[i] += roots[covariance, i, j] * u[j]
                e_plus_f[i] = e[i]
                for j in range(length_of_w):
                    e_plus_f[i] += known[kind, i, j] * w[j]
            if is_conditioned:
                break
            for i in range(d):
                weight = 0.0
                for j in range(d):
                    weight += precisions[first_component + kind, i, j] * (residual[j] - e_plus_f[j])
                for j in range(d):
                    u[j] += roots[covariance, i, j] * weight
                for j in range(length_of_w):
                    w[j] += known[kind, i, j] * weight
        for i in range(d):
            for j in range(d):
                scatters[covariance - n_blocks, i, j] += e[i] * e[j] - residual[i] * residual[j]
            value = responses[i, row] - residual[i] + e_plus_f[i]
            add_row(
                right_hand_sides, np.uintp(row), augmented, np.uintp(i), value - imputed[i, row]
            )
            imputed[i, row] = value


@routine(optional=True)
def slice_given_observed(
    rng: np.random.Generator, tables: Tables, state: State, group: int
) -> None:
    """Redraw a group's Σ_ε from what its rows observe, with each latent e integrated out.

    Each of its kinds is a stratum. The last stratum is its other rows, which are what the latent
    ones leave of the group's scatter.
    """
    latent, errors, augmented = tables.latent, state.errors, state.augmented
    d, covariance = len(augmented), len(state.roots) - len(errors.scatters) + group
    bases, known_roots = latent.observed_bases, latent.known_roots
    first_kind, n_kinds, has_gaps = 0, 0, False
    for kind in range(len(latent.covariance)):
        first_kind += latent.covariance[kind] < covariance
        n_kinds += latent.covariance[kind] == covariance
        has_gaps |= dot(bases[kind], d - 1, bases[kind], d - 1) == 0.0
    strata, others = empty_strata(n_kinds + 1, d, len(known_roots) > 0, has_gaps), n_kinds
    counts, scatters, residual = strata.counts, strata.scatters, vector_of_zeros(d)
    counts[others], strata.first_weights[others] = errors.n_rows[group], 1.0
    store(errors.scatters[group], scatters, others)
    for row in range(len(latent.kind)):
        stratum = latent.kind[row] - first_kind
        if 0 <= stratum < n_kinds:
            counts[stratum], counts[others] = counts[stratum] + 1.0, counts[others] - 1.0
            for i in range(d):
                fitted = row_dot(latent.design, np.uintp(row), augmented, np.uintp(i))
                residual[i] = latent.responses[i, row] - fitted
            for i in range(d):
                for j in range(d):
                    scatters[stratum, i, j] += residual[i] * residual[j]
                    scatters[others, i, j] -= residual[i] * residual[j]
    if counts[others] == 0.0:
        # What is left is rounding.
        store(matrix_of_zeros(d, d), scatters, others)
    for stratum in range(n_kinds):
        kind, strata.first_weights[stratum] = first_kind + stratum, 1.0
        if len(known_roots):
            add_outer(known_roots[kind], known_roots[kind], strata.known[stratum])
        if has_gaps:
            basis = bases[kind]
            store(basis, strata.observed_bases, stratum)
            store(product(product(basis, scatters[stratum]), transpose(basis)), scatters, stratum)
    if has_gaps:
        for i in range(d):
            strata.observed_bases[others, i, i] = 1.0
    slice_sample(rng, tables.covariances, state.roots, covariance, covariance, strata, 1)
