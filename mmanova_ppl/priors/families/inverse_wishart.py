"""The paper's prior."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from mmanova_ppl.priors.matrices import (
    Tensor,
    log_determinant,
    semidefinite_root,
    solve_lower,
    sum_of_squares,
)
from mmanova_ppl.priors.prior import SQUARE, Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted


@dataclass(frozen=True, eq=False)
class InverseWishart(Prior):
    """The paper's prior, on U_b = Σ_b + (finer batches and residual) / r_b, or on Σ_ε.

    Its density is |U|^(-(κ + d + 1)/2) exp(-tr(Ψ U⁻¹)/2), wherever Σ is positive definite.

    Attributes:
        scale: Ψ, as a number, one variance for each response, or a matrix.
        df: κ. With the default zeros the prior is improper and needs no units.
        mean: For the intercept or a common slope only. Such a term becomes a batch with one
            level, drawn from N(mean, Σ_b).
        automatic: Set by the library when it chose this prior because levels were too few.
    """

    scale: Any = 0.0
    df: float = 0.0
    _: KW_ONLY
    mean: Any = None
    automatic: bool = False

    tag = "inverse_wishart"
    saved_fields = (("scale", SQUARE), ("df", ""), ("mean", "response"), ("automatic", ""))
    sites = ("batch", "residual", "one level")
    on_total = conjugate = True
    takes_stacks = True

    def resolve(self, site: Site) -> Prior:
        dimension, what = site.dimension, site.what
        scale = site.matrix(self.scale, "scale", semidefinite=True)
        df = site.number(self.df, "df", positive=False)
        if site.df + df <= dimension - 1:
            raise MmanovaError(
                f"{what} leaves the posterior improper: {counted(site.df, 'degree')} of freedom "
                f"and df={df:g} are too few for {site.contents}. "
                f"Use df > {dimension - 1 - site.df}."
            )
        mean = None
        if site.kind == "one level":
            mean = site.vector(0.0 if self.mean is None else self.mean, "mean")
        elif self.mean is not None:
            raise MmanovaError(f"{what} has a mean, which only a term with one level can. Drop it.")
        if site.kind == "residual" and site.df < dimension:
            rows = site.estimates()
            site.matrix(rows.T @ rows + scale, "scale, with so few residuals,", semidefinite=False)
        return InverseWishart(scale, df, mean=mean, automatic=self.automatic)

    def uses_data(self, site: Site) -> bool:
        return False

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        root = xp.linalg.cholesky(covariance + noise)
        density = -(self.df + len(self.scale) + 1) / 2 * log_determinant(root, xp)
        if not self.scale.any():
            return density
        whitened = solve_lower(root, semidefinite_root(self.scale), xp)
        return density - 0.5 * sum_of_squares(whitened, xp)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        from scipy.stats import invwishart

        return invwishart.rvs(self.df, self.scale, count, rng).reshape(count, *self.scale.shape)

    @property
    def is_proper(self) -> bool:
        return bool(self.df > len(self.scale) - 1 and np.linalg.slogdet(self.scale).sign > 0)

    @property
    def rests_on_prior(self) -> bool:
        return bool(self.automatic)

    @property
    def level_mean(self) -> Floats | None:
        return self.mean

    def wishart(self) -> tuple[Floats, float]:
        return self.scale, self.df

    def inflation(self, df: int) -> float:
        """Each variance has ν + κ - d + 1 degrees of freedom, where the data have ν."""
        if self.scale.any() and not self.automatic:
            return 1.0
        return float(chdtri(df, 0.5) / chdtri(df + self.df - len(self.scale) + 1, 0.5))
