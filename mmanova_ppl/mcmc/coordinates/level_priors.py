"""Each term's prior as c = F η, with η standard normal, and the root F a function of Σ."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Block
from mmanova_ppl.mcmc.coordinates.covariances import CovarianceTransform
from mmanova_ppl.mcmc.coordinates.plan import Plan
from mmanova_ppl.mcmc.tensors import Tensor, invert_lower
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelPrior:
    """A term's levels, given those of the `earlier` terms of its block.

    Attributes:
        root: F, in the user's units. Its columns beyond the covariance's rank are zero.
        whitened_root: F, whitened as the term's estimates are.
        marginal_root: A root of its covariance when the earlier terms are not given, whitened
            as the errors are.
        regression: The earlier terms' levels, side by side, times this are its mean.
    """

    root: Tensor
    whitened_root: Tensor
    marginal_root: Tensor
    earlier: tuple[str, ...] = ()
    regression: Tensor = None


def level_priors(
    design: Design,
    priors: Priors,
    plan: Plan,
    transform: CovarianceTransform,
    covariances: Mapping[str, Tensor],
) -> dict[str, LevelPrior]:
    """For every term, and every group of the residual."""
    d, error_root = len(design.responses), plan.regression.error_root
    to_units = {stage.term.name: stage.to_units for stage in plan.stages}
    whitening, found = np.tril(plan.regression.whitening), {}
    for term in (each for each in design.terms if each.flat and each.name in to_units):
        # Without a prior η is flat, and any F serves.
        root, served = to_units[term.name], design.served(term.name)
        whitened: Floats = np.eye(d)
        if term.name in priors or not served.all():
            covariance = (root @ root.T)[np.ix_(served, served)]
            if term.name in priors:
                covariance = priors[term.name].family.saved()["covariance"]
            root = np.zeros((d, d))
            root[served, : len(covariance)] = np.linalg.cholesky(covariance)
            whitened = np.linalg.solve(to_units[term.name], root)
        found[term.name] = LevelPrior(root=root, whitened_root=whitened, marginal_root=whitened)

    for each in (each for each in transform.parametrizations if each.order == d):
        triangles = each.triangles_of(pt.stack([covariances[name] for name in each.names]), pt)
        # With its columns reversed, F cancels out of a strong batch's conditional Cholesky factor.
        triangles = triangles @ np.eye(each.rank, d)[::-1]
        marginals, roots = _product(whitening, each.scaling) @ triangles, each.scaling @ triangles
        for place, name in enumerate(each.names):
            root, own = roots[place], (marginal := marginals[place])
            if to_units.get(name, error_root) is not error_root:
                own = np.linalg.inv(to_units[name]) @ root
            found[name] = LevelPrior(root=root, whitened_root=own, marginal_root=marginal)

    for block in (each for each in design.blocks if len(each.terms) > 1):
        found |= _in_turn(
            block, covariances[block.name], design.served(block.name), to_units, whitening
        )
    return found


def _in_turn(
    block: Block,
    covariance: Tensor,
    served: Booleans,
    to_units: Mapping[str, Floats],
    whitening: Floats,
) -> dict[str, LevelPrior]:
    """With Σ = L Lᵀ, term 2 given term 1 has the mean L₂₁ L₁₁⁻¹ u₁ and the root L₂₂."""
    d, found = len(whitening), {}
    if served.all():
        lower = regular = pt.linalg.cholesky(covariance)
    else:
        # A one stands in for each variance that is zero, and is tied to no other entry.
        regular = pt.linalg.cholesky(covariance + np.diag(1.0 - served))
        lower = regular * served
    for place, term in enumerate(block.terms):
        start, end = place * d, (place + 1) * d
        columns = np.argsort(served[start:end], kind="stable")[::-1]
        root, regression = lower[start:end, start:end] @ np.eye(d)[:, columns], None
        if place:
            regression = (lower[start:end, :start] @ invert_lower(regular[:start, :start], start)).T
        found[term.name] = LevelPrior(
            root=root,
            whitened_root=np.linalg.inv(to_units[term.name]) @ root,
            marginal_root=whitening @ lower[start:end],
            earlier=tuple(each.name for each in block.terms[:place]),
            regression=regression,
        )
    return found


def _product(left: Floats, right: Floats) -> Floats:
    """With exact zeros in place of rounding errors, so that a compiler can skip them."""
    product = left @ right
    return np.where(np.abs(product) > 1e-12 * (np.abs(left) @ np.abs(right)), product, 0)
