"""The levels, in coordinates z that depend on the covariances and on the coarser levels.

A coefficient is c = F η, with F Fᵀ = Σ_b and η standard normal. Its stage gives the estimate
ĉ ~ N(c, N). Given ĉ, η is normal with the precision P = Fᵀ N⁻¹ F + I, or without the I if the term
is flat. So with Rᵀ R = P⁻¹,

    η = Rᵀ (m + z),    m = R Fᵀ N⁻¹ ĉ

leaves z nearly a standard normal. This is the centred form for a strong batch, and the non-centred
one for a null batch. The prior of z is the one that makes η exactly standard normal, so the model
is the paper's whatever ĉ and N are. In the code, vectors are rows.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.mcmc import distributions
from mmanova_ppl.mcmc.bases import level_basis
from mmanova_ppl.mcmc.coordinates.covariances import CovarianceTransform
from mmanova_ppl.mcmc.coordinates.level_priors import LevelPrior, level_priors
from mmanova_ppl.mcmc.coordinates.pilot import mean_known
from mmanova_ppl.mcmc.coordinates.plan import Plan, prior_of
from mmanova_ppl.mcmc.coordinates.stages import Stage, pairwise
from mmanova_ppl.mcmc.observable import observable
from mmanova_ppl.mcmc.tensors import Tensor, diagonals, invert_lower, rows_dot, sparse_dot, unused
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats


class Conditionals(NamedTuple):
    """R, and the gain N⁻¹ F Rᵀ that turns a whitened ĉ into m, for every group of every stage."""

    roots: Tensor
    gains: Tensor


def conditional_levels(
    design: Design,
    priors: Priors,
    plan: Plan,
    transform: CovarianceTransform,
    covariances: Mapping[str, Tensor],
    names: Mapping[str, Any],
) -> dict[str, Tensor]:
    """Add each term's levels to the current model, under `names`."""
    stages, d = plan.stages, len(design.responses)
    priors_of_levels = level_priors(design, priors, plan, transform, covariances)
    conditionals = _conditionals(design, priors, plan, priors_of_levels)
    ends = np.cumsum([0, *(stage.n_groups for stage in stages)]).tolist()
    levels: dict[str, Tensor] = {}
    # What each stage adds to its term's levels.
    parts: list[Tensor] = []
    for index, stage in enumerate(stages):
        term, groups = stage.term, slice(ends[index], ends[index + 1])
        prior, own = prior_of(design, priors, term), priors_of_levels[term.name]
        name, dims = unused(names[term.name]["name"]), names[term.name]["dims"]
        rank = _rank(design, priors, term)
        roots = conditionals.roots[groups, :rank, :rank]

        # ĉ, measured from the prior's mean, and then m.
        mean: Tensor = np.zeros(d) if prior is None else distributions.level_mean(prior, d)
        estimates = stage.estimates @ stage.to_units.T - mean
        if stage.adjustments:
            estimates = adjustment(stage, stages[:index], parts) + estimates
        if own.earlier:
            mean = pt.concatenate([levels[each] for each in own.earlier], 1) @ own.regression
            estimates = estimates - sparse_dot(stage.basis.inverse, mean)
        gains = np.linalg.inv(stage.to_units).T @ conditionals.gains[groups, :, :rank]
        centre = rows_dot(estimates, gains[stage.group])

        if prior is None:
            transform = FlatLevels(stage, own.root[:, :rank])
            levels[term.name] = _flat_levels(transform, centre, roots[stage.group], name, dims)
            parts.append(levels[term.name])
            continue
        z = distributions.Standardised(
            unused(f"{term.name}_z"), centre, roots[stage.group], (len(stage.group), rank)
        )
        coefficients = rows_dot(centre + z, (roots @ own.root[:, :rank].T)[stage.group])
        part = sparse_dot(stage.basis.matrix, coefficients) + mean
        part = pt.specify_shape(part, stage.pilot_levels.shape)

        # A pedigree has two stages, and its levels are their sum.
        before = [done for each, done in zip(stages, parts, strict=False) if each.term is term]
        if not any(each.term is term for each in stages[index + 1 :]):
            total = reduce(add, before, part)
            total = total if term.factors else total[0]
            if term.block is None and rank == d:
                covariance = prior.saved()["covariance"] if term.flat else covariances[term.name]
                basis = level_basis(design, term) if before else stage.basis
                total = observable(total, basis, mean, covariance)
            levels[term.name] = pm.Deterministic(name, total, dims=dims)
        parts.append(levels[term.name] if term.name in levels and not before else part)
    return levels


def _rank(design: Design, priors: Priors, term: Term) -> int:
    """The length of η: the responses that have the term, unless its prior allows fewer."""
    prior, count = prior_of(design, priors, term), int(design.served(term.name).sum())
    return count if prior is None else min(prior.rank(len(design.responses)), count)


def adjustment(stage: Stage, earlier: Sequence[Stage], levels: list[Tensor]) -> Tensor:
    """A (u - û): what the earlier levels' departures from the pilot fit add to ĉ."""
    pilot = np.concatenate([each.pilot_levels @ each.to_units.T for each in earlier])
    departures = pt.concatenate([pt.atleast_2d(each) for each in levels]) - pilot
    changes = []
    for response, matrices in enumerate(stage.adjustments):
        own = departures if len(stage.adjustments) == 1 else departures[:, response : response + 1]
        for matrix in matrices:
            own = sparse_dot(matrix, own)
        changes.append(own)
    return pt.concatenate(changes, axis=1)


def _conditionals(
    design: Design, priors: Priors, plan: Plan, priors_of_levels: Mapping[str, LevelPrior]
) -> Conditionals:
    """All stages at once, which keeps PyTensor's graph small."""
    d, terms = len(design.responses), [stage.term for stage in plan.stages]
    noise_whitening = _noise_whitening(design, plan, priors_of_levels)
    stage_of_group = np.repeat(np.arange(len(terms)), [stage.n_groups for stage in plan.stages])
    # The columns of F beyond its rank are zero, and get an I so that P can be inverted.
    flats = [0 if prior_of(design, priors, t) else _rank(design, priors, t) for t in terms]
    proper = np.arange(d) >= np.array(flats)[:, None]
    prior_roots = pt.stack([priors_of_levels[term.name].whitened_root for term in terms])
    signals = noise_whitening @ prior_roots[stage_of_group]
    precisions = signals.mT @ signals + proper[stage_of_group, None] * np.eye(d)
    roots = invert_lower(pt.linalg.cholesky(precisions), d)
    return Conditionals(roots, gains=noise_whitening.mT @ (signals @ roots.mT))


def _noise_whitening(
    design: Design, plan: Plan, priors_of_levels: Mapping[str, LevelPrior]
) -> Tensor:
    """For every group, W with Wᵀ W = N⁻¹, where N = Σ_k w_k Σ_k + w_ε Σ_ε, whitened."""
    d, residual, whitening = len(design.responses), design.residual, plan.regression.whitening
    # A flat term is in no estimate's noise.
    batches = {at: stage.term.name for at, stage in enumerate(plan.stages) if not stage.term.flat}
    covariances = {
        name: priors_of_levels[name].marginal_root @ priors_of_levels[name].marginal_root.T
        for name in (*batches.values(), *residual.groups)
    }
    shares = zip(residual.groups, residual.group_shares, strict=True)
    known = whitening @ mean_known(design) @ whitening.T
    covariances[RESIDUAL] = sum((share * covariances[group] for group, share in shares), known)
    stack = pt.stack([covariances[name] for name in (*batches.values(), RESIDUAL)])
    weights = np.concatenate([each.noise_weights for each in plan.stages], 1)[..., [*batches, -1]]
    if len(weights) == 1:
        noises = (weights[0][:, :, None, None] * stack).sum(axis=1)
        return invert_lower(pt.linalg.cholesky(noises), d)
    axes = plan.regression.response_axes
    noises = ((axes @ stack @ axes.T) * np.moveaxis(pairwise(weights), -1, 1)).sum(axis=1)
    return invert_lower(pt.linalg.cholesky(noises), d) @ axes


def _flat_levels(
    transform: "FlatLevels", centre: Tensor, roots: Tensor, name: str, dims: Any
) -> Tensor:
    stage, term = transform.stage, transform.stage.term
    start = np.zeros(stage.pilot_levels.shape if term.factors else len(stage.to_units))
    options: Any = {"default_transform": transform, "support_point": transform.at_zero}
    return distributions.Flat(name, term.name, start, centre, roots, dims=dims, **options)


class FlatLevels(Transform):
    """The same change of variables for a flat term, whose z would have no proper prior.

    PyMC passes each method the variable's parameters, of which the last two are m and R.

    Attributes:
        root: F, with a column for each response that has the term.
    """

    name = "z"

    def __init__(self, stage: Stage, root: Floats) -> None:
        self.stage, self.root = stage, root

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        (*_, centre, roots), stage = inputs, self.stage
        levels = sparse_dot(stage.basis.matrix, rows_dot(centre + value, roots) @ self.root.T)
        levels = pt.specify_shape(levels, stage.pilot_levels.shape)
        return levels if stage.term.factors else levels[0]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        (*_, centre, roots), stage = inputs, self.stage
        served, rank = self.root.any(axis=1), self.root.shape[1]
        inverse = np.linalg.inv(self.root[served]) @ np.eye(len(self.root))[served]
        whitened = pt.atleast_2d(value) @ inverse.T
        coefficients = sparse_dot(stage.basis.inverse, whitened)
        free = rows_dot(coefficients, invert_lower(roots, rank)) - centre
        return pt.specify_shape(free, (len(stage.estimates), rank))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        *_, roots = inputs
        return pt.log(diagonals(roots)).sum()

    def at_zero(self, variable: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """The levels at z = 0, where PyMC is to start."""
        return self.backward(0.0, *parameters)
