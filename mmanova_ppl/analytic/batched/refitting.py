"""The closed form for many tables on one design, such as the points of a map."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mmanova_ppl.analytic.batched.least_squares import Solver, side_by_side
from mmanova_ppl.analytic.covariances import by_gibbs, draw_joint
from mmanova_ppl.analytic.finite import Collector
from mmanova_ppl.analytic.levels import Estimates, LevelSampler
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum, batch_stratum, residual_stratum
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import NAMED, PriorRequest, Priors
from mmanova_ppl.priors.resolve import requests_of
from mmanova_ppl.priors.sites import site_of
from mmanova_ppl.support.arrays import Floats

# With the Gibbs sampler loaded, this is what its warm-up and checks cost, in microseconds.
SHARED_LOADING = 1e4


class Fitted(NamedTuple):
    """The posteriors of the tables at `places`, one to a chain, and which of them converged."""

    places: list[int]
    draws: Draws
    converged: list[bool]


def _draw_covariances(strata: Sequence[Stratum], rng: np.random.Generator, draws: int) -> Run:
    from mmanova_ppl.analytic.compiled import everson_morris

    if any(stratum.loadings or stratum.mixture for stratum in strata):
        return draw_joint(strata, rng, draws, loading=SHARED_LOADING)
    roots = everson_morris.sample(strata, rng, draws)
    return by_gibbs(strata, rng, draws) if roots is None else Run(list(roots), "exact", 1)


class ClosedFormRefitter:
    """A design, analysed once. A prior that uses the data is resolved again for each table."""

    def __init__(
        self, design: Design, request: PriorRequest, priors: Priors, levels: bool = False
    ) -> None:
        self.design, self.priors, self._levels = design, priors, LevelSampler(design, levels)
        self._subspaces = [split.subspace for split in self._levels.splits]
        self._solver = Solver(design, self._subspaces, levels)
        requests, self._requests = requests_of(design, request), {}
        for block in design.blocks:
            asked, site = requests.get(block.name, NAMED["default"]()), site_of(design, block.name)
            if asked.uses_data(site):
                self._requests[block.name] = asked, site

    def _strata(self, table: Estimates) -> tuple[Stratum, ...]:
        scatter, strata = table.residual_scatter[..., 0], []
        for subspace, estimates in zip(self._subspaces, table.contrasts, strict=True):
            if subspace.terms[0].flat:
                continue
            rows, prior = estimates[..., 0], self.priors[subspace.name]
            if subspace.name in self._requests:
                asked, site = self._requests[subspace.name]
                noise = np.kron(np.linalg.inv(subspace.replication), scatter)
                prior = asked.resolve(site.with_data(rows, noise / self.design.residual.df))
            strata.append(batch_stratum(subspace, rows, prior))
        residuals = np.linalg.cholesky(scatter).T
        return (*strata, residual_stratum(self.design, residuals, self.priors[RESIDUAL]))

    def fit(
        self, responses: Floats, rngs: Sequence[np.random.Generator], draws: int
    ) -> Iterator[Fitted]:
        """Fit (table, row, response) `responses`, less the tables whose residual is singular."""
        tables, step = self._solver.solve(responses), max(1, self._levels.draws_at_a_time // draws)
        for start in range(0, len(tables), step):
            places = list(tables)[start : start + step]
            strata = [self._strata(tables[place]) for place in places]
            streams = [rngs[place] for place in places]
            runs = [_draw_covariances(*each, draws) for each in zip(strata, streams, strict=True)]
            by_stratum = zip(*(run.roots for run in runs), strict=True)
            roots = [
                np.concatenate([root[..., :draws] for root in each], -1) for each in by_stratum
            ]
            sampler = "exact" if all(run.sampler == "exact" for run in runs) else "gibbs"
            by_step = zip(*(self._levels.normals(rng, draws) for rng in streams), strict=True)
            realised = self._levels.realise(
                (np.concatenate(each, axis=-1) for each in by_step),
                roots,
                side_by_side([tables[place] for place in places], draws),
            )
            run = Run(roots, sampler, len(places))
            collector = Collector(self.design, strata[0], run, self._levels.keep_levels)
            collector.put(slice(None), roots, realised)
            yield Fitted(places, collector.finished(), [run.converged for run in runs])
