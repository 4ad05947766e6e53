"""The likelihood of one or two covariances, from sets of points that are summed up by scatters."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    cholesky,
    dot,
    matrix_of_zeros,
    product,
    stack_of_zeros,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import Strata
from mmanova_ppl.support.arrays import Floats

# Logs are slow, so this many pivots are multiplied first. Many more could overflow.
PIVOTS_A_LOG = 8


@routine()
def empty_strata(count: int, m: int, has_known: bool, has_gaps: bool) -> Strata:
    return Strata(
        counts=vector_of_zeros(count),
        scatters=stack_of_zeros(count, m, m),
        first_weights=vector_of_zeros(count),
        second_weights=vector_of_zeros(count),
        known=stack_of_zeros(count * has_known, m, m),
        observed_bases=stack_of_zeros(count * has_gaps, m, m),
    )


@routine()
def _restrict(covariance: Floats, basis: Floats) -> None:
    """Overwrite the lower triangle of C with that of B C Bᵀ. A zero row of B gets variance one."""
    m = len(covariance)
    for i in range(m):
        for j in range(i):
            covariance[j, i] = covariance[i, j]
    half = product(basis, covariance)
    for i in range(m):
        for j in range(i + 1):
            covariance[i, j] = dot(half, i, basis, j)
        covariance[i, i] += dot(basis, i, basis, i) == 0.0


@routine()
def log_likelihood(roots: Stack, first: int, second: int, strata: Strata) -> float:
    """Σ_s -(n_s log |C_s| + tr(C_s⁻¹ S_s))/2, where C_s = a_s Σ_first + b_s Σ_second + V_s."""
    counts, scatters, known = strata.counts, strata.scatters, strata.known
    m, total = scatters.shape[1], 0.0
    first_sigma, second_sigma = matrix_of_zeros(m, m), matrix_of_zeros(m, m)
    for i in range(m):
        for j in range(i + 1):
            for k in range(j + 1):
                first_sigma[i, j] += roots[first, i, k] * roots[first, j, k]
                second_sigma[i, j] += roots[second, i, k] * roots[second, j, k]
    root, inverse_row = matrix_of_zeros(m, m), vector_of_zeros(m)
    for s in range(len(counts)):
        a, b = strata.first_weights[s], strata.second_weights[s]
        for i in range(m):
            for j in range(i + 1):
                root[i, j] = a * first_sigma[i, j] + b * second_sigma[i, j]
                root[i, j] += known[s, i, j] if len(known) else 0.0
        if len(strata.observed_bases):
            _restrict(root, strata.observed_bases[s])
        cholesky(root, 0, m)
        pivots = 1.0
        for row in range(m):
            # The trace is a sum over the rows of the root's inverse, each by back substitution.
            for back in range(row + 1):
                i, value = row - back, 1.0 * (back == 0)
                for j in range(i + 1, row + 1):
                    value -= inverse_row[j] * root[j, i]
                inverse_row[i] = value / root[i, i]
            for i in range(row + 1):
                for j in range(row + 1):
                    total -= 0.5 * inverse_row[i] * scatters[s, i, j] * inverse_row[j]
            pivots *= root[row, row]
            if (row + 1) % PIVOTS_A_LOG == 0 or row == m - 1:
                total, pivots = total - counts[s] * np.log(pivots), 1.0
    return total
