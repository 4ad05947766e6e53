"""Add levels and finite-population covariances to draws of the covariances."""

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.covariances import CovarianceRun
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import DenseCovariances, Draws
from mmanova_ppl.support.arrays import Floats


def by_chain(values: Floats, chains: int) -> Floats:
    """A view with the last axis moved to the front, as (chain, draw)."""
    return np.moveaxis(values.reshape(*values.shape[:-1], chains, -1), (-2, -1), (0, 1))


class _Gathered:
    """One population's covariances, filled in block by block."""

    def __init__(self, ranks: dict[str, int], size: int, draws: int) -> None:
        self._ranks, self._size = ranks, size
        self._values = np.empty((len(ranks), size, size, draws))
        self._log_determinants = np.full((len(ranks), draws), -np.inf)

    def is_singular(self, name: str) -> bool:
        return self._ranks[name] < self._size

    def put(self, name: str, block: slice, root: Floats, divisor: float) -> None:
        """Store root rootᵀ / divisor. The root is lower triangular unless that is singular."""
        place = list(self._ranks).index(name)
        np.divide(stacks.square(root), divisor, out=self._values[place, ..., block])
        if not self.is_singular(name):
            shift = self._size * np.log(divisor)
            self._log_determinants[place, block] = stacks.log_determinant(root) - shift

    def put_scatter(self, name: str, block: slice, scatter: Floats, divisor: float) -> None:
        place = list(self._ranks).index(name)
        scatter = np.divide(scatter, divisor, out=self._values[place, ..., block])
        if not self.is_singular(name):
            self._log_determinants[place, block] = stacks.log_determinant(stacks.cholesky(scatter))

    def finished(self, chains: int) -> DenseCovariances:
        arrays = by_chain(self._log_determinants, chains), by_chain(self._values, chains)
        return DenseCovariances(tuple(self._ranks), tuple(self._ranks.values()), *arrays)


class Completion:
    """The arrays of a `Draws`, filled in block by block."""

    def __init__(
        self, design: Design, strata: tuple[Stratum, ...], run: CovarianceRun, sampler: LevelSampler
    ) -> None:
        self._strata, self._run, self._sampler = strata, run, sampler
        size, draws = run.roots.shape[2:]
        self._dfs = {name: design.term(name).df for name in design.finite_names[:-1]}
        self._dfs[RESIDUAL] = len(design.rows)
        self._super = _Gathered({s.name: s.root.shape[1] for s in strata}, size, draws)
        self._finite = _Gathered({k: min(df, size) for k, df in self._dfs.items()}, size, draws)
        kept = [term for term in design.terms if sampler.keep_levels or not term.factors]
        self._levels = {term.name: np.empty((term.size, size, draws)) for term in kept}

    def fill(self, rng: np.random.Generator, block: slice) -> None:
        roots = np.ascontiguousarray(self._run.roots[..., block])
        for stratum, root in zip(self._strata, roots, strict=True):
            self._super.put(stratum.name, block, root, stratum.replication)
        realised = self._sampler.draw(rng, roots)
        for name, values in realised.levels.items():
            self._levels[name][..., block] = values
        for name, rows in realised.contrasts.items():
            singular = self._finite.is_singular(name)
            root = stacks.transpose(rows) if singular else stacks.orthogonalise(rows)
            self._finite.put(name, block, root, self._dfs[name])
        scatter = sum(map(stacks.scatter, realised.errors), self._sampler.residual_scatter)
        self._finite.put_scatter(RESIDUAL, block, scatter, self._dfs[RESIDUAL])

    def finished(self) -> Draws:
        run = self._run
        return Draws(
            engine="analytic",
            sampler=run.sampler,
            superpopulation=self._super.finished(run.chains),
            finite=self._finite.finished(run.chains),
            levels={name: by_chain(values, run.chains) for name, values in self._levels.items()},
            notes=tuple(run.notes),
            converged=run.converged,
        )
