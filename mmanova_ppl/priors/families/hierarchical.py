"""A mixture of inverse-Wisharts that learns its own scale and strength."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mmanova_ppl.priors.families.default import Default
from mmanova_ppl.priors.matrices import Tensor, log_determinant, solve_lower
from mmanova_ppl.priors.prior import SQUARE, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats

# Places in θ. After these come each z_j, and then each w_j.
SCALE, SPREAD, STRENGTH, COMMON, LEAN, SHARED = range(6)
# The constants were chosen on `validation.truths.tuning`.
SCALE_KNEE = -1.0
SPREAD_DEVIATION = 0.6
COMMON_MEAN, COMMON_DEVIATION = 1.5, 4.0
SHARPNESS, LEAN_DEVIATION = 2.0, 1.6
LEAST_EXCESS, EXCESS_PER_RESPONSE, EXCESS_GROWTH = 0.05, 15.0, 0.2
NOISE_WEIGHT = 200.0


@dataclass(frozen=True, eq=False)
class Hierarchical(Prior):
    """The prior for intervals that hold with few levels. With one response it is the default.

    Measure each response in the standard deviation of a level's noise, so that the noise is a
    correlation matrix R. Then U ~ inverse-Wishart(κ (T (I + c v vᵀ) T + R), κ), restricted
    jointly with its hyperparameters to where Σ is positive definite.

    - T is diagonal, with log t_j = μ + s z_j. s is half-normal and z_j normal. μ is flat above a
      knee, and falls off below it, where the batch is lost in the noise.
    - c v vᵀ is a common factor. log c is normal, and v_j is m + w_j squashed into (-1, 1). Both
      are normal. The responses share the lean m, so that they may all move the same way.
    - κ = (d - 1 + δ) (1 + 200 / (1 + e^(2μ) (1 + c))³). The second factor is there because a weak
      batch's U is mostly noise, which is known.
    - log δ is uniform, up to δ = 15 d + ν²/5.

    Attributes:
        noise: Set by the library: Σ̂_ε / r_b.
        contrasts: Set by the library: ν.
    """

    noise: Any = None
    contrasts: int = 0

    tag = name = "hierarchical"
    saved_fields = (("noise", SQUARE), ("contrasts", ""))
    sites = ("batch",)
    on_total = conjugate = True

    def resolve(self, site: Site) -> Prior:
        if site.dimension == 1 or site.why_proper:
            return Default().resolve(site)
        return Hierarchical(site.noise, site.df)

    def note(self, resolved: Prior, site: Site) -> str | None:
        if resolved.hyperparameter_names:
            return "The hierarchical prior of {} measures each response in its residual's units."
        return Default().note(resolved, site) or (
            "With one response, the hierarchical prior of {} is the default prior."
        )

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        own = (f"log_scale[{j}]" for j in range(len(self.noise)))
        return ("log_scale", "log_spread", "log_df", "log_common", *own)

    @property
    def n_coordinates(self) -> int:
        return SHARED + 2 * len(self.noise)

    @property
    def constants(self) -> Floats:
        """R, above a row of the noise's standard deviations and a row of δ's upper end."""
        deviations = np.sqrt(self.noise.diagonal())
        most = np.full(len(deviations), self._most_excess)
        return np.vstack([self.noise / deviations / deviations[:, None], deviations, most])

    @property
    def _most_excess(self) -> float:
        return EXCESS_PER_RESPONSE * len(self.noise) + EXCESS_GROWTH * self.contrasts**2

    def _df(self, theta: Tensor, xp: Any) -> Tensor:
        place = 1 / (1 + xp.exp(-theta[..., STRENGTH]))
        excess = LEAST_EXCESS * xp.exp(np.log(self._most_excess / LEAST_EXCESS) * place)
        signal = xp.exp(2 * theta[..., SCALE]) * (1 + xp.exp(self._log_common(theta)))
        share = 1 / (1 + signal)
        return (len(self.noise) - 1 + excess) * (1 + NOISE_WEIGHT * share * share * share)

    def _log_scales(self, theta: Tensor, xp: Any) -> Tensor:
        own = theta[..., SHARED : SHARED + len(self.noise)]
        return theta[..., SCALE, None] + xp.exp(theta[..., SPREAD, None]) * own

    def _log_common(self, theta: Tensor) -> Tensor:
        return COMMON_MEAN + COMMON_DEVIATION * theta[..., COMMON]

    def wishart_given(self, theta: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        d, df = len(self.noise), self._df(theta, xp)
        scales = xp.exp(self._log_scales(theta, xp)) * np.sqrt(self.noise.diagonal())
        sharp = SHARPNESS * (LEAN_DEVIATION * theta[LEAN] + theta[SHARED + d :])
        loadings = sharp / xp.sqrt(1 + sharp * sharp)
        shape = xp.exp(self._log_common(theta)) * loadings[:, None] * loadings[None, :] + np.eye(d)
        return df * (scales[:, None] * shape * scales[None, :] + self.noise), df

    def hyper_log_density(self, theta: Tensor, xp: Any = np) -> Tensor:
        normals, strength = theta[COMMON:], theta[STRENGTH]
        spread = theta[SPREAD] - 0.5 / SPREAD_DEVIATION**2 * xp.exp(2 * theta[SPREAD])
        uniform = strength - 2 * xp.log(1 + xp.exp(strength))
        scale = -xp.log(1 + xp.exp(2 * (SCALE_KNEE - theta[SCALE])))
        return scale + spread + uniform - 0.5 * (normals * normals).sum()

    def log_density(
        self, covariance: Tensor, noise: Tensor, xp: Any = np, theta: Tensor = None
    ) -> Tensor:
        d, (scale, df) = len(self.noise), self.wishart_given(theta, xp)
        root, scale_root = xp.linalg.cholesky(covariance + noise), xp.linalg.cholesky(scale)
        whitened = solve_lower(root, scale_root, xp)
        gammas = (special if xp is np else xp).gammaln((df - np.arange(d)) / 2).sum()
        constant = df / 2 * (log_determinant(scale_root, xp) - d * np.log(2)) - gammas
        kernel = (df + d + 1) * log_determinant(root, xp) + (whitened * whitened).sum()
        return constant - 0.5 * kernel

    def reported(self, theta: Floats) -> Floats:
        """The loadings are left out: turning them all round changes nothing."""
        shared = [theta[..., SCALE], theta[..., SPREAD], np.log(self._df(theta, np))]
        shared.append(self._log_common(theta))
        return np.concatenate([np.stack(shared, axis=-1), self._log_scales(theta, np)], axis=-1)
