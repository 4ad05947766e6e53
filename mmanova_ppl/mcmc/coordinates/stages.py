"""How each term's coefficients are predicted from the terms before it.

Terms are taken in turn, coarse to fine. With the earlier ones known and the later ones integrated
out, a coefficient has a linear estimate whose noise is a weighted sum of the later covariances.
The density shrinks that estimate by the current covariances and adds a scaled free coordinate. For
an orthogonal design those coordinates are independent standard normals, and otherwise nearly so.
"""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.mcmc.bases import Basis
from mmanova_ppl.mcmc.coordinates.estimators import Coupling, Estimator, estimators_of
from mmanova_ppl.mcmc.coordinates.regression import Columns, Regression
from mmanova_ppl.mcmc.coordinates.ridge import ridge_fit
from mmanova_ppl.support.arrays import Floats, Integers

# Coefficients share their d × d algebra if their log precisions round to the same multiple of a
# width. The first of these that leaves few enough groups is taken.
GROUP_WIDTHS = (0.3, 0.6, 1.2, 2.4)
MOST_GROUPS = 24


@dataclass(frozen=True, eq=False)
class Stage:
    """One term's coordinates. No value here but `basis` can change the posterior.

    Where responses are missing, each has its own couplings and weights. Otherwise one serves all.

    Attributes:
        levels: The ridge estimates of the levels.
        estimates: The coefficients' unshrunk estimates, if earlier terms are at their `levels`.
        rough: The same, but finite for a response that a coefficient's rows all lack.
        couplings: For each response, the steps from the earlier levels to a shift in `estimates`.
        group: Each coefficient's group.
        weights: (response, group, term and then residual): the make-up of an estimate's noise.
    """

    columns: Columns
    basis: Basis
    levels: Floats
    estimates: Floats
    rough: Floats
    couplings: tuple[Coupling, ...]
    group: Integers
    weights: Floats


def plan_stages(
    regression: Regression, bases: list[Basis], ratios: Floats, dense_limit: int
) -> tuple[Stage, ...]:
    """`ratios` guesses each term's variance over the residual's: infinite for a flat term.

    A term of up to `dense_limit` coefficients is rotated until their estimates are independent.
    A larger one stays sparse.
    """
    matrices = [basis.matrix for basis in bases]
    estimators = estimators_of(regression, matrices, ratios)
    first, axes = estimators[0], regression.response_axes
    diagonal = np.mean([each.diagonal for each in estimators], axis=0)
    fitted = ridge_fit(regression, matrices, first.penalties, diagonal)
    stages = []
    for index, (part, basis) in enumerate(zip(regression.terms, bases, strict=True)):
        coefficients = fitted[index]
        levels = basis.matrix @ coefficients
        if len(coefficients) <= dense_limit:
            rotation, group, weights, couplings = _dense(estimators, index, len(coefficients))
            basis, coefficients = basis.rotated(rotation), rotation.T @ coefficients
        else:
            group, weights, couplings = _sparse(estimators, index, basis.is_orthogonal)
        if not any(all(step.nnz for step in steps) for steps in couplings):
            couplings = []
        # Undo the ridge's shrinkage, so that shrinking at the guess gives the ridge back.
        noise = first.noise(pairwise(weights)) / first.ratios[index]
        whitened = np.linalg.solve(axes, np.linalg.solve(axes, noise * (axes @ axes.T)).mT)
        estimates = coefficients + np.einsum("mi,mij->mj", coefficients, whitened[group])
        rough = coefficients * (1 + noise.min(axis=(1, 2))[group, None])
        stages.append(
            Stage(part, basis, levels, estimates, rough, tuple(couplings), group, weights)
        )
    return tuple(stages)


def pairwise(weights: Floats) -> Floats:
    """(group, response, response, source): two responses' noises share the smaller weight."""
    return np.moveaxis(np.minimum(weights[:, None], weights[None]), 2, 0)


def _dense(
    estimators: list[Estimator], index: int, count: int
) -> tuple[Floats, Integers, Floats, list[Coupling]]:
    plain = [(each, each.moves(index, np.eye(count))) for each in estimators]
    rotation = _rotation([each.precision(index, moves) for each, moves in plain])
    rotated = [(each, moves @ rotation) for each, moves in plain]
    weights = np.stack([each.noise_weights(index, moves) for each, moves in rotated])
    group = _groups(1 / estimators[0].noise(weights))
    pooled = np.stack([weights[:, group == each].mean(axis=1) for each in np.unique(group)], 1)
    return rotation, group, pooled, [each.dense_coupling(index, moves) for each, moves in rotated]


def _sparse(
    estimators: list[Estimator], index: int, orthogonal: bool
) -> tuple[Integers, Floats, list[Coupling]]:
    group = _groups(np.stack([each.diagonal[each.owner == index] for each in estimators]))
    # One unit vector of mixed signs measures a group's average member.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(group))
    probes = np.zeros((len(group), group.max() + 1))
    probes[np.arange(len(group)), group] = signs / np.sqrt(np.bincount(group))[group]
    weights = np.stack(
        [each.noise_weights(index, each.moves(index, probes)) for each in estimators]
    )
    if orthogonal:
        return group, weights, [each.sparse_coupling(index) for each in estimators]
    noises = estimators[0].noise(weights)[:, group]
    pairs = zip(estimators, noises, strict=True)
    return group, weights, [each.ridge_coupling(index, noise) for each, noise in pairs]


def _rotation(precisions: list[Floats]) -> Floats:
    """Make the responses' precisions nearly diagonal, and keep apart what any cannot see."""
    spaces = [np.eye(len(precisions[0]))]
    off_diagonal = max(np.abs(np.tril(each, -1)).max() for each in precisions)
    total = np.sum(precisions, axis=0)
    if off_diagonal <= 1e-6 * total.max():
        return spaces[0]
    for precision in precisions:
        parts = []
        for space in spaces:
            values, vectors = np.linalg.eigh(space.T @ precision @ space)
            blind = values < 1e-10 * total.max()
            parts += [space @ vectors[:, blind], space @ vectors[:, ~blind]]
        spaces = [part for part in parts if part.size]
    return np.hstack([space @ np.linalg.eigh(space.T @ total @ space)[1] for space in spaces])


def _groups(precisions: Floats) -> Integers:
    """From (response, coefficient)."""
    for width in GROUP_WIDTHS:
        steps = np.round(np.log(precisions / precisions.max()) / width).astype(int)
        group = np.unique(steps.T, axis=0, return_inverse=True)[1]
        if group.max() < MOST_GROUPS:
            break
    return group
