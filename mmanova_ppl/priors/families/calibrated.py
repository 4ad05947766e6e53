"""An inverse-Wishart whose scale is set from the data."""

import numpy as np
from scipy.special import digamma

from mmanova_ppl.priors.families.inverse_wishart import InverseWishart
from mmanova_ppl.priors.prior import Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.notes import routine

# With few levels, κ is d less this. At 1, each variance has its classical df.
SHORTFALL = 1.25
# The floor under the eigenvalues at d = 3 and few levels, in typical levels.
FLOOR = 1.5
# Each response is measured in its own spread at 1, and in its noise at 0.
OWN_SCALE = 1 / 3


def floored_prior(scatter: Floats, noise: Floats, df: int) -> InverseWishart:
    """Raise κ, which stops traces being overstated, and lift the small eigenvalues of B_b.

    Raising κ alone would understate determinants. Ψ makes up for that where it adds least to
    the trace, and has nothing to lift once there are many levels.

    Args:
        scatter: B_b, on `df` degrees of freedom.
        noise: The covariance that errors give to one estimated level.
    """
    dimension = len(scatter)
    if dimension == 1:
        return InverseWishart(scale=np.zeros((1, 1)))
    # One level of noise keeps the matrix regular when levels are too few.
    padded = scatter + noise
    units = np.sqrt(np.diag(padded) ** OWN_SCALE * np.diag(noise) ** (1 - OWN_SCALE))
    values, vectors = np.linalg.eigh(padded / units / units[:, None])
    rank = min(df, dimension)
    # The mean log of a Wishart's nonzero eigenvalues, for an identity covariance.
    expected = np.log(2) + digamma((max(df, dimension) - np.arange(rank)) / 2).mean()
    typical = np.exp(np.log(values[-rank:]).mean() - expected)
    # One while levels are few. Past that, a full κ would outlast the floor that offsets it.
    scarcity = min(1, (dimension + 1) / df)
    floor = FLOOR * (dimension + 1.5) / 4.5 * typical / scarcity**0.75
    lift = units[:, None] * vectors * np.sqrt(np.maximum(floor - values, 0))
    kappa = (dimension - min(SHORTFALL, df)) * (1 + scarcity**2) / 2
    return InverseWishart(scale=noise + lift @ lift.T, df=kappa, automatic=df < dimension)


class Calibrated(Prior):
    """The prior of `priors="calibrated"`: `floored_prior` of the batch's own B_b."""

    name = "calibrated"
    sites = ("batch",)

    def resolve(self, site: Site) -> Prior:
        estimates = site.estimates()
        return floored_prior(estimates.T @ estimates, site.noise, site.df)

    def note(self, resolved: Prior, site: Site) -> str:
        return routine("The calibrated prior of {} takes its scale from these data.")
