"""A mixture of inverse-Wisharts that learns its own scale and strength."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mmanova_ppl.priors.families.default import Default
from mmanova_ppl.priors.matrices import (
    Tensor,
    log_determinant,
    solve_lower,
    sum_of_squares,
    vector_sum,
)
from mmanova_ppl.priors.prior import SQUARE, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.notes import routine

# Places in θ. After these come each z_j, and then each w_j.
SCALE, SPREAD, STRENGTH, COMMON, TOTAL, SHARED = range(6)
# The constants were chosen on `validation.truths.tuning`.
SCALE_KNEE = -1.3
LEAST_TILT, TILT_GROWTH, MOST_TILT = -0.6, 0.75, 1.7
SPREAD_DEVIATION = 0.5
COMMON_MEAN, COMMON_DEVIATION = 7.0, 6.0
TOTAL_MEAN, TOTAL_DEVIATION = 0.8, 2.4
SHARPNESS = 2.0
HOLLOW_FLOOR, HOLLOW_RIM, HOLLOW_POWER = 0.02, 0.3, 4
LEAST_EXCESS, EXCESS_PER_RESPONSE, EXCESS_HALVED, EXCESS_GROWTH = 0.05, 40.0, 5.0, 0.2
NOISE_WEIGHT = 300.0
ENOUGH_CONTRASTS = 60


@dataclass(frozen=True, eq=False)
class Hierarchical(Prior):
    """The prior for intervals that hold with few levels. With one response it is the default.

    Measure each response in the standard deviation of a level's noise, so that the noise is a
    correlation matrix R. Then U ~ inverse-Wishart(κ (T C T + R), κ), restricted jointly with its
    hyperparameters to where Σ is positive definite.

    - T is diagonal, with log t_j = μ + s z_j. s is half-normal and z_j normal. The density of μ
      falls off below a knee, where the batch is lost in the noise, and goes as e^(aμ) above it.
      The tilt a offsets the pull that a partly learned shape has on the determinant.
    - C = I + (g - 1) 1 1ᵀ / d + c v vᵀ. So g multiplies the variance of the responses' sum, and
      c v vᵀ is a common factor. log g and log c are normal, and v_j is a normal w_j squashed into
      (-1, 1). w is kept from the origin, where any c would fit and NUTS would meet a funnel.
    - κ = d - 1 + δ + 300 d / (1 + e^(2μ) (1 + c))³. The last part is there because a weak batch's U
      is mostly noise, which is known.
    - log δ is uniform, up to δ = d + 40 d / (1 + c/5) + ρ²/5. A strong factor is held loosely,
      since c and κ both large would make another funnel. ρ is ν up to 60, and then 60²/ν: many
      levels need no help, and a tight hold would leave θ a ridge too thin to walk.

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
    takes_stacks = True

    def resolve(self, site: Site) -> Prior:
        if site.dimension == 1 or site.why_proper:
            return Default().resolve(site)
        return Hierarchical(site.noise, site.df)

    def note(self, resolved: Prior, site: Site) -> str | None:
        if resolved.hyperparameter_names:
            return routine(
                "The hierarchical prior of {} measures each response in its residual's units."
            )
        return Default().note(resolved, site) or routine(
            "With one response, the hierarchical prior of {} is the default prior."
        )

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        own = (f"log_scale[{j}]" for j in range(len(self.noise)))
        return ("log_scale", "log_spread", "log_df", "log_common", *own, "log_total")

    @property
    def n_coordinates(self) -> int:
        return SHARED + 2 * len(self.noise)

    @property
    def constants(self) -> Floats:
        """R, above a row of the noise's standard deviations and one with ρ²/5 and a."""
        deviations = np.sqrt(self.noise.diagonal())
        others = np.resize([self._further_excess, self._tilt], len(deviations))
        return np.vstack([self.noise / deviations / deviations[:, None], deviations, others])

    @property
    def _further_excess(self) -> float:
        turned = ENOUGH_CONTRASTS**2 / max(self.contrasts, ENOUGH_CONTRASTS)
        return EXCESS_GROWTH * min(self.contrasts, turned) ** 2

    @property
    def _tilt(self) -> float:
        return min(LEAST_TILT + TILT_GROWTH * self.contrasts / len(self.noise), MOST_TILT)

    def _df(self, theta: Tensor, xp: Any) -> Tensor:
        d, common = len(self.noise), xp.exp(self._log_common(theta))
        most = d * (1 + EXCESS_PER_RESPONSE / (1 + common / EXCESS_HALVED))
        span = xp.log((most + self._further_excess) / LEAST_EXCESS)
        excess = LEAST_EXCESS * xp.exp(span / (1 + xp.exp(-theta[..., STRENGTH])))
        share = 1 / (1 + xp.exp(2 * theta[..., SCALE]) * (1 + common))
        return d - 1 + excess + NOISE_WEIGHT * d * share * share * share

    def _log_scales(self, theta: Tensor, xp: Any) -> Tensor:
        own = theta[..., SHARED : SHARED + len(self.noise)]
        return theta[..., SCALE, None] + xp.exp(theta[..., SPREAD, None]) * own

    def _log_common(self, theta: Tensor) -> Tensor:
        return COMMON_DEVIATION * theta[..., COMMON]

    def _log_total(self, theta: Tensor) -> Tensor:
        return TOTAL_MEAN + TOTAL_DEVIATION * theta[..., TOTAL]

    def wishart_given(self, theta: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        d, df = len(self.noise), self._df(theta, xp)
        scales = xp.exp(self._log_scales(theta, xp)) * np.sqrt(self.noise.diagonal())
        sharp = SHARPNESS * theta[..., SHARED + d :]
        loadings = xp.exp(self._log_common(theta) / 2)[..., None] * sharp / xp.sqrt(1 + sharp**2)
        shape = np.eye(d) + (xp.exp(self._log_total(theta))[..., None, None] - 1) / d
        shape = shape + loadings[..., :, None] * loadings[..., None, :]
        centre = scales[..., :, None] * shape * scales[..., None, :] + self.noise
        return df[..., None, None] * centre, df

    def hyper_log_density(self, theta: Tensor, xp: Any = np) -> Tensor:
        normals, strength = theta[..., TOTAL:], theta[..., STRENGTH]
        common = -0.5 * (theta[..., COMMON] - COMMON_MEAN / COMMON_DEVIATION) ** 2
        spread = theta[..., SPREAD] - 0.5 / SPREAD_DEVIATION**2 * xp.exp(2 * theta[..., SPREAD])
        uniform = strength - 2 * xp.log(1 + xp.exp(strength))
        height = 2 * (theta[..., SCALE] - SCALE_KNEE)
        scale = height + (self._tilt / 2 - 1) * xp.log(1 + xp.exp(height))
        length = vector_sum(theta[..., SHARED + len(self.noise) :] ** 2, xp)
        hollow = HOLLOW_POWER * xp.log((length + HOLLOW_FLOOR) / (length + HOLLOW_RIM))
        return scale + spread + uniform + common + hollow - 0.5 * vector_sum(normals * normals, xp)

    def log_density(
        self, covariance: Tensor, noise: Tensor, xp: Any = np, theta: Tensor = None
    ) -> Tensor:
        d, (scale, df) = len(self.noise), self.wishart_given(theta, xp)
        root, scale_root = xp.linalg.cholesky(covariance + noise), xp.linalg.cholesky(scale)
        whitened = solve_lower(root, scale_root, xp)
        gammas = vector_sum(
            (special if xp is np else xp).gammaln((df[..., None] - np.arange(d)) / 2), xp
        )
        constant = df / 2 * (log_determinant(scale_root, xp) - d * np.log(2)) - gammas
        kernel = (df + d + 1) * log_determinant(root, xp) + sum_of_squares(whitened, xp)
        return constant - 0.5 * kernel

    def reported(self, theta: Floats) -> Floats:
        """The loadings are left out: turning them all round changes nothing."""
        shared = [theta[..., SCALE], theta[..., SPREAD], np.log(self._df(theta, np))]
        columns = [each[..., None] for each in (*shared, self._log_common(theta))]
        columns += [self._log_scales(theta, np), self._log_total(theta)[..., None]]
        return np.concatenate(columns, axis=-1)
