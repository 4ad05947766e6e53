"""The pilot fit: levels given the variance ratios, then the ratios given the levels, in turn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.mcmc.bases import Basis, staged_bases
from mmanova_ppl.mcmc.coordinates import pilot
from mmanova_ppl.mcmc.coordinates.pilot import PilotEstimate
from mmanova_ppl.mcmc.coordinates.regression import Regression, regression_of
from mmanova_ppl.mcmc.coordinates.stages import Stage, plan_stages
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.support.arrays import Floats

DENSE_LIMIT = 64
MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the coordinates need of the pilot fit.

    Attributes:
        stages: Coarse to fine. A term has one for each of its `staged_bases`.
        pilots: By name: every covariance, and each term of a block.
    """

    regression: Regression
    stages: tuple[Stage, ...]
    pilots: Mapping[str, PilotEstimate]

    def errors(self) -> Floats:
        """The pilot fit's, whitened."""
        return self.regression.errors([stage.pilot_levels for stage in self.stages])


def prior_of(design: Design, priors: Priors, term: Term) -> Prior | None:
    """The prior of a term's level or of its block's covariance. None if it is flat."""
    return priors.get(term.name) if term.flat else priors[design.block(term.name).name]


def plan_coordinates(design: Design, priors: Priors, dense_limit: int = DENSE_LIMIT) -> Plan:
    """Fit at the design's own Σ̂_ε and weights, and again wherever that fit can better them."""
    rows, d, weights = design.errors, len(design.responses), np.array(design.errors.weights)
    plan = _fit(design, priors, design.noise, weights, dense_limit)
    if design.rows.matrices:
        # The design's own estimate knows a matrix covariate only by its scalar stand-in.
        errors, root = plan.errors(), plan.regression.error_root
        estimate = root @ (errors.T @ errors / len(errors) + 1e-10 * np.eye(d)) @ root.T
        plan = _fit(design, priors, estimate, weights, dense_limit)
    if len(rows.groups) == 1 and rows.is_proportional:
        return plan

    # Rows then differ in precision by more than their weights.
    root, whitening = plan.regression.error_root, plan.regression.whitening
    groups = pilot.residual_estimates(design, plan.errors(), root)
    variances = np.einsum("nij,ij->n", rows.known, whitening.T @ whitening)
    for place, each in enumerate(groups.values()):
        variances += (rows.group_of_row == place) * np.trace(each.covariance) / weights
    plan = _fit(design, priors, root @ root.T, d / variances, dense_limit)
    return replace(plan, pilots={**plan.pilots, **groups})


def _fit(
    design: Design, priors: Priors, error_covariance: Floats, weights: Floats, dense_limit: int
) -> Plan:
    """As if row i had the covariance `error_covariance` / weights[i]."""
    d, residual = len(error_covariance), design.residual
    df = max(residual.df, d)
    for prior in (priors[name] for name in residual.groups[:1]):
        if (form := prior.form(d)).known_matrix is not None:
            error_covariance = form.nearest(error_covariance)
        error_covariance, _ = pilot.pooled_with_prior(error_covariance, df, prior, np.eye(d))

    terms, bases = _coarse_to_fine(design, priors)
    regression = regression_of(design, terms, np.linalg.cholesky(error_covariance), weights)
    ratios = _largest_ratios(design, regression, error_covariance, weights)
    for _ in range(MOST_ROUNDS):
        stages = plan_stages(regression, bases, ratios, dense_limit)
        pilots = pilot.batch_estimates(stages, priors, ratios)
        previous = ratios
        ratios = np.array(
            [np.inf if t.flat else np.trace(pilots[t.name].covariance) / d for t in terms]
        )
        if np.allclose(ratios, previous, rtol=0.5, atol=0):
            break

    stage_of = {stage.term.name: stage for stage in stages}
    for block in (each for each in design.blocks if len(each.terms) > 1):
        own = [stage_of[term.name] for term in block.terms]
        pilots[block.name] = pilot.block_estimate(own, [pilots[term.name] for term in block.terms])
    errors = PilotEstimate(
        covariance=np.eye(d), noise=1e-6 * np.eye(d), df=df, to_units=regression.error_root
    )
    return Plan(regression, stages, pilots | dict.fromkeys(residual.groups, errors))


def _coarse_to_fine(design: Design, priors: Priors) -> tuple[list[Term], list[Basis]]:
    """Each stage's term and basis: fixed terms, then batches by their number of levels."""
    place = {term.name: at for block in design.blocks for at, term in enumerate(block.terms)}

    def order(part: tuple[Term, Basis]) -> tuple[bool, bool, bool, int, int]:
        # A proper prior comes first, because later terms are integrated out as if they had none.
        # So do parents, whose estimates depend on every earlier level.
        term, basis = part
        improper = prior_of(design, priors, term) is None
        return not term.flat, improper, basis.is_orthogonal, term.n_levels, place.get(term.name, 0)

    parts = sorted(((t, b) for t in design.terms for b in staged_bases(design, t)), key=order)
    return [term for term, _ in parts], [basis for _, basis in parts]


def _largest_ratios(
    design: Design, regression: Regression, error_covariance: Floats, weights: Floats
) -> Floats:
    """To start from: each batch's variance over the residual's, if it explained all of y."""
    precisions = np.diag(np.linalg.inv(error_covariance))
    total = np.nanvar(design.rows.response_matrix(), axis=0) @ precisions / len(precisions)
    ratio = total * weights.mean() + 1
    ratios = np.array([np.inf if each.term.flat else ratio for each in regression.terms])
    for index, columns in enumerate(regression.terms):
        if columns.loadings is None:
            ratios[index] *= len(design.rows) / (columns.matrix.data**2).sum()
    return ratios
