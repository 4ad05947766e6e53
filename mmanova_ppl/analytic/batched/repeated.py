"""Fit one orthogonal design to many sets of responses, such as the points of a map."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np

from mmanova_ppl.analytic.batched.reduction import Reduced, Reducer
from mmanova_ppl.analytic.completion import Completion
from mmanova_ppl.analytic.covariances import CovarianceRun, by_gibbs
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.strata import Stratum, stratum_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import InverseWishart
from mmanova_ppl.support.arrays import Floats

# A batch's prior from the design, which has that set's `noise`, the term and its B_b.
PriorRule: TypeAlias = Callable[[Design, Term, Floats], InverseWishart]


class _SideBySide:
    """Stands for a generator, and gives each set's share of the last axis from its own."""

    def __init__(self, rngs: Sequence[np.random.Generator]) -> None:
        self._rngs = rngs

    def chisquare(self, df: float, size: int) -> Floats:
        return np.concatenate([rng.chisquare(df, size // len(self._rngs)) for rng in self._rngs])

    def standard_normal(self, size: tuple[int, ...] = (), out: Floats | None = None) -> Floats:
        *leading, draws = size if out is None else out.shape
        parts = [rng.standard_normal((*leading, draws // len(self._rngs))) for rng in self._rngs]
        return np.concatenate(parts, axis=-1, out=out)


def _draw_covariances(
    strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int
) -> CovarianceRun:
    from mmanova_ppl.analytic.compiled import everson_morris

    roots = everson_morris.sample(strata, rng, draws)
    return by_gibbs(strata, rng, draws) if roots is None else CovarianceRun(roots, "exact", 1)


class Refitter(Reducer):
    """A design, analysed once, with its priors."""

    def __init__(self, design: Design, priors: Mapping[str, InverseWishart | PriorRule]) -> None:
        super().__init__(design)
        self.priors, self._levels = dict(priors), LevelSampler(design, False)

    def _strata(self, reduced: Reduced) -> tuple[Stratum, ...]:
        scatter = reduced.residual_scatter
        noise = scatter / self.design.residual_df
        design = replace(self.design, residual_scatter=scatter, noise=noise)
        all_rows = reduced.estimates | {RESIDUAL: np.linalg.cholesky(scatter).T}
        strata = []
        for name in design.super_names:
            rows, prior = all_rows[name], self.priors[name]
            if callable(prior):
                prior = prior(design, design.term(name), rows.T @ rows)
            strata.append(stratum_of(design, name, rows, prior))
        return tuple(strata)

    def sets_at_a_time(self, draws: int) -> int:
        """How many sets `sample` does best to take."""
        return max(1, self._levels.block_length // draws)

    def sample(
        self, sets: Sequence[Reduced], rngs: Sequence[np.random.Generator], draws: int
    ) -> tuple[Draws, list[bool]]:
        """The posteriors of sets that are not singular, one to a chain, and which converged."""
        strata = list(map(self._strata, sets))
        runs = [_draw_covariances(*each, draws) for each in zip(strata, rngs, strict=True)]
        converged = [run.converged for run in runs]
        together = CovarianceRun(
            np.concatenate([run.roots[..., :draws] for run in runs], axis=-1),
            "exact" if all(run.sampler == "exact" for run in runs) else "gibbs",
            chains=len(sets),
            converged=all(converged),
        )
        levels = self._levels.with_sets(sets, draws)
        completion = Completion(self.design, strata[0], together, levels)
        completion.fill(cast(np.random.Generator, _SideBySide(rngs)), slice(None))
        return completion.finished(), converged
