"""The priors that users can ask for.

`resolve_priors` turns a request into a `Priors` mapping of plain numbers, once, and both
engines take those same numbers. A field that says "resolved" describes it after that step.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True, eq=False)
class InverseWishart:
    """The paper's prior, on U_b = Σ_b + (finer batches and residual) / r_b, or on Σ_ε.

    Attributes:
        scale: Ψ, as a number, one variance for each response, or a matrix. Resolved: d × d.
        df: κ. With the default zeros the prior is improper and needs no units.
        mean: For the intercept or a common slope only. Such a term becomes a batch with one
            level, drawn from N(mean, Σ_b). Resolved: length d for such a term, and else None.
        automatic: Set by the library when it chose this prior because levels were too few.
    """

    scale: Any = 0.0
    df: float = 0.0
    _: KW_ONLY
    mean: Any = None
    automatic: bool = False


@dataclass(frozen=True, eq=False)
class PseudoInverseWishart:
    """For fewer levels than responses: confine Σ_b to the span of the estimated levels.

    With A the d × q `basis`, Σ_b = A Ω Aᵀ. Let N be the finer batches and the residual over
    r_b, and V = (Aᵀ N⁻¹ A)⁻¹. The density of Ω is |Ω + V|^(-(q + 1)/2) (|N| / |V|)^(q/2). The
    second factor takes back what the estimates would say about N by lying exactly in the span,
    which they do by construction.

    Attributes:
        basis: Set by the library.
    """

    basis: Any = None


@dataclass(frozen=True, eq=False)
class HalfT:
    """Half-t standard deviations with an LKJ correlation, on Σ_b itself, as in brms.

    Attributes:
        scale: A number or one for each response. The default is each response's standard
            deviation, over the covariate's root mean square for a slope. Resolved: length d.
        df: The half-t's degrees of freedom.
        eta: The LKJ shape. One is uniform over correlation matrices.
    """

    scale: Any = None
    df: float = 3.0
    eta: float = 1.0


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Uncorrelated responses with half-t standard deviations. Fields are those of `HalfT`."""

    scale: Any = None
    df: float = 3.0


@dataclass(frozen=True, eq=False)
class KnownCorrelation:
    """Σ_b = σ²_b R with R known and the prior |U_b|^(-1/d). Ask for it with `correlation=`."""

    matrix: Any


@dataclass(frozen=True, eq=False)
class Normal:
    """A proper prior for a term with one level: the intercept or a common slope.

    Attributes:
        mean: A number or one for each response. Resolved: length d.
        covariance: A number, one variance for each response, or a matrix. Resolved: d × d.
    """

    mean: Any = 0.0
    covariance: Any = 1.0


Prior: TypeAlias = (
    InverseWishart | PseudoInverseWishart | HalfT | Diagonal | KnownCorrelation | Normal
)
# By name: every batch, the residual, and any one-level term that has a `Normal`.
Priors: TypeAlias = Mapping[str, Prior]
PriorRequest: TypeAlias = Prior | str | Mapping[str, Prior | str] | None
