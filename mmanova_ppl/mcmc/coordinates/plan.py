"""Rough estimates of the covariances, and the stages that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.mcmc.bases import Basis, staged_bases
from mmanova_ppl.mcmc.coordinates.regression import Regression, regression_of
from mmanova_ppl.mcmc.coordinates.ridge import effects_of
from mmanova_ppl.mcmc.coordinates.stages import Stage, plan_stages
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats

DENSE_LIMIT = 64


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough covariance, the noise in its `count` level estimates, and that count.

    Both matrices are whitened: `frame` turns their vectors into the user's units.
    """

    spread: Floats
    noise: Floats
    count: float
    frame: Floats


@dataclass(frozen=True, eq=False)
class Plan:
    """`guesses` has every covariance. A term has a stage for each of its `staged_bases`."""

    regression: Regression
    stages: tuple[Stage, ...]
    guesses: Mapping[str, Guess]


def prior_of(design: Design, priors: Priors, term: Term) -> Prior | None:
    """The prior of a term's level or of its block's covariance. None if it is flat."""
    return priors.get(term.name) if term.flat else priors[design.block(term.name).name]


def plain_guess(design: Design, name: str) -> Guess:
    """A covariance as large as the errors, in the units of its levels."""
    frame = np.linalg.cholesky(design.residual.estimate)
    if name not in design.residual.groups:
        sizes = [np.mean(design.row_weights(term) ** 2) for term in design.block(name).terms]
        frame = np.kron(np.diag(np.power(sizes, -0.5)), frame)
    return Guess(np.eye(len(frame)), np.eye(len(frame)), 1.0, frame)


def plan_coordinates(design: Design, priors: Priors, dense_limit: int = DENSE_LIMIT) -> Plan:
    residual, d = design.residual, len(design.responses)
    weights = np.ones(len(design.rows)) if residual.weights is None else residual.weights
    plan = _with_noise(design, priors, residual.estimate, weights, dense_limit)
    if design.rows.matrices:
        # The design's own estimate knows a matrix covariate only by its scalar stand-in.
        errors, whitener = _errors(plan), plan.regression.whitener
        noise = whitener @ (errors.T @ errors / len(errors) + 1e-10 * np.eye(d)) @ whitener.T
        plan = _with_noise(design, priors, noise, weights, dense_limit)
    if residual.group_of_row is None and residual.known is None:
        return plan

    # Rows then differ in precision by more than their weights.
    whitener, squares = plan.regression.whitener, (_errors(plan) ** 2).sum(axis=1)
    unwhiten, guesses = np.linalg.inv(whitener), {}
    group = np.zeros(len(squares), int) if residual.group_of_row is None else residual.group_of_row
    for place, name in enumerate(residual.groups):
        own = squares[group == place]
        count = max(residual.df * len(own) / len(squares), d)
        total = np.eye(d) * (own.sum() / (squares.mean() + 1e-300) + 1) / (len(own) + 1)
        noise = unwhiten @ noise_parts(design, name).known @ unwhiten.T + 1e-6 * total
        guesses[name] = Guess(_excess(total, noise, count), noise, count, whitener)
    variances = np.array([np.trace(each.spread) for each in guesses.values()])[group] / weights
    if residual.known is not None:
        variances += np.einsum("nij,ij->n", np.nan_to_num(residual.known), unwhiten.T @ unwhiten)
    plan = _with_noise(design, priors, whitener @ whitener.T, d / variances, dense_limit)
    return Plan(plan.regression, plan.stages, {**plan.guesses, **guesses})


def _errors(plan: Plan) -> Floats:
    return plan.regression.errors(effects_of(plan.regression, [s.levels for s in plan.stages]))


def _with_noise(
    design: Design, priors: Priors, noise: Floats, weights: Floats, dense_limit: int
) -> Plan:
    d, residual = len(noise), design.residual
    prior, count = priors[residual.groups[0]], max(residual.df, d)
    if prior.structure == "scaled":
        matrix = prior.saved()["matrix"]
        noise = matrix * np.trace(np.linalg.solve(matrix, noise)) / d
    noise, _ = _with_prior(noise, count, prior, np.eye(d))

    place = {term.name: at for block in design.blocks for at, term in enumerate(block.terms)}

    def turn(part: tuple[Term, Basis]) -> tuple[bool, bool, bool, int, int]:
        # A proper prior comes first, because later terms are integrated out as if they had none.
        # So do parents, whose estimates are coupled densely to every earlier level.
        term, basis = part
        flat = prior_of(design, priors, term) is None
        return not term.flat, flat, basis.is_orthogonal, term.n_levels, place.get(term.name, 0)

    parts = sorted(
        ((t, basis) for t in design.terms for basis in staged_bases(design, t)), key=turn
    )
    terms, bases = [term for term, _ in parts], [basis for _, basis in parts]
    regression = regression_of(design, terms, np.linalg.cholesky(noise), weights)
    spread = np.nanvar(design.rows.response_matrix(), axis=0) @ np.diag(np.linalg.inv(noise)) / d
    variance = spread * weights.mean() + 1
    ratios = np.array([np.inf if term.flat else variance for term in terms])
    for index, columns in enumerate(regression.terms):
        if columns.mixers is None:
            ratios[index] *= len(design.rows) / (columns.matrix.data**2).sum()

    for _ in range(3):
        stages = plan_stages(regression, bases, ratios, dense_limit)
        guesses = _guess_covariances(design, stages, priors, ratios)
        previous, ratios = ratios, ratios.copy()
        for index, term in enumerate(terms):
            if not term.flat:
                ratios[index] = np.trace(guesses[term.name].spread) / d
        if np.allclose(ratios, previous, rtol=0.5, atol=0):
            break

    stage_of = dict(zip((term.name for term in terms), stages, strict=True))
    for block in (each for each in design.blocks if len(each.terms) > 1):
        names = [term.name for term in block.terms]
        guesses[block.name] = _joined([stage_of[n] for n in names], [guesses[n] for n in names])
    for name in residual.groups:
        guesses[name] = Guess(np.eye(d), 1e-6 * np.eye(d), count, regression.whitener)
    return Plan(regression, stages, guesses)


def _guess_covariances(
    design: Design, stages: tuple[Stage, ...], priors: Priors, ratios: Floats
) -> dict[str, Guess]:
    """Moment estimates in each term's own frame, from the finest batch to the coarsest."""
    d = len(design.responses)
    spreads = np.zeros((len(stages) + 1, d, d))
    spreads[-1] = np.eye(d)
    guesses: dict[str, Guess] = {}
    for index, stage in reversed(list(enumerate(stages))):
        term, frame = stage.columns.term, stage.columns.frame
        if term.flat:
            continue
        if term.name in guesses:
            spreads[index] = guesses[term.name].spread
            continue
        noises = np.tensordot(stage.weights.min(axis=0), spreads, 1)
        trust = (1 + np.einsum("gii->g", noises)[stage.group] / d / ratios[index]) ** -2.0
        count = trust.sum() ** 2 / (trust**2).sum()
        trust /= trust.sum()
        noise = np.tensordot(np.bincount(stage.group, trust), noises, 1)
        rough, prior = stage.rough, priors.get(term.name)
        if prior is not None and prior.level_mean is not None:
            rough = rough - np.linalg.solve(frame, prior.level_mean)
        total, count = _with_prior((rough.T * trust) @ rough, count, prior, frame)
        spreads[index] = _excess(total, noise, count)
        guesses[term.name] = Guess(spreads[index], noise, count, frame)
    return guesses


def _joined(stages: list[Stage], guesses: list[Guess]) -> Guess:
    """The guess for a block of several terms."""
    rough = np.hstack([stage.basis.matrix @ stage.rough for stage in stages])
    count = min(guess.count for guess in guesses)
    noise = linalg.block_diag(*(guess.noise for guess in guesses))
    sizes = np.concatenate([np.diag(guess.spread + guess.noise) for guess in guesses])
    rough = rough * np.sqrt(sizes / ((rough**2).sum(axis=0) + 1e-300))
    frame = linalg.block_diag(*(guess.frame for guess in guesses))
    return Guess(_excess(rough.T @ rough, noise, count), noise, count, frame)


def _excess(total: Floats, noise: Floats, count: float) -> Floats:
    """`total` less `noise`. Even a batch of no effect has a posterior some way from zero."""
    multiples, directions = linalg.eigh(total, noise)
    directions = noise @ directions
    return (directions * np.maximum(multiples - 1, np.sqrt(len(noise) / count))) @ directions.T


def _with_prior(
    total: Floats, count: float, prior: Prior | None, frame: Floats
) -> tuple[Floats, float]:
    if prior is None or (wishart := prior.wishart()) is None:
        return total, count
    (scale, df), inverse = wishart, np.linalg.inv(frame)
    pooled = count + max(df, 0)
    return (count * total + inverse @ scale @ inverse.T) / pooled, pooled
