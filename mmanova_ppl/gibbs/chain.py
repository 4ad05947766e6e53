"""`Chain`: one state of the sweep, which can be advanced, read and set."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np

from mmanova_ppl.gibbs.compiled.packing import Packed
from mmanova_ppl.gibbs.compiled.tables import Errors, Record, State
from mmanova_ppl.gibbs.covariances import for_each_term
from mmanova_ppl.gibbs.levels import coefficients_from, levels_from
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.priors import hyperparameters
from mmanova_ppl.support.arrays import Floats

# Sweeps of the levels alone, to bring them near the data before any covariance is drawn.
SETTLING = 10
# Roughly the multiplications in one compiled call, which cannot be interrupted.
CALL_WORK = 2e8


def _errors_about(problem: Problem, origin: Floats, imputed: Floats) -> Errors:
    """The errors' scatters, expanded about the (response, coefficient) `origin`."""
    layout = problem.layout
    errors = problem.responses - layout.indicators @ (layout.basis @ origin.T)
    augmented = np.hstack([origin, layout.groups.right_hand_sides(errors).T]).copy()
    n_rows = np.bincount(layout.group_of_row).astype(float)

    def scatters() -> Floats:
        if len(n_rows) == 1:
            return (errors.T @ errors)[None]
        parts = (errors[layout.group_of_row == group] for group in range(len(n_rows)))
        return np.array([part.T @ part for part in parts])

    at_origin = present = scatters()
    if layout.latent.n_kinds:
        errors[layout.latent.rows] += (imputed - problem.tables.latent.responses).T
        present = scatters()
    return Errors(
        n_rows=n_rows,
        origin=origin.copy(),
        origin_scatters=at_origin,
        augmented=augmented,
        scatters=present.copy(),
    )


class Chain:
    """It starts with covariances that are too large and differ from other chains'."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng, tables = problem, rng, problem.tables
        # A sweep writes to the priors that have hyperparameters, so each chain has its own.
        self._tables = Packed(tables._replace(covariances=deepcopy(tables.covariances)))
        zeros = np.zeros((len(problem.whitener), problem.layout.size))
        state = State(
            augmented=np.hstack([zeros, problem.right_hand_sides]).copy(),
            roots=np.zeros(problem.shape_of_roots),
            precisions=problem.precisions.copy(),
            thetas=np.zeros(problem.shape_of_thetas),
            imputed=tables.latent.responses.copy(),
            errors=_errors_about(problem, zeros, tables.latent.responses),
        )
        self._packed = Packed(state)
        self._set_covariances(self._starting_covariances())
        for name, theta in problem.thetas_by_name(state.thetas).items():
            theta[:] = hyperparameters.start(rng, problem.priors[name].constants)  # type: ignore[attr-defined]
        self._run(1, SETTLING, levels_only=True)
        self.settle()

    @property
    def _state(self) -> State:
        return self._packed.table

    @property
    def _coefficients(self) -> Floats:
        """A view of βᵀ."""
        return self._state.augmented[:, : self.problem.layout.size]

    def _starting_covariances(self) -> dict[str, Floats]:
        """Each block starts with about half of the responses' whole variance."""
        design, noise = self.problem.design, self.problem.noise_root @ self.problem.noise_root.T
        start = dict.fromkeys(design.residual.groups, noise)
        total = design.residual.counted(np.ones(len(design.rows))).sum()
        for block in design.blocks:
            squares = block.replication.diagonal() * block.terms[0].n_observed / total
            related = 1 if block.relationship is None else block.relationship.diagonal().mean()
            variances = self.problem.variances + noise.diagonal() * len(design.rows) / total
            start[block.name] = np.diag(np.outer(0.5 / squares / related, variances).ravel())
        return {name: matrix * np.exp(self.rng.normal(0, 0.5)) for name, matrix in start.items()}

    def _run(self, count: int, thin: int, levels_only: bool = False) -> Record:
        state = self._state
        record = Record(
            roots=np.zeros((count, *state.roots.shape)),
            scatters=np.zeros((count, *state.errors.scatters.shape)),
            coefficients=np.zeros((count, *self._coefficients.shape)),
            thetas=np.zeros((count, *state.thetas.shape)),
        )
        run = self.problem.run_sweeps
        run(self.rng, self._tables, self._packed, thin, levels_only, Packed(record))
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
        """Expand the errors' scatter about the present levels, after they may have gone far."""
        errors = _errors_about(self.problem, self._coefficients, self._state.imputed)
        self._packed = Packed(self._state._replace(errors=errors))

    def covariances(self) -> dict[str, Floats]:
        """Each of `Design.covariance_sizes`."""
        roots = self.problem.roots_by_name(self._state.roots)
        return {name: root @ root.T for name, root in roots.items()}

    def levels(self) -> dict[str, Floats]:
        """Each term's (level, response) levels. Relatives without rows may be drawn afresh."""
        coefficients, roots = self._coefficients[None], self._state.roots[None]
        levels = levels_from(self.problem, coefficients, roots, self.rng)
        return {name: values[0] for name, values in levels.items()}

    def hyperparameters(self) -> dict[str, Floats]:
        """The free coordinates θ of each prior that has any."""
        return self.problem.thetas_by_name(self._state.thetas.copy())

    def _set_covariances(self, covariances: Mapping[str, Floats]) -> None:
        sizes = self.problem.design.covariance_sizes.items()
        for root, (name, m) in zip(self._state.roots, sizes, strict=True):
            if name in covariances:
                whitener = for_each_term(self.problem.whitener, m)
                root[:m, :m] = whitener @ np.linalg.cholesky(covariances[name])

    def set(
        self,
        covariances: Mapping[str, Floats] | None = None,
        levels: Mapping[str, Floats] | None = None,
        hyperparameters: Mapping[str, Floats] | None = None,
    ) -> None:
        """Move to a state that is given as the methods above give it, whole or in part."""
        self._set_covariances(covariances or {})
        for name, theta in self.problem.thetas_by_name(self._state.thetas).items():
            theta[:] = (hyperparameters or {}).get(name, theta)
        if levels:
            whole, roots = {**self.levels(), **levels}, self._state.roots
            self._coefficients[:] = coefficients_from(self.problem, whole, roots, self.rng)
            self.settle()
