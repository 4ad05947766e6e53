"""Free coordinates for the covariances, by the structure that their priors allow.

Every chart writes Σ = C T Tᵀ Cᵀ, with C fixed and T lower triangular with a positive diagonal.
Covariances of one kind and size share a chart's arrays, which keeps PyTensor's graph small.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from mmanova_ppl.design.design import Design
from mmanova_ppl.mcmc.coordinates.plan import Plan, plain_guess
from mmanova_ppl.mcmc.coordinates.triangles import (
    Bartlett,
    Chart,
    Deviations,
    LogCholesky,
    Scale,
    Variances,
)
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.tensors import Tensor
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.support.arrays import Floats


class Atlas(Transform):
    """PyMC's transform between one vector and the stack of every covariance, padded with zeros."""

    name = "chart"
    ndim_supp = 3

    def __init__(self, design: Design, charts: Sequence[Chart]) -> None:
        self.design, self.charts = design, charts
        self.names = list(design.covariance_sizes)
        self.ends = np.cumsum([0, *(len(chart.names) * chart.width for chart in charts)])

    @cached_property
    def start(self) -> Floats:
        """The stack at which every coordinate is zero."""
        roots = {
            name: root
            for chart in self.charts
            for name, root in zip(chart.names, chart.axes * chart.origin[:, None], strict=True)
        }
        return stacked(self.design, {name: root @ root.T for name, root in roots.items()})

    def _triangles(self, value: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [
            chart.triangles(value[start:end].reshape((len(chart.names), chart.width)))
            for chart, start, end in zip(self.charts, self.ends, self.ends[1:], strict=False)
        ]

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        parts, largest = [], self.start.shape[-1]
        for chart, (triangles, _) in zip(self.charts, self._triangles(value), strict=True):
            padding = ((0, 0), (0, largest - chart.axes.shape[1]), (0, 0))
            roots = np.pad(chart.axes, padding) @ triangles
            parts.append(roots @ roots.mT)
        order = np.argsort([self.names.index(n) for chart in self.charts for n in chart.names])
        stack = parts[0] if len(parts) == 1 else pt.concatenate(parts)[order]
        return pt.specify_shape(stack, self.start.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return sum(log_jacobian for _, log_jacobian in self._triangles(value))

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.specify_shape(self.coordinates(value, pt), (int(self.ends[-1]),))

    def coordinates(self, stack: Tensor, xp: Any) -> Tensor:
        """`forward`. NumPy can do it for the paper's coordinates, and for many draws at once."""
        parts = []
        for chart in self.charts:
            size, places = chart.axes.shape[1], np.array([self.names.index(n) for n in chart.names])
            own = xp.take(stack, places, axis=stack.ndim - 3)[..., :size, :size]
            free = chart.coordinates(chart.triangles_of(own, xp), xp)
            parts.append(free.reshape((*stack.shape[:-3], -1)) if xp is np else free.ravel())
        return xp.concatenate(parts, axis=-1)

    def roots(self, draws: Mapping[str, Floats]) -> dict[str, Floats]:
        """Square roots of draws of the covariances. In a chart's axes they lose fewest digits."""
        roots = {}
        for chart in self.charts:
            for name, axes, inverse in zip(chart.names, chart.axes, chart.inverse, strict=True):
                values, vectors = np.linalg.eigh(inverse @ draws[name] @ inverse.T)
                root = axes @ (vectors * np.sqrt(np.abs(values))[..., None, :])
                roots[name] = np.pad(root, [(0, 0)] * 3 + [(0, axes.shape[0] - axes.shape[1])])
        return roots


def _kind(prior: Prior, for_nuts: bool) -> type[Chart]:
    if prior.structure in ("diagonal", "scaled"):
        return Variances if prior.structure == "diagonal" else Scale
    if not for_nuts:
        return LogCholesky
    return Bartlett if prior.on_total else Deviations


def atlas_of(design: Design, priors: Priors, plan: Plan | None) -> Atlas:
    families: dict[tuple[type[Chart], int, int], list[str]] = {}
    for name, size in design.covariance_sizes.items():
        family = _kind(priors[name], plan is not None), size, priors[name].rank(size)
        families.setdefault(family, []).append(name)
    charts = [
        kind(
            names,
            [priors[name] for name in names],
            [plain_guess(design, name) if plan is None else plan.guesses[name] for name in names],
        )
        for (kind, _, _), names in families.items()
    ]
    return Atlas(design, charts)
