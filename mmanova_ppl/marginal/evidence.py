"""p(y) = ∫ p(y | θ) p(θ) dθ, as the mean weight of independent proposals.

The priors' densities lack their constants, and those of inverse-Wisharts are restricted jointly. So
the prior's own integral is estimated in the same way, and divides the other.
"""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.mode import Density
from mmanova_ppl.marginal.posterior import Posterior
from mmanova_ppl.marginal.proposal import Proposal

AT_A_TIME = 2048
# It stops at this standard error of the log, or at this many proposals or this cost in nanoseconds.
WANTED_ERROR, MOST_PROPOSALS, MOST_COST = 0.005, 200_000, 3e10
# With fewer effective weights than this, their standard error is itself unsure.
LEAST_EFFECTIVE = 200


@dataclass(frozen=True)
class Integral:
    """Its log, that log's Monte Carlo error, and whether enough weights bear on both."""

    log: float
    error: float
    is_reliable: bool


def _integral(
    density: Density, proposal: Proposal, cost: float, rng: np.random.Generator
) -> Integral:
    logs = np.zeros(0)
    while True:
        thetas, proposed = proposal.thetas(proposal.draw(AT_A_TIME, rng))
        logs = np.r_[logs, density(thetas) - proposed]
        weights = np.exp(logs - logs.max())
        error = float(weights.std() / weights.mean() / np.sqrt(len(logs)))
        if error < WANTED_ERROR or len(logs) >= min(MOST_PROPOSALS, MOST_COST / cost):
            effective = weights.sum() ** 2 / (weights @ weights)
            return Integral(
                float(logs.max() + np.log(weights.mean())), error, effective > LEAST_EFFECTIVE
            )


def log_evidence(likelihood: Likelihood, rng: np.random.Generator) -> Integral:
    """For proper priors on the covariances. Flat coefficients have the density one."""
    integrals = []
    for with_data in (True, False):
        own = Posterior(likelihood, rng, with_data=with_data)
        cost = likelihood.cost if with_data else 1.0
        found = _integral(own.exact, own.walkers.proposal, cost, rng)
        integrals.append(
            Integral(found.log + own.parameters.log_volume, found.error, found.is_reliable)
        )
    joint, prior = integrals
    error = float(np.hypot(joint.error, prior.error))
    return Integral(joint.log - prior.log, error, joint.is_reliable and prior.is_reliable)
