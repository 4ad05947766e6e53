"""`Chain`: one state of the sweep, which can be advanced, read and set."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.gibbs.compiled.packing import Packed
from mmanova_ppl.gibbs.compiled.tables import Errors, Record
from mmanova_ppl.gibbs.levels import coefficients_from, levels_from
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.priors import hyperparameters
from mmanova_ppl.support.arrays import Floats

# Sweeps of the levels alone, to bring them near the data before any covariance is drawn.
SETTLING = 10
# Roughly the multiplications in one compiled call, which cannot be interrupted.
CALL_WORK = 2e8


class Chain:
    """It starts with covariances that are too large and differ from other chains'."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        layout, d = problem.layout, len(problem.whitener)
        self._state = np.hstack([np.zeros((d, layout.size)), problem.scores], dtype=float).copy()
        self._precisions = problem.precisions.copy()
        self._loose = problem.loose._replace(completed=problem.loose.responses.copy())
        self._roots = np.zeros(problem.totals.scales.shape)
        totals = problem.totals
        totals = totals._replace(scales=totals.scales.copy(), phantoms=totals.phantoms.copy())
        self._hierarchy = problem.hierarchy._replace(thetas=problem.hierarchy.thetas.copy())
        self._set_covariances(self._start())
        for name, theta in problem.thetas_by_name(self._hierarchy.thetas).items():
            theta[:] = hyperparameters.start(rng, problem.priors[name].constants)  # type: ignore[attr-defined]
        self._tables = [*layout.tables, *map(Packed, (totals, self._loose, self._hierarchy))]
        self._anchor()
        self._run(1, SETTLING, levels_only=True)
        self._anchor()

    def _start(self) -> dict[str, Floats]:
        design, noise = self.problem.design, self.problem.whitener @ self.problem.whitener.T
        start = dict.fromkeys(design.residual.groups, noise)
        weights = design.residual.counted_weights
        total = len(design.rows) if weights is None else weights.sum()
        for block in design.blocks:
            squares = block.replication.diagonal() * block.terms[0].n_observed / total
            related = 1 if block.relationship is None else block.relationship.diagonal().mean()
            variances = self.problem.variances + noise.diagonal() * len(design.rows) / total
            start[block.name] = np.diag(np.outer(0.5 / squares / related, variances).ravel())
        return {name: matrix * np.exp(self.rng.normal(0, 0.5)) for name, matrix in start.items()}

    def _anchor(self) -> None:
        """Expand the errors' scatter about the present state."""
        problem, layout = self.problem, self.problem.layout
        origin = self._state[:, : layout.size].copy()
        errors = problem.responses - layout.rows @ (layout.basis @ origin.T)
        change = np.hstack([origin, layout.groups.scores(errors).T]).copy()
        counts = np.bincount(layout.group_of_row).astype(float)

        def scatters() -> Floats:
            if len(counts) == 1:
                return (errors.T @ errors)[None]
            parts = (errors[layout.group_of_row == group] for group in range(len(counts)))
            return np.array([part.T @ part for part in parts])

        there = latest = scatters()
        if len(layout.kinds.rows):
            errors[layout.kinds.rows] += (self._loose.completed - self._loose.responses).T
            latest = scatters()
        self._errors = Packed(Errors(counts, origin, there, change, latest.copy()))

    def _run(self, count: int, thin: int, levels_only: bool = False) -> Record:
        layout, errors = self.problem.layout, self._errors.table
        kept = self._roots, errors.latest, errors.origin, self._hierarchy.thetas
        record = Record(*(np.zeros((count, *each.shape)) for each in kept))
        self.problem.sweeps(
            *(self.rng, layout.program.stages, layout.sources, *self._tables, self._errors),
            *(self._state, self._roots, self._precisions, thin, levels_only, Packed(record)),
        )
        return record

    @property
    def sweeps_a_call(self) -> int:
        """About a fifth of a second's worth."""
        return max(1, int(CALL_WORK / self.problem.work))

    def advance(self, sweeps: int) -> None:
        for done in range(0, sweeps, self.sweeps_a_call):
            self._run(1, min(self.sweeps_a_call, sweeps - done))

    def record(self, count: int, thin: int) -> Record:
        """The next draws, whitened, from one compiled call."""
        return self._run(count, thin)

    def settle(self) -> None:
        """Call this after a warm-up that may have taken the levels far from where they began."""
        self._anchor()

    def covariances(self) -> dict[str, Floats]:
        """Each of `Design.covariance_sizes`."""
        roots = self.problem.roots_by_name(self._roots)
        return {name: root @ root.T for name, root in roots.items()}

    def levels(self) -> dict[str, Floats]:
        """Each term's (level, response) levels. Relatives without rows may be drawn afresh."""
        coefficients = self._state[None, :, : self.problem.layout.size]
        levels = levels_from(self.problem, coefficients, self._roots[None], self.rng)
        return {name: values[0] for name, values in levels.items()}

    def hyperparameters(self) -> dict[str, Floats]:
        """The free coordinates θ of each prior that has any."""
        return self.problem.thetas_by_name(self._hierarchy.thetas.copy())

    def _set_covariances(self, covariances: Mapping[str, Floats]) -> None:
        for root, (name, m) in zip(
            self._roots, self.problem.design.covariance_sizes.items(), strict=True
        ):
            if name in covariances:
                inverse = self.problem.frames[1, :m, :m]
                root[:m, :m] = inverse @ np.linalg.cholesky(covariances[name])

    def set(
        self,
        covariances: Mapping[str, Floats] | None = None,
        levels: Mapping[str, Floats] | None = None,
        hyperparameters: Mapping[str, Floats] | None = None,
    ) -> None:
        """Move to a state that is given as the methods above give it, whole or in part."""
        self._set_covariances(covariances or {})
        for name, theta in self.problem.thetas_by_name(self._hierarchy.thetas).items():
            theta[:] = (hyperparameters or {}).get(name, theta)
        if levels:
            whole = {**self.levels(), **levels}
            coefficients = coefficients_from(self.problem, whole, self._roots, self.rng)
            self._state[:, : self.problem.layout.size] = coefficients
            self._anchor()
