"""Step 2. The priors and the data give each M an inverse-Wishart posterior.

    prior       U_b ~ W⁻¹(Ψ_b, κ_b)                 Σ_ε ~ W⁻¹(Ψ_ε, κ_ε)                (6), (7)
    posterior   U_b ~ W⁻¹(Ψ_b + B_b, κ_b + ν_b)     Σ_ε ~ W⁻¹(Ψ_ε + SS_ε, κ_ε + ν_ε)   (14), (13)

Two things differ from the printed equations. B_b sums over orthonormal contrasts, and not over
labelled levels. And ν_ε is n less the rank of the design, not n less the number of levels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mmanova_ppl.analytic.subspaces import (
    Subspace,
    estimates_of,
    level_means,
    member_roots,
    subspaces_of,
)
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Stratum:
    """M ~ W⁻¹(root rootᵀ, df), before the restriction.

    Attributes:
        members, scales, loadings: Those of its `Subspace`.
        root: The lower root of r (Ψ + B). For a batch that is confined to a span of q directions,
            the d × q root of r B.
        df: κ + ν.
        bound: For the residual, the lower root of any known error V. Then M = Σ_ε + V.
        is_known: M is root rootᵀ itself: the known error V, in a model with no residual.
        mixture: A prior whose Ψ and κ depend on hyperparameters, and so are left out here.
    """

    name: str
    members: tuple[int, ...]
    scales: Floats
    root: Floats
    df: Any
    loadings: tuple[Floats, ...] = ()
    bound: Floats | None = None
    mixture: Any = None
    is_known: bool = False

    @property
    def order(self) -> int:
        """The order of M: d, or kd for a block."""
        return len(self.root)

    @property
    def is_confined(self) -> bool:
        return self.root.shape[1] < self.order

    @property
    def stack(self) -> Floats:
        """`root`, with an axis of draws. Given hyperparameters, it and `df` have their own."""
        return self.root.reshape(*self.root.shape[:2], -1)

    def among(self, kept: Integers) -> "Stratum":
        """The stratum for some of the draws."""
        if self.root.ndim == 2:
            return self
        return replace(self, root=self.root.take(kept, axis=-1), df=self.df[kept])

    def noise(self, roots: Sequence[Floats] | Mapping[int, Floats]) -> list[Floats]:
        """A root of each part of M less G, from those of every G."""
        return member_roots(roots, self.members[1:], self.loadings[1:])


def lower_root(*parts: Floats) -> Floats:
    """The lower root of the scatter of some arrays of rows, which may be singular."""
    order = parts[0].shape[1]
    packed = lapack.dgeqrf(np.concatenate([*parts, np.zeros((order, order))]))[0][:order]
    return packed.T * np.tri(order) * np.where(packed.diagonal() < 0, -1, 1)


def _updated(rows: Floats, df: int, prior: Prior) -> tuple[Floats, float]:
    """The root of Ψ + B, and κ + ν, where B is the scatter of `rows`."""
    if (form := prior.form(rows.shape[1])).rank < form.order:
        return form.span, df
    scale, extra = prior.wishart() or (np.zeros(0), 0)
    return lower_root(rows, *([semidefinite_root(scale).T] if scale.any() else [])), df + extra


def batch_stratum(subspace: Subspace, estimates: Floats, prior: Prior) -> Stratum:
    """Equation (14), times r_b."""
    root, df = _updated(estimates, subspace.terms[0].df, prior)
    scales, mixture = subspace.scales, prior if prior.hyperparameter_names else None
    name, members, loadings = subspace.name, subspace.members, subspace.loadings
    return Stratum(name, members, scales, scales[:, None] * root, df, loadings, mixture=mixture)


def residual_stratum(design: Design, residuals: Floats, prior: Prior) -> Stratum:
    """Equation (13), from rows whose scatter is SS_ε."""
    root, df = _updated(residuals, design.residual.df, prior)
    errors = design.errors
    bound = None if errors.is_proportional else lower_root(semidefinite_root(errors.known[0]).T)
    return Stratum(RESIDUAL, (len(design.blocks),), np.ones(len(root)), root, df, bound=bound)


def known_stratum(design: Design) -> Stratum:
    """With no Σ_ε, the rows' common known error takes its place in every other M."""
    root = lower_root(semidefinite_root(design.errors.known[0]).T)
    return Stratum(RESIDUAL, (len(design.blocks),), np.ones(len(root)), root, np.inf, is_known=True)


def stratify(design: Design, priors: Priors) -> tuple[Stratum, ...]:
    """One stratum for each of `Design.covariance_sizes`. The last is always the errors'."""
    means = level_means(priors)
    strata = [
        batch_stratum(subspace, estimates_of(design, subspace, means), priors[subspace.name])
        for subspace in subspaces_of(design)
        if not subspace.terms[0].flat
    ]
    if not design.has_residual:
        return (*strata, known_stratum(design))
    residuals = semidefinite_root(design.residual.scatter).T
    return (*strata, residual_stratum(design, residuals, priors[RESIDUAL]))


def finest_first(strata: Sequence[Stratum]) -> list[Stratum]:
    """An order in which each stratum comes after all its other members."""
    ordered: dict[int, Stratum] = {}
    while len(ordered) < len(strata):
        for place, stratum in enumerate(strata):
            if all(member in ordered for member in stratum.members[1:]):
                ordered.setdefault(place, stratum)
    return list(ordered.values())
