"""A proper prior for the intercept or a common slope."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.priors.prior import SQUARE, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """A proper prior for a term with one level: the intercept or a common slope.

    Attributes:
        mean: A number or one for each response.
        covariance: A number, one variance for each response, or a matrix.
    """

    mean: Any = 0.0
    covariance: Any = 1.0

    tag = "normal"
    saved_fields = (("mean", "response"), ("covariance", SQUARE))
    sites = ("one level",)
    structure = "level"
    on_covariance = False

    def resolve(self, site: Site) -> Prior:
        covariance = site.matrix(self.covariance, "covariance", semidefinite=False)
        return Normal(site.vector(self.mean, "mean"), covariance)

    def uses_data(self, site: Site) -> bool:
        return False

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the level."""
        noise = rng.standard_normal((count, len(self.mean)))
        return self.mean + noise @ semidefinite_root(self.covariance).T

    @property
    def is_proper(self) -> bool:
        return True

    @property
    def level_mean(self) -> Floats:
        return self.mean
