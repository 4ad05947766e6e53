"""Half-t standard deviations with an LKJ correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.priors.families.diagonal import Diagonal
from mmanova_ppl.priors.matrices import Tensor, diagonal, log_determinant, vector_sum
from mmanova_ppl.priors.prior import HalfTNumbers, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class HalfT(Prior):
    """Half-t standard deviations with an LKJ correlation, on Σ_b itself, as in brms.

    Given alone, it is the residual's prior too.

    Attributes:
        scale: A number or one for each response. The default is each response's standard
            deviation, over the covariate's root mean square for a slope.
        df: The half-t's degrees of freedom.
        eta: The LKJ shape. One is uniform over correlation matrices.
    """

    scale: Any = None
    df: float = 3.0
    eta: float = 1.0

    tag, name = "half_t", "half-t"
    saved_fields = (("scale", "response"), ("df", ""), ("eta", ""))
    covers_residual = True
    takes_stacks = True

    @property
    def _variances(self) -> Diagonal:
        return Diagonal(self.scale, self.df)

    def resolve(self, site: Site) -> Prior:
        variances = self._variances.resolve(site)
        return HalfT(variances.scale, variances.df, site.number(self.eta, "eta"))

    def note(self, resolved: Prior, site: Site) -> str | None:
        return self._variances.note(resolved, site)

    def uses_data(self, site: Site) -> bool:
        return self._variances.uses_data(site)

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        """LKJ is |R|^(η - 1), and going from R to Σ divides by Π Σ_jj^((d - 1)/2)."""
        logs = vector_sum(xp.log(diagonal(covariance, xp)), xp)
        density = (
            self._variances.log_density(covariance, noise, xp) - (len(self.scale) - 1) / 2 * logs
        )
        if self.eta == 1:
            return density
        return density + (self.eta - 1) * (
            log_determinant(xp.linalg.cholesky(covariance), xp) - logs
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        from scipy.stats import wishart

        # The correlations of a Wishart matrix with this many degrees of freedom are LKJ(eta).
        unit = np.eye(len(self.scale))
        matrices = wishart.rvs(2 * self.eta + len(unit) - 1, unit, count, rng)
        matrices = matrices.reshape(count, *unit.shape)
        ratios = np.einsum("nii->ni", self._variances.draw(count, rng)) / np.einsum(
            "nii->ni", matrices
        )
        return matrices * np.sqrt(ratios[:, :, None] * ratios[:, None, :])

    def half_t(self) -> HalfTNumbers:
        return HalfTNumbers(self.scale, self.df, self.eta)

    @property
    def is_proper(self) -> bool:
        return True
