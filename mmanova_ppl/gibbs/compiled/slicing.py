"""Slice sampling (Neal, 2003) of covariances, for any `log_prior` and the likelihood of `Strata`.

A step multiplies column j of a lower root by e^t, or adds t times a later column to it. Those steps
follow the root's own shape, so one width serves any scale and any correlation. The first has the
Jacobian e^(2t (m - j)) in Σ, or e^(2t) if Σ is diagonal. The second has none.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import add_outer, vector_of_zeros
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.priors import log_prior
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.strata import empty_strata, log_likelihood
from mmanova_ppl.gibbs.compiled.tables import Covariances, Strata
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import uniform

WIDTH = 4.0
MOST_SHRINKS = 60


@routine()
def slice_sample(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    first: int,
    second: int,
    strata: Strata,
    passes: int,
) -> None:
    """Step along each free entry of two covariances by turns, or of one that is given twice.

    It goes forwards or backwards at random. That makes the whole reversible, and so fit to be the
    proposal of a Metropolis step.
    """
    m, n_covariances = covariances.orders[first], 1 if first == second else 2
    n_steps, backwards = passes * m * m * n_covariances, uniform(rng) < 0.5
    column, likelihood = vector_of_zeros(m), log_likelihood(roots, first, second, strata)
    for count in range(n_steps):
        step = n_steps - 1 - count if backwards else count
        covariance, entry = second if step % 2 else first, step // n_covariances
        i, j, is_diagonal = entry // m % m, entry % m, covariances.is_diagonal[covariance]
        if j > i or (is_diagonal and j < i):
            continue
        for k in range(m):
            column[k] = roots[covariance, k, j]
        height = likelihood + log_prior(covariances, roots, covariance) + np.log(uniform(rng))
        low = -WIDTH * uniform(rng)
        high = low + WIDTH
        for shrinks in range(MOST_SHRINKS + 1):
            t = low + (high - low) * uniform(rng) if shrinks < MOST_SHRINKS else 0.0
            scale, shear = (np.exp(t), 0.0) if i == j else (1.0, t)
            for k in range(m):
                roots[covariance, k, j] = scale * column[k] + shear * roots[covariance, k, i]
            log_jacobian = 2.0 * t * (1 if is_diagonal else m - j) if i == j else 0.0
            likelihood = log_likelihood(roots, first, second, strata)
            if likelihood + log_prior(covariances, roots, covariance) + log_jacobian > height:
                break
            low, high = (t, high) if t < 0.0 else (low, t)


@routine(optional=True)
def slice_given_scatter(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    covariance: int,
    scatter_root: Floats,
    count: float,
) -> None:
    """Redraw a covariance from `count` of its own levels or errors."""
    strata = empty_strata(1, len(scatter_root), False, False)
    strata.counts[0], strata.first_weights[0] = count, 1.0
    add_outer(scatter_root, scatter_root, strata.scatters[0])
    slice_sample(rng, covariances, roots, covariance, covariance, strata, 1)
