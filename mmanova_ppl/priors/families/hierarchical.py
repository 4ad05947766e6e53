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
SCALE, SPREAD, STRENGTH, COMMON, SHARED = range(5)
SCALE_POWER = 0.5
# δ runs from the first to the second plus d² times the third.
LEAST_EXCESS, MOST_EXCESS, EXCESS_GROWTH = 0.1, 1.0, 0.3
COMMON_DEVIATION = 2.5
SHARPNESS = 4.0
NOISE_WEIGHT = 40.0


@dataclass(frozen=True, eq=False)
class Hierarchical(Prior):
    """The prior for intervals that hold with few levels. With one response it is the default.

    Measure each response in the standard deviation of a level's noise, so that the noise is a
    correlation matrix R. Then U ~ inverse-Wishart(κ (T P T + R), κ), jointly with its
    hyperparameters restricted to where Σ is positive definite.

    - T is diagonal, with log t_j = μ + s z_j. p(μ) ∝ e^(μ/2), s is half-normal and z_j normal.
    - P has one common factor: P_jk = ρ v_j v_k, where logit ρ is normal, and v_j is a normal
      w_j squashed into (-1, 1).
    - κ = (d - 1 + δ) (1 + 40 / (1 + e^(2μ))²), with log δ uniform. The second factor is there
      because a weak batch's U is mostly noise, which is known.

    Attributes:
        noise: Set by the library: Σ̂_ε / r_b.
    """

    noise: Any = None

    tag = name = "hierarchical"
    saved_fields = (("noise", SQUARE),)
    sites = ("batch",)
    on_total = conjugate = True

    def resolve(self, site: Site) -> Prior:
        if site.dimension == 1 or site.why_proper:
            return Default().resolve(site)
        return Hierarchical(site.noise)

    def note(self, resolved: Prior, site: Site) -> str | None:
        if resolved.hyperparameter_names:
            return "The hierarchical prior of {} measures each response in its residual's units."
        return Default().note(resolved, site) or (
            "With one response, the hierarchical prior of {} is the default prior."
        )

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        own = (f"log_scale[{j}]" for j in range(len(self.noise)))
        return ("log_scale", "log_spread", "log_df", "common_share", *own)

    @property
    def n_coordinates(self) -> int:
        return SHARED + 2 * len(self.noise)

    @property
    def constants(self) -> Floats:
        """R, above a last row of the noise's standard deviations."""
        deviations = np.sqrt(self.noise.diagonal())
        return np.vstack([self.noise / deviations / deviations[:, None], deviations])

    def _df(self, theta: Tensor, xp: Any) -> Tensor:
        place = 1 / (1 + xp.exp(-theta[..., STRENGTH]))
        most = MOST_EXCESS + EXCESS_GROWTH * len(self.noise) ** 2
        excess = LEAST_EXCESS * xp.exp(np.log(most / LEAST_EXCESS) * place)
        noise_share = 1 / (1 + xp.exp(2 * theta[..., SCALE]))
        return (len(self.noise) - 1 + excess) * (1 + NOISE_WEIGHT * noise_share * noise_share)

    def _log_scales(self, theta: Tensor, xp: Any) -> Tensor:
        own = theta[..., SHARED : SHARED + len(self.noise)]
        return theta[..., SCALE, None] + xp.exp(theta[..., SPREAD, None]) * own

    def _common_share(self, theta: Tensor, xp: Any) -> Tensor:
        return 1 / (1 + xp.exp(-COMMON_DEVIATION * theta[..., COMMON]))

    def wishart_given(self, theta: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        d, df = len(self.noise), self._df(theta, xp)
        scales = xp.exp(self._log_scales(theta, xp)) * np.sqrt(self.noise.diagonal())
        sharp = SHARPNESS * theta[SHARED + d :]
        loadings = sharp / xp.sqrt(1 + sharp * sharp)
        common = self._common_share(theta, xp) * loadings[:, None] * loadings[None, :]
        correlation = common * (1 - np.eye(d)) + np.eye(d)
        return df * (scales[:, None] * correlation * scales[None, :] + self.noise), df

    def hyper_log_density(self, theta: Tensor, xp: Any = np) -> Tensor:
        normals, strength = theta[COMMON:], theta[STRENGTH]
        spread = theta[SPREAD] - 0.5 * xp.exp(2 * theta[SPREAD])
        uniform = strength - 2 * xp.log(1 + xp.exp(strength))
        return SCALE_POWER * theta[SCALE] + spread + uniform - 0.5 * (normals * normals).sum()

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
        shared.append(self._common_share(theta, np))
        return np.concatenate([np.stack(shared, axis=-1), self._log_scales(theta, np)], axis=-1)
