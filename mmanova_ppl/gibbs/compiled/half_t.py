"""Half-t deviations, with LKJ correlations or none.

With v_i each variance over the square of its scale, and ν degrees of freedom, the density of Σ is

    Π (ν + v_i)^(-(ν + 1)/2) v_i^(-1/2)                          if Σ is diagonal,
    Π (ν + v_i)^(-(ν + 1)/2) v_i^(-(m/2 + η - 1)) |Σ|^(η - 1)    otherwise.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import Covariances, RootDensity
from mmanova_ppl.support.variates import chi_square


@routine(allocates=False)
def _scaled_variance(scalings: Stack, roots: Stack, covariance: int, i: int) -> float:
    """v_i, the squared length of row i of S F. Both are lower triangular."""
    variance = 0.0
    for j in range(i + 1):
        entry = 0.0
        for k in range(j, i + 1):
            entry += scalings[covariance, i, k] * roots[covariance, k, j]
        variance += entry * entry
    return variance


@routine(allocates=False)
def log_half_t(covariances: Covariances, roots: Stack, covariance: int) -> float:
    """The log of that density, or zero for a covariance with another prior."""
    priors, m, log_density = covariances.half_ts, covariances.orders[covariance], 0.0
    if not priors.applies[covariance]:
        return log_density
    df, eta = priors.df[covariance], priors.eta[covariance]
    is_diagonal = covariances.is_diagonal[covariance]
    for i in range(m):
        variance = _scaled_variance(priors.scalings, roots, covariance, i)
        log_density -= (df + 1.0) / 2.0 * np.log(df + variance)
        log_density -= (0.5 if is_diagonal else m / 2.0 + eta - 1.0) * np.log(variance)
        if not is_diagonal and eta != 1.0:
            log_density += 2.0 * (eta - 1.0) * np.log(roots[covariance, i, i])
    return log_density


@routine(optional=True)
def add_half_t(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    block: int,
    density: RootDensity,
) -> None:
    """Give a block's root F a normal prior, by drawing the rates of a mixture.

    (a + v)^(-n/2) is a mixture of exp(-λ v/2), in which λ given v is χ²_n / (a + v). So F gets
    the term P = Sᵀ diag(λ) S, T = I.
    """
    priors, m = covariances.half_ts, covariances.orders[block]
    df, eta, term = priors.df[block], priors.eta[block], density.first_prior + block
    scaling = priors.scalings[block]
    for row in range(m):
        variance = _scaled_variance(priors.scalings, roots, block, row)
        rate = chi_square(rng, df + 1.0) / (df + variance)
        # In a diagonal Σ, the Jacobian of v = f² cancels the power of v.
        if not covariances.is_diagonal[block]:
            rate += chi_square(rng, m + 2.0 * eta - 2.0) / variance
        density.scatters[term, row, row] = 1.0
        for i in range(m):
            for j in range(m):
                density.precisions[term, i, j] += rate * scaling[row, i] * scaling[row, j]
