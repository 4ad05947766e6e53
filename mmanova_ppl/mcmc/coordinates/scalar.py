"""The coordinates of `levels`, for one response, with every matrix written as a number.

    σ² = σ₀² exp(x),    c = ρ ĉ + √(ρ N) z,    with the reliability ρ = σ² / (σ² + N)

PyMC's own sampler compiles each kind of operation in a graph. With 1 × 1 factorisations and
products in it, that takes several times as long as for the same model written by hand.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.mcmc import distributions
from mmanova_ppl.mcmc.coordinates.levels import adjustment
from mmanova_ppl.mcmc.coordinates.pilot import mean_known
from mmanova_ppl.mcmc.coordinates.plan import Plan, prior_of
from mmanova_ppl.mcmc.coordinates.stages import Stage
from mmanova_ppl.mcmc.observable import observable
from mmanova_ppl.mcmc.tensors import Tensor, sparse_dot, unused
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats


def is_scalar(design: Design, plan: Plan) -> bool:
    """Whether every covariance is one number, and every term is taken in one stage."""
    terms = [stage.term.name for stage in plan.stages]
    sizes = set(design.covariance_sizes.values())
    return sizes == {1} and len(set(terms)) == len(terms) and not design.rows.matrices


class ScalarVariances(Transform):
    """A stack of 1 × 1 covariances, by the logs of their ratios to `start`."""

    name = "chart"
    ndim_supp = 3

    def __init__(self, start: Floats) -> None:
        self.start = start

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.start * pt.exp(value)[:, None, None]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.specify_shape(pt.log(value / self.start).squeeze((1, 2)), len(self.start))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return value.sum()


class StandardErrors(Transform):
    """A flat term's levels, by their coefficients' distance from ĉ in fixed standard errors."""

    name = "z"

    def __init__(self, stage: Stage, estimates: Floats, errors: Floats) -> None:
        self.stage, self.estimates, self.errors = stage, estimates, errors

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        levels = sparse_dot(self.stage.basis.matrix, self.estimates + self.errors * value)
        return levels if self.stage.term.factors else levels.squeeze(0)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        coefficients = sparse_dot(self.stage.basis.inverse, pt.atleast_2d(value))
        return pt.specify_shape((coefficients - self.estimates) / self.errors, self.errors.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros(())


def _noise(design: Design, plan: Plan, stage: Stage, variances: Mapping[str, Tensor]) -> Tensor:
    """N, the variance of each coefficient's estimate, (coefficient, 1)."""
    residual, sources = design.residual, [each.term.name for each in plan.stages]
    shares = zip(residual.groups, residual.group_shares, strict=True)
    errors = sum((share * variances[group] for group, share in shares), mean_known(design))
    units = (stage.to_units / plan.regression.error_root).item() ** 2
    parts = zip([*sources, RESIDUAL], units * stage.noise_weights[0][stage.group].T, strict=True)
    known = {**variances, RESIDUAL: errors}
    return sum(
        (each[:, None] if np.ptp(each) else each[0]) * known[name]
        for name, each in parts
        if name in known and each.any()
    )


def scalar_levels(
    design: Design,
    priors: Priors,
    plan: Plan,
    start: Floats,
    variances: Mapping[str, Tensor],
    names: Mapping[str, Any],
) -> dict[str, Tensor]:
    """Add each term's levels to the current model. `start` is a guess at the `variances`."""
    levels: dict[str, Tensor] = {}
    for index, stage in enumerate(plan.stages):
        term, matrix = stage.term, stage.basis.matrix
        name, dims = unused(names[term.name]["name"]), names[term.name]["dims"]
        estimates, prior = stage.estimates * stage.to_units, prior_of(design, priors, term)
        if prior is None:
            errors = _noise(design, plan, stage, distributions.by_name(design, start)) ** 0.5
            errors = np.broadcast_to(errors, estimates.shape)
            transform, initial = StandardErrors(stage, estimates, errors), matrix @ estimates
            initial = initial if term.factors else initial[0]
            levels[term.name] = distributions.Flat(
                name, term.name, initial, dims=dims, default_transform=transform
            )
            continue
        mean = distributions.level_mean(prior, 1)
        variance = prior.saved()["covariance"] if term.flat else variances[term.name]
        if stage.adjustments:
            estimates = adjustment(stage, plan.stages[:index], list(levels.values())) + estimates
        noise = _noise(design, plan, stage, variances)
        reliability = variance / (variance + noise)
        centre, deviation = reliability * (estimates - mean), pt.sqrt(reliability * noise)
        shape = stage.estimates.shape
        z = distributions.ScalarStandardised(
            unused(f"{term.name}_z"), centre, deviation, variance, shape
        )
        values = sparse_dot(matrix, centre + deviation * z) + mean
        values = values if term.factors else values.squeeze(0)
        values = observable(values, stage.basis, mean, variance)
        levels[term.name] = pm.Deterministic(name, values, dims=dims)
    return levels
