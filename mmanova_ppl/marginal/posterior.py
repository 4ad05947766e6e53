"""p(θ | y), and walkers that are tuned to it."""

from collections.abc import Callable, Sequence

import numpy as np

from mmanova_ppl.marginal.guards import each_that_works
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.mode import Density, peak_of, spread_at
from mmanova_ppl.marginal.parameters import Parameters, first_guesses
from mmanova_ppl.marginal.proposal import Proposal
from mmanova_ppl.marginal.surrogate import best_surrogate, cubic_terms
from mmanova_ppl.marginal.walkers import Walkers
from mmanova_ppl.support.arrays import Floats

# Past this cost of the likelihood, in nanoseconds, and up to this many parameters, a surrogate guides.
GUIDED_COST, MOST_GUIDED = 100_000.0, 24
# With this deviation of its error in the log, a surrogate is too poor to use.
POOR_FIT = 0.8
MOST_GUIDED_STEPS = 100
MOST_TUNING_STEPS, MOST_TUNING_COST = 2000, 6e10


def density_of(parameters: Parameters, likelihood: Callable[[Sequence[Floats]], Floats]) -> Density:
    """The prior times some likelihood, in logs, as a function of θ."""

    def density(thetas: Floats) -> Floats:
        point, logs = parameters.at(thetas), np.full(len(thetas), -np.inf)

        def fill(chosen: slice) -> None:
            logs[chosen] = likelihood([each[chosen] for each in point.omegas])

        each_that_works(fill, slice(0, len(thetas)))
        return np.where(np.isfinite(logs), logs + point.log_prior, -np.inf)

    return density


def is_guided(likelihood: Likelihood) -> bool:
    size = sum(each.form.n_parameters for each in likelihood.covariances)
    return likelihood.cost > GUIDED_COST and 0 < size <= MOST_GUIDED


class Posterior:
    """Attributes:
    exact: The log density of θ, less a constant.
    walkers: Tuned to it, or to a guide that is near it.
    misfit: The deviation of the exact log density from the walkers'. Zero if they follow it.
    """

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self.likelihood, self.misfit = likelihood, 0.0
        rough = Parameters(likelihood, first_guesses(likelihood))
        peak = peak_of(density_of(rough, likelihood), np.zeros(rough.size), 0.3).point
        guesses = [each[0] for each in rough.at(peak[None]).omegas]
        self.parameters = parameters = Parameters(likelihood, guesses)
        self.exact = density_of(parameters, likelihood)
        for place in parameters.places:
            peak[place] = 0
        proposal = Proposal.about(peak, spread_at(self.exact, peak))
        if not (is_guided(likelihood) and self._guide(proposal, rng)):
            self.walkers = Walkers(self.exact, proposal, parameters.groups, rng)
            self.walkers.tune(
                int(np.clip(MOST_TUNING_COST / 128 / likelihood.cost, 20, MOST_TUNING_STEPS))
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
            surrogate = best_surrogate(parameters, share, omegas, logs)
            self.walkers = Walkers(
                density_of(parameters, surrogate), proposal, parameters.groups, rng
            )
            self.walkers.tune(MOST_GUIDED_STEPS)
            proposal = self.walkers.proposal
        weights = np.exp(weights[kept] - weights[kept].max())
        misfit = float(np.sqrt(np.cov(surrogate.errors[-len(weights) :], aweights=weights, ddof=0)))
        is_useful = misfit < POOR_FIT and weights.sum() ** 2 / (weights @ weights) > 20
        self.misfit = max(misfit, 1e-9) * is_useful
        return bool(is_useful)
