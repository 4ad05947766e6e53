"""Half-t standard deviations, with no correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.priors.matrices import Tensor, diagonal, vector_sum
from mmanova_ppl.priors.prior import HalfTNumbers, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import routine


@dataclass(frozen=True, eq=False)
class Diagonal(Prior):
    """Uncorrelated responses with half-t standard deviations. Fields are those of `HalfT`."""

    scale: Any = None
    df: float = 3.0

    tag = name = "diagonal"
    saved_fields = (("scale", "response"), ("df", ""))
    structure = "diagonal"
    takes_stacks = True

    def resolve(self, site: Site) -> "Diagonal":
        scale = site.deviations if self.scale is None else site.vector(self.scale, "scale")
        if (scale <= 0).any():
            raise MmanovaError(f"{site.what}'s scale must be positive.")
        return Diagonal(scale, site.number(self.df, "df"))

    def note(self, resolved: Prior, site: Site) -> str | None:
        if self.scale is not None:
            return None
        return routine(
            "The half-t prior of {} takes its scale from the responses' standard deviations."
        )

    def uses_data(self, site: Site) -> bool:
        return self.scale is None

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        variances = diagonal(covariance, xp)
        tails = xp.log(1 + variances / (self.df * self.scale**2))
        return -0.5 * vector_sum((self.df + 1) * tails + xp.log(variances), xp)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        deviations = self.scale * rng.standard_t(self.df, (count, len(self.scale)))
        return deviations[:, :, None] ** 2 * np.eye(len(self.scale))

    def half_t(self) -> HalfTNumbers:
        return HalfTNumbers(self.scale, self.df)

    @property
    def is_proper(self) -> bool:
        return True
