"""The levels, in coordinates that depend on the covariances and on the coarser levels.

A coefficient is F η, with F Fᵀ = Σ_b and η standard normal (flat, for a flat term). Then η is its
mean given the stage's estimate, plus a root of its conditional covariance times a variable z. That
is centred for a strong batch, and non-centred for a null one. The prior of z is the one that makes
the levels exactly N(0, Σ_b), so the model is the paper's whatever the estimates are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.mcmc import distributions
from mmanova_ppl.mcmc.bases import level_basis
from mmanova_ppl.mcmc.coordinates.charts import Atlas
from mmanova_ppl.mcmc.coordinates.plan import Plan, prior_of
from mmanova_ppl.mcmc.coordinates.stages import Stage, pairwise
from mmanova_ppl.mcmc.observable import observable
from mmanova_ppl.mcmc.tensors import Tensor, diagonals, invert_lower, rows_dot, sparse_dot, unused
from mmanova_ppl.priors import Priors
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Spread:
    """A term's levels given those of the `earlier` terms of its block.

    Attributes:
        factor: F, in the user's units. Its columns beyond the covariance's rank are zero.
        whitened: F in the term's own frame.
        marginal: A factor of its covariance when the earlier terms are not given, whitened.
        regression: The earlier terms' levels, side by side, times this are its mean.
    """

    factor: Tensor
    whitened: Tensor
    marginal: Tensor
    earlier: tuple[str, ...] = ()
    regression: Tensor = None


class FlatLevels(Transform):
    """The same change of variables for a flat term, whose z would have no proper prior."""

    name = "z"

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        (*_, centre, roots), columns = inputs, self.stage.columns
        levels = sparse_dot(
            self.stage.basis.matrix, rows_dot(centre + value, roots) @ columns.frame.T
        )
        levels = pt.specify_shape(levels, self.stage.levels.shape)
        return levels if columns.term.factors else levels[0]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        (*_, centre, roots), frame = inputs, self.stage.columns.frame
        standard = sparse_dot(
            self.stage.basis.inverse, pt.atleast_2d(value) @ np.linalg.inv(frame).T
        )
        free = rows_dot(standard, invert_lower(roots, len(frame))) - centre
        return pt.specify_shape(free, self.stage.estimates.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.log(diagonals(inputs[-1])).sum()

    def origin(self, variable: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return self.backward(0.0, *parameters)


def conditional_levels(
    design: Design,
    priors: Priors,
    plan: Plan,
    atlas: Atlas,
    covariances: Mapping[str, Tensor],
    names: Mapping[str, Any],
) -> dict[str, Tensor]:
    """Add each term's levels to the current model, under `names`."""
    stages, d = plan.stages, len(design.responses)
    spreads = _spreads(design, priors, plan, atlas, covariances)
    roots, gains = _posteriors(design, priors, plan, spreads)
    levels: dict[str, Tensor] = {}
    parts: list[Tensor] = []
    first = 0
    for index, stage in enumerate(stages):
        term, frame = stage.columns.term, stage.columns.frame
        prior, spread = prior_of(design, priors, term), spreads[term.name]
        name, dims = unused(names[term.name]["name"]), names[term.name]["dims"]
        rank = d if prior is None else min(prior.rank(d), d)
        groups = slice(first, first := first + stage.weights.shape[1])
        own_roots = roots[groups, :rank, :rank]

        mean: Tensor = np.zeros(d) if prior is None else distributions.level_mean(prior, d)
        estimates = stage.estimates @ frame.T - mean
        if stage.couplings:
            estimates = shift(stage, stages[:index], parts) + estimates
        if spread.earlier:
            mean = pt.concatenate([levels[each] for each in spread.earlier], 1) @ spread.regression
            estimates = estimates - sparse_dot(stage.basis.inverse, mean)
        centre = rows_dot(
            estimates, (np.linalg.inv(frame).T @ gains[groups, :, :rank])[stage.group]
        )

        if prior is None:
            transform = FlatLevels(stage)
            start = np.zeros(stage.levels.shape if term.factors else d)
            options: Any = {"default_transform": transform, "support_point": transform.origin}
            given = (start, centre, own_roots[stage.group])
            levels[term.name] = distributions.Flat(name, term.name, *given, dims=dims, **options)
            parts.append(levels[term.name])
            continue
        z = distributions.Standardised(
            unused(f"{term.name}_z"), centre, own_roots[stage.group], (len(stage.group), rank)
        )
        coefficients = rows_dot(centre + z, (own_roots @ spread.factor[:, :rank].T)[stage.group])
        values = sparse_dot(stage.basis.matrix, coefficients) + mean
        values = pt.specify_shape(values, stage.levels.shape)
        before = [
            part for each, part in zip(stages, parts, strict=False) if each.columns.term is term
        ]
        if not any(each.columns.term is term for each in stages[index + 1 :]):
            total = reduce(add, before, values)
            total = total if term.factors else total[0]
            if term.block is None and rank == d:
                covariance = prior.saved()["covariance"] if term.flat else covariances[term.name]
                basis = level_basis(design, term) if before else stage.basis
                total = observable(total, basis, mean, covariance)
            levels[term.name] = pm.Deterministic(name, total, dims=dims)
        parts.append(levels[term.name] if term.name in levels and not before else values)
    return levels


def _cleaned(matrix: Floats, sizes: Floats) -> Floats:
    """Exact zeros in place of rounding errors let a compiler skip them."""
    return np.where(np.abs(matrix) > 1e-12 * sizes, matrix, 0)


def _spreads(
    design: Design, priors: Priors, plan: Plan, atlas: Atlas, covariances: Mapping[str, Tensor]
) -> dict[str, Spread]:
    """For every term, and every group of the residual."""
    d, whitener = len(design.responses), plan.regression.whitener
    frames = {stage.columns.term.name: stage.columns.frame for stage in plan.stages}
    unwhiten, spreads = np.tril(np.linalg.inv(whitener)), {}
    for term in (each for each in design.terms if each.flat and each.name in frames):
        factor = frames[term.name]
        whitened: Floats = np.eye(d)
        if term.name in priors:
            factor = np.linalg.cholesky(priors[term.name].saved()["covariance"])
            whitened = np.linalg.solve(frames[term.name], factor)
        spreads[term.name] = Spread(factor, whitened, whitened)

    for chart in (each for each in atlas.charts if each.axes.shape[1] == d):
        triangles = chart.triangles_of(pt.stack([covariances[name] for name in chart.names]), pt)
        # With its columns reversed, F cancels out of a strong batch's conditional Cholesky factor.
        triangles = triangles @ np.eye(chart.rank, d)[::-1]
        whitened = (
            _cleaned(unwhiten @ chart.axes, np.abs(unwhiten) @ np.abs(chart.axes)) @ triangles
        )
        factors = chart.axes @ triangles
        for place, name in enumerate(chart.names):
            factor, own = factors[place], (marginal := whitened[place])
            if frames.get(name, whitener) is not whitener:
                own = np.linalg.inv(frames[name]) @ factor
            spreads[name] = Spread(factor, own, marginal)

    for block in (each for each in design.blocks if len(each.terms) > 1):
        root = pt.linalg.cholesky(covariances[block.name])
        for place, term in enumerate(block.terms):
            start, end = place * d, (place + 1) * d
            factor, regression = root[start:end, start:end][:, ::-1], None
            if place:
                regression = (root[start:end, :start] @ invert_lower(root[:start, :start], start)).T
            earlier = tuple(each.name for each in block.terms[:place])
            own, marginal = np.linalg.inv(frames[term.name]) @ factor, unwhiten @ root[start:end]
            spreads[term.name] = Spread(factor, own, marginal, earlier, regression)
    return spreads


def _posteriors(
    design: Design, priors: Priors, plan: Plan, spreads: Mapping[str, Spread]
) -> tuple[Tensor, Tensor]:
    """For each group of coefficients: R with Rᵀ R the covariance of η, and its estimate's gain."""
    stages, d, residual = plan.stages, len(design.responses), design.residual
    terms = [stage.columns.term for stage in stages]
    squares = {
        name: spreads[name].marginal @ spreads[name].marginal.T
        for name in (*(term.name for term in terms if not term.flat), *residual.groups)
    }
    unwhiten = np.linalg.inv(plan.regression.whitener)
    squares[RESIDUAL] = sum(
        share * (squares[group] + unwhiten @ noise_parts(design, group).known @ unwhiten.T)
        for group, share in zip(residual.groups, residual.group_shares, strict=True)
    )
    # A flat term is in no estimate's noise.
    sources = [place for place, term in enumerate(terms) if not term.flat]
    stack = pt.stack([*(squares[terms[place].name] for place in sources), squares[RESIDUAL]])
    weights = np.concatenate([stage.weights for stage in stages], axis=1)[..., [*sources, -1]]
    if len(weights) == 1:
        noises = (weights[0][:, :, None, None] * stack).sum(axis=1)
        noise_roots = invert_lower(pt.linalg.cholesky(noises), d)
    else:
        axes = plan.regression.response_axes
        noises = ((axes @ stack @ axes.T) * np.moveaxis(pairwise(weights), -1, 1)).sum(axis=1)
        noise_roots = invert_lower(pt.linalg.cholesky(noises), d) @ axes

    owner = np.repeat(np.arange(len(stages)), [stage.weights.shape[1] for stage in stages])
    proper = np.array([prior_of(design, priors, term) is not None for term in terms])
    signals = noise_roots @ pt.stack([spreads[term.name].whitened for term in terms])[owner]
    precisions = signals.mT @ signals + proper[owner, None, None] * np.eye(d)
    roots = invert_lower(pt.linalg.cholesky(precisions), d)
    return roots, noise_roots.mT @ (signals @ roots.mT)


def shift(stage: Stage, earlier: tuple[Stage, ...], levels: list[Tensor]) -> Tensor:
    """What the earlier levels' departures from their estimates add to a stage's estimates."""
    origin = np.concatenate([each.levels @ each.columns.frame.T for each in earlier])
    values = [pt.atleast_2d(each) for each in levels]
    departures = pt.concatenate(values) - origin
    shifts = []
    for response, coupling in enumerate(stage.couplings):
        own = departures if len(stage.couplings) == 1 else departures[:, response : response + 1]
        for step in coupling:
            own = sparse_dot(step, own)
        shifts.append(own)
    return pt.concatenate(shifts, axis=1)
