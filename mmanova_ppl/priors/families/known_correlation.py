"""One variance times a known matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.design.linear import forms
from mmanova_ppl.priors.matrices import Tensor, log_determinant
from mmanova_ppl.priors.prior import SQUARE, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.notes import routine


@dataclass(frozen=True, eq=False)
class KnownCorrelation(Prior):
    """Σ_b = σ²_b R with R known and the prior |U_b|^(-1/d). Ask for it with `correlation=`."""

    matrix: Any

    tag = "known_correlation"
    saved_fields = (("matrix", SQUARE),)
    sites = ()
    structure = "scaled"
    on_total = conjugate = True
    takes_stacks = True

    def form(self, order: int) -> forms.Form:
        return forms.Scaled(order, self.matrix)

    def note(self, resolved: Prior, site: Site) -> str:
        return routine("The covariance of {} is taken to be a known matrix times one variance.")

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        return -log_determinant(xp.linalg.cholesky(covariance + noise), xp) / len(self.matrix)
