"""Priors that are asked for by name."""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.priors import InverseWishart
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True)
class Tuning:
    """The constants of the calibrated prior, as chosen by `validation.prior_search`.

    Attributes:
        shortfall: With few levels, κ is d less this. At 1, each variance has its classical df.
        floor: The floor under the eigenvalues at d = 3 and few levels, in typical levels.
        own_scale: Each response is measured in its own spread at 1, and in its noise at 0.
    """

    shortfall: float = 1.25
    floor: float = 1.5
    own_scale: float = 1 / 3


SHIPPED = Tuning()


def floored_prior(scatter: Floats, noise: Floats, df: int, tuning: Tuning) -> InverseWishart:
    """Raise κ, which stops traces being overstated, and lift the small eigenvalues of B_b.

    Raising κ alone would understate determinants. Ψ makes up for that where it adds least to
    the trace, and has nothing to lift once there are many levels.

    Args:
        scatter: B_b, on `df` degrees of freedom.
        noise: The covariance that errors give to one estimated level.
    """
    size = len(scatter)
    if size == 1:
        return InverseWishart(scale=np.zeros((1, 1)))
    # One level of noise keeps the matrix regular when levels are too few.
    padded = scatter + noise
    units = np.sqrt(np.diag(padded) ** tuning.own_scale * np.diag(noise) ** (1 - tuning.own_scale))
    values, vectors = np.linalg.eigh(padded / units / units[:, None])
    rank = min(df, size)
    # The mean log of a Wishart's nonzero eigenvalues, for an identity covariance.
    expected = np.log(2) + digamma((max(df, size) - np.arange(rank)) / 2).mean()
    typical = np.exp(np.log(values[-rank:]).mean() - expected)
    # One while levels are few. Past that, a full κ would outlast the floor that offsets it.
    scarcity = min(1, (size + 1) / df)
    floor = tuning.floor * (size + 1.5) / 4.5 * typical / scarcity**0.75
    lift = units[:, None] * vectors * np.sqrt(np.maximum(floor - values, 0))
    kappa = (size - min(tuning.shortfall, df)) * (1 + scarcity**2) / 2
    return InverseWishart(scale=noise + lift @ lift.T, df=kappa, automatic=df < size)


def calibrated(
    design: Design, term: Term, estimate_scatter: Floats, tuning: Tuning = SHIPPED
) -> InverseWishart:
    """The prior of `priors="calibrated"` for one batch, from its B_b."""
    noise = design.noise / term.replication
    return floored_prior(estimate_scatter, noise, term.free_df, tuning)
