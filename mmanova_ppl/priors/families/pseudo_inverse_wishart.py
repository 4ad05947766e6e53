"""The paper's prior for fewer levels than responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.design.linear import forms
from mmanova_ppl.priors.families.inverse_wishart import InverseWishart
from mmanova_ppl.priors.matrices import Tensor, log_determinant, solve_lower
from mmanova_ppl.priors.prior import Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.errors import MmanovaError


@dataclass(frozen=True, eq=False)
class PseudoInverseWishart(Prior):
    """For fewer levels than responses: confine Σ_b to the span of the estimated levels.

    With A the d × q `basis`, Σ_b = A Ω Aᵀ. Let N be the finer batches and the residual over
    r_b, and V = (Aᵀ N⁻¹ A)⁻¹. The density of Ω is |Ω + V|^(-(q + 1)/2) (|N| / |V|)^(q/2). The
    second factor takes back what the estimates would say about N by lying exactly in the span,
    which they do by construction.

    Attributes:
        basis: Set by the library.
    """

    basis: Any = None

    tag, name = "pseudo_inverse_wishart", "pseudo"
    saved_fields = (("basis", "response direction"),)
    sites = ("batch",)
    structure = "confined"
    on_total = conjugate = True
    takes_stacks = True

    def resolve(self, site: Site) -> Prior:
        if site.df >= site.dimension:
            return InverseWishart(np.zeros((site.dimension, site.dimension)))
        deviations = np.sqrt(site.noise.diagonal())
        _, lengths, directions = np.linalg.svd(site.estimates() / deviations, full_matrices=False)
        if lengths[site.df - 1] <= 1e-9 + 1e-12 * lengths[0]:
            raise MmanovaError(
                f"The estimated levels of `{site.name}` span fewer than {site.df} directions, "
                "so the pseudo-inverse-Wishart is not defined. Use the default prior."
            )
        return PseudoInverseWishart((directions.T * lengths)[:, : site.df] * deviations[:, None])

    def note(self, resolved: Prior, site: Site) -> str | None:
        if not resolved.rests_on_prior:
            return None
        return (
            "The covariance of {} is confined to the span of its estimated levels: new levels are "
            "taken to vary in no other direction."
        )

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        # |Ω + V| = |U| |V| / |N|, so beside a power of |U| there is one of |N| / |V|.
        rank, noise_root = self.basis.shape[1], xp.linalg.cholesky(noise)
        seen = solve_lower(noise_root, self.basis, xp)
        ratio = log_determinant(noise_root, xp) + log_determinant(
            xp.linalg.cholesky(seen.mT @ seen), xp
        )
        total = log_determinant(xp.linalg.cholesky(covariance + noise), xp)
        return (rank + 0.5) * ratio - (rank + 1) / 2 * total

    @property
    def rests_on_prior(self) -> bool:
        return True

    def form(self, order: int) -> forms.Form:
        return forms.Confined(order, self.basis)
