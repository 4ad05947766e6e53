"""The record of draws that every engine returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mmanova_ppl.draws.covariances import CovarianceDraws
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 1e-3
# The fields of the covariances' records that have no axis of draws.
_CONSTANT = ("names", "ranks", "correlations", "which")
_BY_NAME = ("levels", "sample_stats", "joint", "hyperparameters", "free_hyperparameters")


@dataclass(frozen=True)
class Convergence:
    """One run's worst R-hat and effective sample sizes, and the limits that it is held to.

    Attributes:
        iterations: The draws that were judged, all chains together.
    """

    rhat: float
    bulk: float
    tail: float
    divergences: int
    iterations: int
    sampler: str = "nuts"
    least_ess: float = LEAST_ESS
    most_rhat: float = MOST_RHAT

    @property
    def ess(self) -> float:
        return float(np.minimum(self.bulk, self.tail))

    @property
    def diverges(self) -> bool:
        return self.divergences > MOST_DIVERGENT * self.iterations

    @property
    def passed(self) -> bool:
        """NaN, from chains that never move, does not pass."""
        return self.rhat < self.most_rhat and self.ess > self.least_ess and not self.diverges


@dataclass(frozen=True)
class Diagnostics:
    """How a run went, as data. `results.display.run_notes` puts it into words.

    Attributes:
        convergence: Of the run that was kept. None for independent draws.
        abandoned: Of each earlier run that was given up.
        thin: The iterations for each draw that was kept.
        backend: What evaluated PyMC's density for NUTS.
        backend_reason: Why that is not the one that was asked for.
        verification: The verdict of the twin's density on these draws, if they were tested.
        too_large: Why a fit that would have tested them did not.
        rejected: The verdict on a sampler that was given up because its draws failed.
        other_density: For draws from a trace, why their density may not be the twin's.
    """

    convergence: Convergence | None = None
    abandoned: tuple[Convergence, ...] = ()
    thin: int = 1
    backend: str | None = None
    backend_reason: str | None = None
    verification: Verification | None = None
    too_large: str | None = None
    rejected: Verification | None = None
    other_density: str | None = None

    @property
    def is_refuted(self) -> bool:
        return self.verification is not None and self.verification.verdict == "disagree"

    def require_own_density(self) -> None:
        if self.other_density:
            raise MmanovaError(
                "This assumes the model's own likelihood, and the trace may have another: "
                f"{self.other_density}. Use `pm.sample_posterior_predictive` or "
                "`pm.compute_log_likelihood` on the model that you sampled."
            )


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws, in the units of `Design.rows`. Every array starts with (chain, draw).

    Attributes:
        superpopulation: Σ_b for `Design.super_names`.
        finite: S_b for `Design.finite_names`.
        levels: (chain, draw, level, response) by term, latent levels included. Terms without
            a factor are always here; the others only if levels were asked for.
        sample_stats: (chain, draw) arrays under ArviZ's names.
        notes: For an engine of one's own to add to `Fit.notes`.
        joint: The kd × kd covariance of each block of several terms, by the block's name.
        hyperparameters: (chain, draw, hyperparameter) for each covariance whose prior has any.
        free_hyperparameters: The unconstrained θ that those were worked out from.
    """

    engine: str
    sampler: str
    superpopulation: CovarianceDraws
    finite: CovarianceDraws
    levels: Mapping[str, Floats]
    sample_stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    converged: bool = True
    joint: Mapping[str, Floats] = field(default_factory=dict)
    hyperparameters: Mapping[str, Floats] = field(default_factory=dict)
    diagnostics: Diagnostics = Diagnostics()
    free_hyperparameters: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        chains, length = self.superpopulation.log_determinants.shape[:2]
        return chains, length

    def covariance(self, name: str) -> Floats:
        """Draws of the matrix of a block, a batch or the residual, whatever its size."""
        if name in self.joint:
            return self.joint[name]
        return self.superpopulation.matrices()[:, :, self.superpopulation.names.index(name)]

    def taken(self, take: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        """The same record with `take` applied to every array, to choose among the draws."""

        def population(record: Any) -> CovarianceDraws:
            drawn = [each.name for each in fields(record) if each.name not in _CONSTANT]
            return replace(record, **{name: take(getattr(record, name)) for name in drawn})

        mappings: dict[str, Any] = {
            kind: {name: take(values) for name, values in getattr(self, kind).items()}
            for kind in _BY_NAME
        }
        populations = population(self.superpopulation), population(self.finite)
        return replace(self, superpopulation=populations[0], finite=populations[1], **mappings)

    def thinned(self, step: int) -> "Draws":
        """One draw in every `step`. It is marked as diverging if any of them diverged."""
        if step == 1:
            return self
        kept = self.taken(lambda values: values[:, step - 1 :: step].copy())
        statistics = dict(kept.sample_stats)
        if "diverging" in statistics:
            whole = self.sample_stats["diverging"][:, : kept.shape[1] * step]
            statistics["diverging"] = whole.reshape(*kept.shape, step).max(axis=2)
        diagnostics = replace(self.diagnostics, thin=self.diagnostics.thin * step)
        return replace(kept, sample_stats=statistics, diagnostics=diagnostics)
