"""p(θ | y), and walkers that are tuned to it."""

from collections.abc import Callable, Sequence

import numpy as np

from mmanova_ppl.marginal.guards import each_that_works
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.mode import Density, peak_of, spread_at
from mmanova_ppl.marginal.parameters import Parameters
from mmanova_ppl.marginal.proposal import Proposal
from mmanova_ppl.marginal.surrogate import best_surrogate, cubic_terms
from mmanova_ppl.marginal.walkers import WALKERS, Walkers
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

# A surrogate guides past this cost of the likelihood, in nanoseconds, up to this many parameters.
GUIDED_COST, MOST_GUIDED = 80_000.0, 24
# With this deviation of its error in the log, it is too poor to use.
POOR_FIT = 0.8
MOST_GUIDED_STEPS = 60
MOST_TUNING_STEPS, MOST_TUNING_COST = 2000, 6e10
MOST_RECENTRINGS = 4


def density_of(parameters: Parameters, likelihood: Callable[[Sequence[Floats]], Floats]) -> Density:
    """The prior times some likelihood, in logs, as a function of θ."""

    def density(thetas: Floats) -> Floats:
        point, logs = parameters.at(thetas), np.full(len(thetas), -np.inf)

        def fill(chosen: slice) -> None:
            logs[chosen] = likelihood([each[chosen] for each in point.omegas])

        each_that_works(fill, slice(0, len(thetas)))
        return np.where(np.isfinite(logs), logs + point.log_prior, -np.inf)

    return density


def may_be_guided(n_parameters: int, cost: float) -> bool:
    return cost > GUIDED_COST and 0 < n_parameters <= MOST_GUIDED


def _no_data(omegas: Sequence[Floats]) -> Floats:
    return np.zeros(1)


class Posterior:
    """The posterior of θ, or without data its prior.

    Attributes:
        parameters: Coordinates that are centred on its peak.
        exact: Its log density in those, less a constant.
        walkers: Tuned to that, or to a surrogate of it.
        misfit: The deviation of the exact log density from the walkers'. Zero if they follow it.
    """

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator, with_data: bool = True):
        self.likelihood, self.misfit = likelihood, 0.0
        data = likelihood if with_data else _no_data
        parameters = Parameters(likelihood, likelihood.guesses)
        centre: Floats = np.zeros(parameters.size)
        for _ in range(MOST_RECENTRINGS):
            peak = peak_of(density_of(parameters, data), centre, 0.3)
            guesses = [each[0] for each in parameters.at(peak.point[None]).omegas]
            parameters, centre = Parameters(likelihood, guesses), peak.point.copy()
            for place in parameters.places:
                centre[place] = 0
            # A search that went far may have met the edge of its coordinates.
            if np.abs(peak.point).max(initial=0) < 4:
                break
        self.parameters, self.exact = parameters, density_of(parameters, data)
        if not np.isfinite(self.exact(centre[None])[0]):
            raise MmanovaError(
                "The marginal engine found no covariances at which the posterior is finite. Look "
                "for responses that are nearly collinear, or give every batch a proper prior."
            )
        proposal = Proposal.about(centre, spread_at(self.exact, centre))
        size = sum(each.form.n_parameters for each in likelihood.covariances)
        cost = likelihood.cost if with_data else 1.0
        if not (may_be_guided(size, cost) and self._guide(proposal, rng)):
            self.walkers = Walkers(self.exact, proposal, parameters.groups, rng)
            self.walkers.tune(
                int(np.clip(MOST_TUNING_COST / WALKERS / cost, 20, MOST_TUNING_STEPS))
            )

    def _guide(self, proposal: Proposal, rng: np.random.Generator) -> bool:
        """Fit a surrogate to proposals, and again to better ones. False if it fits too poorly."""
        design, parameters = self.likelihood.model.design, self.parameters
        terms = cubic_terms([each.form.n_parameters for each in parameters.covariances])
        first = 3 * int((terms[:, 0] == 0).sum()) + 64
        thetas, logs = np.zeros((0, parameters.size)), np.zeros(0)
        for count in (first, max(5 * len(terms) // 2 - first, 200)):
            fresh, proposed = proposal.thetas(proposal.draw(count, rng))
            point = parameters.at(fresh)
            values = self.likelihood(point.omegas)
            weights = values + point.log_prior - proposed
            kept = np.isfinite(weights)
            thetas, logs = np.vstack([thetas, fresh[kept]]), np.r_[logs, values[kept]]
            omegas, share = parameters.at(thetas).omegas, 1 - design.residual.df / len(design.rows)
            try:
                surrogate = best_surrogate(parameters, share, omegas, logs)
            except np.linalg.LinAlgError:
                return False
            self.walkers = Walkers(
                density_of(parameters, surrogate), proposal, parameters.groups, rng
            )
            self.walkers.tune(MOST_GUIDED_STEPS)
            proposal = self.walkers.proposal
        # The error matters where the posterior is. Capped, no one weight decides.
        weights = np.exp((weights[kept] - np.quantile(weights[kept], 0.97)).clip(max=0))
        misfit = float(np.sqrt(np.cov(surrogate.errors[-len(weights) :], aweights=weights, ddof=0)))
        self.misfit = max(misfit, 1e-9) if misfit < POOR_FIT else 0.0
        return misfit < POOR_FIT
