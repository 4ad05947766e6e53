"""The priors together. Interweaving and slice sampling ask here, and know no family."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import matrix_of_zeros
from mmanova_ppl.gibbs.compiled.half_t import add_half_t, log_half_t
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.phantoms import add_phantom_levels, log_wisharts
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import Covariances, RootDensity
from mmanova_ppl.support.arrays import Floats


@routine()
def log_prior(covariances: Covariances, roots: Stack, covariance: int) -> float:
    """The log density of every prior that depends on one Σ: its own, and coarser blocks'."""
    return log_wisharts(covariances, roots, covariance) + log_half_t(covariances, roots, covariance)


@routine()
def add_priors(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    block: int,
    density: RootDensity,
    scatter: Floats,
) -> float:
    """Draw what makes those priors normal in a block's root, and fill in their terms of `density`.

    If the block has a conjugate draw, which counts phantoms as levels, it adds them to `scatter`
    and returns their number.
    """
    if covariances.is_conjugate[block]:
        return add_phantom_levels(rng, covariances, roots, block, density, scatter)
    unused = matrix_of_zeros(len(scatter), len(scatter))
    add_phantom_levels(rng, covariances, roots, block, density, unused)
    add_half_t(rng, covariances, roots, block, density)
    return 0.0
