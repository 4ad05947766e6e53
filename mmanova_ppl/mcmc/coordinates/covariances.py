"""One vector of free numbers for all the covariances, each as Σ = C T Tᵀ Cᵀ.

Covariances of one form and size share a `Parametrization`, which keeps PyTensor's graph small.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.forms import Form
from mmanova_ppl.mcmc.coordinates.parametrizations import (
    Bartlett,
    LogCholesky,
    LogScale,
    LogVariances,
    Member,
    Parametrization,
    PartialCorrelations,
    Triangles,
)
from mmanova_ppl.mcmc.coordinates.pilot import like_the_errors
from mmanova_ppl.mcmc.coordinates.plan import Plan
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.tensors import Tensor
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.support.arrays import Floats


class CovarianceTransform(Transform):
    """PyMC's transform between that vector and the stack of every Σ, padded with zeros."""

    # PyMC puts this in the name of the value variable, which users' programs may hold.
    name = "chart"
    ndim_supp = 3

    def __init__(self, design: Design, parametrizations: Sequence[Parametrization]) -> None:
        self.design, self.parametrizations = design, parametrizations
        self.names = list(design.covariance_sizes)
        self._ends = np.cumsum([0, *(len(p.names) * p.n_coordinates for p in parametrizations)])
        self.n_coordinates = int(self._ends[-1])

    @cached_property
    def start(self) -> Floats:
        """The stack at which every coordinate is zero."""
        covariances: dict[str, Floats] = {}
        for each in self.parametrizations:
            roots = each.scaling * each.initial_diagonal[:, None]
            covariances |= {name: r @ r.T for name, r in zip(each.names, roots, strict=True)}
        return stacked(self.design, covariances)

    def _triangles(self, value: Tensor) -> list[Triangles]:
        parts = zip(self.parametrizations, self._ends, self._ends[1:], strict=False)
        return [
            each.triangles(value[start:end].reshape((len(each.names), each.n_coordinates)))
            for each, start, end in parts
        ]

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        parts, largest = [], self.start.shape[-1]
        for each, triangles in zip(self.parametrizations, self._triangles(value), strict=True):
            padding = ((0, 0), (0, largest - each.order), (0, 0))
            roots = np.pad(each.scaling, padding) @ triangles.values
            parts.append(roots @ roots.mT)
        order = np.argsort([self.names.index(n) for p in self.parametrizations for n in p.names])
        stack = parts[0] if len(parts) == 1 else pt.concatenate(parts)[order]
        return pt.specify_shape(stack, self.start.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return sum(each.log_jacobian for each in self._triangles(value))

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.specify_shape(self.coordinates(value, pt), (self.n_coordinates,))

    def coordinates(self, stack: Tensor, xp: Any) -> Tensor:
        """`forward`. NumPy can do it for the paper's coordinates, and for many draws at once."""
        parts = []
        for each in self.parametrizations:
            places = np.array([self.names.index(name) for name in each.names])
            own = xp.take(stack, places, axis=stack.ndim - 3)[..., : each.order, : each.order]
            free = each.coordinates(each.triangles_of(own, xp), xp)
            parts.append(free.reshape((*stack.shape[:-3], -1)) if xp is np else free.ravel())
        return xp.concatenate(parts, axis=-1)

    def roots(self, draws: Mapping[str, Floats]) -> dict[str, Floats]:
        """Roots of (chain, draw) draws of each Σ. Taken of T Tᵀ, they lose the fewest digits."""
        roots = {}
        for each in self.parametrizations:
            members = zip(each.names, each.scaling, each.inverse_scaling, strict=True)
            for name, scaling, inverse in members:
                values, vectors = np.linalg.eigh(inverse @ draws[name] @ inverse.T)
                root = scaling @ (vectors * np.sqrt(np.abs(values))[..., None, :])
                roots[name] = np.pad(root, [(0, 0)] * 3 + [(0, each.order - each.rank)])
        return roots


def _suited(form: Form, prior: Prior, for_nuts: bool) -> type[Parametrization]:
    if not form.estimates_correlations:
        return LogVariances if form.known_matrix is None else LogScale
    if not for_nuts:
        return LogCholesky
    return Bartlett if prior.on_total else PartialCorrelations


def covariance_transform(design: Design, priors: Priors, plan: Plan | None) -> CovarianceTransform:
    """Scaled by the plan's pilot fit, or with no plan by the errors' covariance."""
    alike: dict[tuple[type[Parametrization], int, int], list[Member]] = {}
    for name, order in design.covariance_sizes.items():
        form = priors[name].form(order)
        pilot = like_the_errors(design, name) if plan is None else plan.pilots[name]
        kind = _suited(form, priors[name], for_nuts=plan is not None)
        alike.setdefault((kind, order, form.rank), []).append(Member(name, form, pilot))
    return CovarianceTransform(design, [kind(members) for (kind, *_), members in alike.items()])
