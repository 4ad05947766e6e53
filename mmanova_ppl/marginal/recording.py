"""Gather the walkers' covariances and levels into `Draws`."""

from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.draws import CovarianceDraws, DenseCovariances, Draws
from mmanova_ppl.draws.assemble import known_matrices, sample_statistics, superpopulation_from
from mmanova_ppl.draws.convergence import CHAINS
from mmanova_ppl.draws.finite import NUMBERS_AT_A_TIME
from mmanova_ppl.draws.realised import finite_covariances
from mmanova_ppl.draws.scaled import MOST_DENSE, CovarianceCriteria, scaled_covariances
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.parameters import Parameters
from mmanova_ppl.marginal.walkers import WALKERS
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class State:
    """Each walker's θ, its coefficients given θ, and the log density of θ less a constant."""

    thetas: Floats
    unknowns: Floats
    logs: Floats


class Recorder:
    """Holds `length` draws of each chain, which is the paths of its walkers laid end to end.

    Args:
        sampled: How many draws of each chain keep their levels in any case, for `sample_of`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        length: int,
        keeps_levels: bool,
        sampled: int,
        rng: np.random.Generator,
    ) -> None:
        self._likelihood, self._parameters, self._rng = likelihood, parameters, rng
        self._priors = priors = {each.name: each.prior for each in likelihood.model.covariances}
        self._design = design = likelihood.model.design
        self.rounds = -(-CHAINS * length // WALKERS)
        d, self._length, self._filled = len(design.responses), length, 0
        self._known = known_matrices(design, priors)
        self._keeps_matrices = not self._known or d <= MOST_DENSE
        self._kept = [term.name for term in design.terms if keeps_levels or not term.factors]
        self._chosen = np.linspace(0, length - 1, min(sampled, length)).round().astype(int)
        self._sampled = {
            term.name: np.empty((CHAINS, len(self._chosen), term.n_levels, d))
            for term in design.terms
            if term.name not in self._kept
        }
        self._pending: list[State] = []
        self._arrays: dict[tuple[str, str], Floats] = {}
        numbers = d * sum(term.n_levels for term in design.terms) + len(design.terms) * d * d
        self._at_a_time = max(NUMBERS_AT_A_TIME // numbers, 1)

    def add(self, state: State) -> None:
        self._pending.append(state)
        waiting = len(self._pending)
        if waiting * WALKERS < self._at_a_time and self._filled + waiting < self.rounds:
            return
        thetas = np.concatenate([each.thetas for each in self._pending])
        unknowns = np.concatenate([each.unknowns for each in self._pending])
        logs = np.concatenate([each.logs for each in self._pending])
        rounds, walkers = np.divmod(np.arange(len(logs)), WALKERS)
        chains, within = np.divmod(walkers, WALKERS // CHAINS)
        places = within * self.rounds + self._filled + rounds
        wanted = np.flatnonzero(places < self._length)
        for part in np.array_split(wanted, -(-len(wanted) // (2 * self._at_a_time))):
            self._store(State(thetas[part], unknowns[part], logs[part]), chains[part], places[part])
        self._filled, self._pending = self._filled + waiting, []

    def _store(self, state: State, chains: Integers, places: Integers) -> None:
        levels = self._likelihood.levels(state.unknowns)
        for key, values in self._worked_out(state, levels).items():
            if key not in self._arrays:
                self._arrays[key] = np.empty((CHAINS, self._length, *values.shape[1:]))
            self._arrays[key][chains, places] = values
        chosen = np.isin(places, self._chosen)
        among = np.searchsorted(self._chosen, places[chosen])
        for name, kept in self._sampled.items():
            kept[chains[chosen], among] = levels[name][chosen]

    def _worked_out(self, state: State, levels: dict[str, Floats]) -> dict[tuple[str, str], Floats]:
        point = self._parameters.at(state.thetas)
        model, root = self._likelihood.model, self._likelihood.root
        residuals = {
            each.name: each.form.whole(omega) if root is None else omega * self._known[0]
            for each, omega in zip(model.residuals, point.omegas[len(model.random) :], strict=True)
        }
        finite = finite_covariances(
            self._design,
            self._priors,
            {name: each[None] for name, each in levels.items()},
            {name: each[None] for name, each in residuals.items()},
            self._rng,
        )
        self._ranks = finite.ranks
        found = {("levels", name): levels[name] for name in self._kept}
        found["state", "thetas"], found["state", "logs"] = state.thetas, state.logs
        found["finite", "logs"] = finite.log_determinants[0]
        if self._keeps_matrices:
            found["finite", "matrices"] = finite.values[0]
        else:
            found["finite", "variances"] = finite.variances()[0]
            found["finite", "totals"] = finite.totals()[0]
        return found

    def _finite(self) -> CovarianceDraws:
        head = self._design.finite_names, self._ranks, self._arrays["finite", "logs"]
        if self._keeps_matrices:
            return DenseCovariances(*head, self._arrays["finite", "matrices"])
        variances = self._arrays["finite", "variances"]
        return CovarianceCriteria(
            *head, variances.sum(-1), self._arrays["finite", "totals"], variances
        )

    def _superpopulation(self, thetas: Floats) -> tuple[CovarianceDraws, dict[str, Floats]]:
        shape, covariances = thetas.shape[:2], self._parameters.covariances
        pooled = thetas.reshape(np.prod(shape), thetas.shape[2])
        if self._known:
            # A few at a time, since each Ω may be large and only its size is kept.
            parts = np.array_split(pooled, -(-len(pooled) // self._at_a_time))
            sizes = [[each[:, 0, 0] for each in self._parameters.at(part).omegas] for part in parts]
            units = [each[0, 0] for each in self._known] if self._likelihood.root is None else 1.0
            scales = (np.hstack(sizes).T / units).reshape(*shape, -1)
            return scaled_covariances(self._design.super_names, scales, self._known), {}
        roots = {
            each.name: each.form.whole_root(root).reshape(*shape, each.form.order, -1)
            for each, root in zip(covariances, self._parameters.at(pooled).roots, strict=True)
        }
        return superpopulation_from(self._design, self._priors, roots, shape)

    def draws(self) -> Draws:
        thetas = self._arrays["state", "thetas"]
        superpopulation, joint = self._superpopulation(thetas)
        free = {name: thetas[..., own] for name, own in self._parameters.hyperparameters.items()}
        return Draws(
            "marginal",
            "metropolis",
            superpopulation,
            self._finite(),
            {name: self._arrays["levels", name] for name in self._kept},
            sample_statistics(thetas.shape[:2]) | {"lp": self._arrays["state", "logs"]},
            joint=joint,
            hyperparameters={n: self._priors[n].reported(each) for n, each in free.items()},
            free_hyperparameters=free,
        )

    def sample_of(self, draws: Draws) -> Draws:
        """Some of what `draws` returned, with every term's levels."""
        some = draws.taken(lambda values: values[:, self._chosen])
        return replace(some, levels={**some.levels, **self._sampled})
