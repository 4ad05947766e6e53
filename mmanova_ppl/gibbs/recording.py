"""Run the chains on threads, and gather their draws into `Draws`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import DenseCovariances, Draws
from mmanova_ppl.draws.assemble import sample_statistics, superpopulation_from
from mmanova_ppl.draws.finite import finite_covariance
from mmanova_ppl.gibbs.chain import Chain
from mmanova_ppl.gibbs.levels import levels_from
from mmanova_ppl.support.progress import Tick
from mmanova_ppl.support.threads import in_parallel, streams

# A chunk of draws holds about this many numbers at most, for each chain.
CHUNK_NUMBERS = 1_000_000


def advance(chains: Sequence[Chain], sweeps: int, tick: Tick) -> None:
    """Python regains control after each short call, so Ctrl-C stops it."""
    step = chains[0].sweeps_a_call
    for done in range(0, sweeps, step):
        count = min(step, sweeps - done)
        in_parallel(lambda chain, count=count: chain.advance(count), chains)  # type: ignore[misc]
        tick(count)


class Recorder:
    """Holds `length` draws of each chain. Levels that are not kept last only for a chunk.

    Attributes:
        filled: How many draws it holds so far.
        sampled: How many draws of each chain keep their levels in any case, for `sample_of`.
    """

    def __init__(
        self, chains: Sequence[Chain], length: int, keeps_levels: bool, sampled: int = 0
    ) -> None:
        self.chains, self.length, self.filled = chains, length, 0
        self.problem = problem = chains[0].problem
        design, leading = problem.design, (len(chains), length)
        d = len(design.responses)
        self._terms = [term for term in design.terms if term.name in design.finite_names]
        self.roots = np.empty((*leading, *problem.shape_of_roots))
        self.thetas = np.empty((*leading, *problem.shape_of_thetas))
        self._finite = np.empty((*leading, len(self._terms) + len(design.residual.groups), d, d))
        self._levels = {
            term.name: np.empty((*leading, term.n_levels, d))
            for term in design.terms
            if keeps_levels or not term.factors
        }
        # Relatives have streams of their own, so that keeping levels changes no other draw.
        self._rngs = [streams(chain.rng, 1)[0] for chain in chains]
        self._draws_relatives = keeps_levels or sampled > 0
        self.sampled = min(sampled, length)
        self._sampled_levels = {
            term.name: np.empty((len(chains), self.sampled, term.n_levels, d))
            for term in design.terms
            if term.name not in self._levels
        }
        self._choose_sample()
        numbers = d * sum(term.n_levels for term in design.terms) + self.roots[0, 0].size
        self._most = max(1, CHUNK_NUMBERS // numbers)

    def _choose_sample(self) -> None:
        """Evenly among the draws that are still to come."""
        count = min(self.sampled, self.length - self.filled)
        self._chosen = np.linspace(self.filled, self.length - 1, count).round().astype(int)

    def _record(self, index: int, count: int, thin: int) -> None:
        record, design = self.chains[index].record(count, thin), self.problem.design
        rng = self._rngs[index] if self._draws_relatives else None
        levels = levels_from(self.problem, record.coefficients, record.roots, rng)
        place, root = (index, slice(self.filled, self.filled + count)), self.problem.noise_root
        self.roots[place], self.thetas[place] = record.roots, record.thetas
        for name, kept in self._levels.items():
            kept[place] = levels[name]
        among = slice(*np.searchsorted(self._chosen, [self.filled, self.filled + count]))
        for name, kept in self._sampled_levels.items():
            kept[index, among] = levels[name][self._chosen[among] - self.filled]
        for column, term in enumerate(self._terms):
            self._finite[place][:, column] = finite_covariance(design, term, levels[term.name])
        rows = design.residual.group_shares[:, None, None] * len(design.rows)
        self._finite[place][:, len(self._terms) :] = root @ (record.scatters / rows) @ root.T

    def next_chunk(self, thin: int, tick: Tick) -> None:
        """Record as many more draws as one compiled call can make, or else one."""
        most = self.chains[0].sweeps_a_call
        count = min(max(most // thin, 1), self._most, self.length - self.filled)
        # A draw that takes more sweeps than one call has the others made first.
        last = min(thin, most)
        advance(self.chains, thin - last, tick)
        in_parallel(lambda index: self._record(index, count, last), range(len(self.chains)))
        self.filled += count
        tick(count * last)

    def thin_out(self, step: int) -> None:
        """Keep one draw in every `step`, ending with the last, to make room for more."""
        chosen = np.arange(self.filled - 1, step - 2, -step)[::-1]
        for values in (self.roots, self.thetas, self._finite, *self._levels.values()):
            for chain in values:
                chain[: len(chosen)] = chain[chosen]
        self.filled = len(chosen)
        self._choose_sample()

    def _finite_covariances(self) -> DenseCovariances:
        design, values = self.problem.design, self._finite
        d, counts = len(design.responses), design.residual.group_shares * len(design.rows)
        ranks = [min(design.finite_df(term), d) for term in self._terms]
        ranks += [min(round(n), d) for n in counts]
        for place, term in enumerate(self._terms):
            for block in self.problem.layout.blocks:
                if term.name in (each.name for each in block.terms):
                    ranks[place] = min(ranks[place], block.count)
        if RESIDUAL not in design.residual.groups:
            groups = values[:, :, len(self._terms) :]
            pooled = np.einsum("g,cngij->cnij", design.residual.group_shares, groups)
            values = np.concatenate([values, pooled[:, :, None]], axis=2)
            ranks.append(min(len(design.rows), d))
        values = (values + values.mT) / 2
        whitener = self.problem.whitener
        logs = np.linalg.slogdet(whitener @ values @ whitener.T).logabsdet
        logs += 2 * np.log(self.problem.noise_root.diagonal()).sum()
        logs = np.where(np.array(ranks) == d, logs, -np.inf)
        return DenseCovariances(design.finite_names, tuple(ranks), logs, values)

    def draws(self) -> Draws:
        problem, shape = self.problem, self.roots.shape[:2]
        roots = problem.roots_by_name(self.roots)
        superpopulation, joint = superpopulation_from(problem.design, problem.priors, roots)
        statistics = sample_statistics(shape)
        populations = superpopulation, self._finite_covariances()
        thetas = problem.thetas_by_name(self.thetas)
        reported = {
            name: problem.priors[name].reported(theta)  # type: ignore[attr-defined]
            for name, theta in thetas.items()
        }
        return Draws(
            "gibbs",
            "gibbs",
            *populations,
            self._levels,
            statistics,
            joint=joint,
            hyperparameters=reported,
            free_hyperparameters=thetas,
        )

    def sample_of(self, draws: Draws) -> Draws:
        """Some of what `draws` returned, with every term's levels."""
        some = draws.taken(lambda values: values[:, self._chosen])
        others = {name: each[:, : len(self._chosen)] for name, each in self._sampled_levels.items()}
        return replace(some, levels={**some.levels, **others})
