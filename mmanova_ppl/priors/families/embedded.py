"""The prior of a covariance that covers only the responses whose formulas have its batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.design.linear import forms
from mmanova_ppl.priors.matrices import Tensor
from mmanova_ppl.priors.prior import Prior
from mmanova_ppl.support.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Embedded(Prior):
    """`inner` on the `served` rows and columns of Σ. The others are zero. Set by the library."""

    inner: Prior
    served: Booleans

    tag = "embedded"
    saved_fields = (("inner", ""), ("served", "entry"))
    sites = ()

    def __getattr__(self, name: str) -> Any:
        """What only some families have, such as the density of their hyperparameters."""
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def form(self, order: int) -> forms.Form:
        return forms.Embedded(order, self.inner.form(int(self.served.sum())), self.served)

    def _part(self, matrices: Tensor) -> Tensor:
        places = np.flatnonzero(self.served)
        return matrices[..., places, :][..., places]

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np, **given: Any) -> Tensor:
        return self.inner.log_density(self._part(covariance), self._part(noise), xp, **given)

    def log_densities(self, covariances: Floats, noises: Floats, **given: Floats) -> Floats:
        return self.inner.log_densities(self._part(covariances), self._part(noises), **given)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        columns = np.eye(len(self.served))[:, self.served]
        return columns @ self.inner.draw(count, rng) @ columns.T

    @property
    def family(self) -> Prior:
        return self.inner

    @property
    def on_total(self) -> bool:  # type: ignore[override]
        return self.inner.on_total

    @property
    def is_proper(self) -> bool:
        return self.inner.is_proper

    @property
    def rests_on_prior(self) -> bool:
        return self.inner.rests_on_prior

    @property
    def level_mean(self) -> Floats | None:
        mean = self.inner.level_mean
        return None if mean is None else np.eye(len(self.served))[:, self.served] @ mean

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        return self.inner.hyperparameter_names

    def inflation(self, df: int) -> float:
        return self.inner.inflation(df)
