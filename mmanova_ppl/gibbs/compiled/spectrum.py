"""Redraw a related block's Σ and the residual's together, with the block's levels integrated out.

With about one row a level, the levels pin down both covariances, which the data can hardly tell
apart. But after `layout.related.Rotation` the columns z_j of Z are orthogonal, with the squared
lengths λ_j. So with r = y less every other term, the points z_jᵀ r / √λ_j are independent
N(0, λ_j Σ + Σ_ε), and the rest of r is N(0, Σ_ε).
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import copy_of, matrix_of_zeros, store, vector_of_zeros
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.slicing import slice_sample
from mmanova_ppl.gibbs.compiled.sparse import row_dot
from mmanova_ppl.gibbs.compiled.strata import empty_strata, log_likelihood
from mmanova_ppl.gibbs.compiled.tables import Spectrum, State, Strata, Tables
from mmanova_ppl.support.variates import uniform

PASSES = 3


@routine()
def _exact_strata(spectrum: Spectrum, state: State) -> Strata:
    """A stratum for each λ_j, and a last one for the rest. The model has one residual group."""
    augmented, eigenvalues, gradients = state.augmented, spectrum.eigenvalues, spectrum.gradients
    d, rest = len(augmented), len(eigenvalues)
    strata = empty_strata(rest + 1, d, False, False)
    counts, scatters = strata.counts, strata.scatters
    counts[rest], strata.second_weights[rest] = state.errors.n_rows[0] - rest, 1.0
    store(state.errors.scatters[0], scatters, rest)
    error, point = vector_of_zeros(d), vector_of_zeros(d)
    for s in range(rest):
        counts[s], strata.first_weights[s], strata.second_weights[s] = 1.0, eigenvalues[s], 1.0
        length = eigenvalues[s] ** 0.5
        for i in range(d):
            error[i] = -row_dot(gradients, np.uintp(s), augmented, np.uintp(i)) / length
            point[i] = error[i] + length * augmented[i, spectrum.first_coefficient + s]
        for i in range(d):
            for j in range(d):
                scatters[s, i, j] = point[i] * point[j]
                scatters[rest, i, j] -= error[i] * error[j]
    if counts[rest] == 0.0:
        # What is left is rounding.
        store(matrix_of_zeros(d, d), scatters, rest)
    return strata


@routine()
def _binned(spectrum: Spectrum, exact: Strata) -> Strata:
    """The same points, with each λ replaced by the mean of its bin."""
    d, bins = exact.scatters.shape[1], spectrum.bins
    binned = empty_strata(spectrum.n_bins + 1, d, False, False)
    counts, means = binned.counts, binned.first_weights
    for s in range(len(exact.counts)):
        own = bins[s] if s < len(bins) else spectrum.n_bins
        counts[own] += exact.counts[s]
        means[own] += (exact.first_weights[s] - means[own]) / max(counts[own], 1.0)
        binned.second_weights[own] = 1.0
        for i in range(d):
            for j in range(d):
                binned.scatters[own, i, j] += exact.scatters[s, i, j]
    return binned


@routine(optional=True)
def redraw_without_levels(rng: np.random.Generator, tables: Tables, state: State) -> None:
    """Slice sample on the few bins, and accept by the exact likelihood (Christen and Fox, 2005)."""
    roots, d = state.roots, len(state.augmented)
    block, residual = tables.spectrum.block, len(roots) - 1
    exact = _exact_strata(tables.spectrum, state)
    binned = _binned(tables.spectrum, exact)
    block_root, residual_root = copy_of(roots, block, d, d), copy_of(roots, residual, d, d)
    before = log_likelihood(roots, block, residual, exact)
    before -= log_likelihood(roots, block, residual, binned)
    slice_sample(rng, tables.covariances, roots, block, residual, binned, PASSES)
    after = log_likelihood(roots, block, residual, exact)
    after -= log_likelihood(roots, block, residual, binned)
    if not np.log(uniform(rng)) < after - before:
        store(block_root, roots, block)
        store(residual_root, roots, residual)
