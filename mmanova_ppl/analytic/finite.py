"""Step 5. The finite-population covariances, and the record of all the draws.

    S_b = βᵀ P_b β / ν_b        S_ε = εᵀ ε / n                                     section 2.1.1

P_b = I - C_bᵀ (C_b C_bᵀ)⁻¹ C_b removes what the constraints C_b do, and ν_b is its rank.
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.levels import Realised
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import DenseCovariances, Draws
from mmanova_ppl.support.arrays import Floats


class _Population:
    """One population's covariances. Log determinants come from roots, which keep more digits."""

    def __init__(self, ranks: dict[str, int], d: int, draws: int) -> None:
        self._ranks, self._d = {name: min(rank, d) for name, rank in ranks.items()}, d
        self._places = {name: place for place, name in enumerate(ranks)}
        self._values = np.empty((len(ranks), d, d, draws))
        self._log_determinants = np.full((len(ranks), draws), -np.inf)

    def put_rows(self, name: str, chosen: slice, rows: Floats, divisor: float) -> None:
        """Store the rows' scatter over `divisor`. It may overwrite them."""
        regular = self._ranks[name] == self._d
        root = stacks.orthogonalise(rows) if regular else stacks.transpose(rows)
        self.put(name, chosen, root, divisor)

    def put(
        self, name: str, chosen: slice, root: Floats, divisor: float, square: Floats | None = None
    ) -> None:
        """Store root rootᵀ / divisor. The root must be lower unless the matrix is singular."""
        place, square = self._places[name], stacks.square(root) if square is None else square
        np.divide(square, divisor, out=self._values[place, ..., chosen])
        if self._ranks[name] == self._d:
            shift = self._d * np.log(divisor)
            self._log_determinants[place, chosen] = stacks.log_determinant(root) - shift

    def finished(self, run: Run) -> DenseCovariances:
        arrays = run.by_chain(self._log_determinants), run.by_chain(self._values)
        return DenseCovariances(tuple(self._ranks), tuple(self._ranks.values()), *arrays)


class Collector:
    """The arrays of a `Draws`, filled in some draws at a time."""

    def __init__(self, design: Design, strata: Sequence[Stratum], run: Run, levels: bool) -> None:
        self._design, self._strata, self._run = design, strata, run
        d, draws = len(design.responses), run.n_draws
        self._dfs = {
            name: len(design.rows) if name == RESIDUAL else design.term(name).df
            for name in design.finite_names
        }
        ranks = dict.fromkeys(design.super_names, d)
        for block, stratum in zip(design.blocks, strata, strict=False):
            ranks |= {term.name: stratum.root.shape[1] for term in block.terms}
        self._super, self._finite = _Population(ranks, d, draws), _Population(self._dfs, d, draws)
        self._joint = {s.name: np.empty((s.order, s.order, draws)) for s in strata if s.order > d}
        kept = [term for term in design.terms if levels or not term.factors]
        self._levels = {term.name: np.empty((term.n_levels, d, draws)) for term in kept}

    def put(self, chosen: slice, roots: Sequence[Floats], realised: Realised) -> None:
        """Store the draws at `chosen`. It overwrites `realised`."""
        for stratum, root in zip(self._strata, roots, strict=True):
            if stratum.is_known:
                continue
            if stratum.name not in self._joint:
                self._super.put(stratum.name, chosen, root, stratum.scales[0] ** 2)
                continue
            root, terms = (
                root / stratum.scales[:, None, None],
                self._design.block(stratum.name).terms,
            )
            self._joint[stratum.name][..., chosen] = stacks.square(root)
            for term, part in zip(terms, np.split(root, len(terms)), strict=True):
                self._super.put_rows(term.name, chosen, stacks.transpose(part), 1.0)
        for name, values in realised.levels.items():
            self._levels[name][..., chosen] = values
        for name, rows in realised.contrasts.items():
            self._finite.put_rows(name, chosen, rows, self._dfs[name])
        if self._design.has_residual:
            scatter = sum(map(stacks.scatter, realised.errors), realised.residual_scatter)
            root = stacks.cholesky(scatter)
            self._finite.put(RESIDUAL, chosen, root, self._dfs[RESIDUAL], scatter)

    def finished(self) -> Draws:
        run = self._run
        return Draws(
            engine="analytic",
            sampler=run.sampler,
            superpopulation=self._super.finished(run),
            finite=self._finite.finished(run),
            levels={name: run.by_chain(values) for name, values in self._levels.items()},
            converged=run.converged,
            joint={name: run.by_chain(values) for name, values in self._joint.items()},
            hyperparameters=run.hyperparameters,
            free_hyperparameters=run.free_hyperparameters,
            diagnostics=run.diagnostics,
        )
