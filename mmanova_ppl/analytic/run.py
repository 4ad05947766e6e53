"""What each sampler of the covariances returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mmanova_ppl.draws import Diagnostics
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Run:
    """For each stratum, (order, order, draw) lower roots of G, one chain after another."""

    roots: Sequence[Floats]
    sampler: str
    chains: int
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    hyperparameters: Mapping[str, Floats] = field(default_factory=dict)
    free_hyperparameters: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def independent(cls, roots: Sequence[Floats], sampler: str = "exact") -> "Run":
        """Independent draws are dealt into chains only so that R-hat can be computed."""
        return cls(roots, sampler, next(n for n in (4, 2, 1) if roots[0].shape[-1] % n == 0))

    @property
    def n_draws(self) -> int:
        return self.roots[0].shape[-1]

    @property
    def converged(self) -> bool:
        return self.diagnostics.convergence is None or self.diagnostics.convergence.passed

    def by_chain(self, values: Floats) -> Floats:
        """A view with the last axis moved to the front, as (chain, draw)."""
        shape = (*values.shape[:-1], self.chains, values.shape[-1] // self.chains)
        return np.moveaxis(values.reshape(shape), (-2, -1), (0, 1))
