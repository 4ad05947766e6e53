"""Each term's coefficients as the rows estimate them, given the terms before it.

Terms are taken in turn, coarse to fine. With the earlier levels u known and the later terms
integrated out, coefficient j has the estimate

    ĉ_j(u) = ĉ_j(û) + (A (u - û))_j  ~  N(c_j, N_j),    N_j = Σ_k w_jk Σ_k + w_jε Σ_ε

where û is the pilot fit. A `Stage` holds ĉ(û), A and w. In an orthogonal design the estimates are
independent, and otherwise nearly so.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmanova_ppl.design.records import Term
from mmanova_ppl.mcmc.bases import Basis
from mmanova_ppl.mcmc.coordinates.equations import Adjustment, Equations, equations_of
from mmanova_ppl.mcmc.coordinates.regression import Regression
from mmanova_ppl.mcmc.coordinates.ridge import ridge_fit
from mmanova_ppl.support.arrays import Floats, Integers

# Coefficients share their d × d algebra if their log precisions round to the same multiple of a
# width. The first of these that leaves few enough groups is taken.
GROUP_WIDTHS = (0.3, 0.6, 1.2, 2.4)
MOST_GROUPS = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One term, or one of its `staged_bases`. Only `basis` can change the posterior.

    Levels and estimates are whitened. Where responses are missing, each has its own adjustment
    and weights. Otherwise one serves all.

    Attributes:
        to_units: Turns a whitened level into the user's units.
        pilot_levels: û, (level, d).
        estimates: ĉ(û), (coefficient, d), without shrinkage.
        finite_estimates: The same, but finite for a response that a coefficient's rows all lack.
        adjustments: A for each response. Empty if the earlier levels do not matter.
        group: Each coefficient's group, which shares one N.
        noise_weights: w, (response, group, stage and then residual).
    """

    term: Term
    to_units: Floats
    basis: Basis
    pilot_levels: Floats
    estimates: Floats
    finite_estimates: Floats
    adjustments: tuple[Adjustment, ...]
    group: Integers
    noise_weights: Floats

    @property
    def n_groups(self) -> int:
        return self.noise_weights.shape[1]


class _Estimators(NamedTuple):
    """The fields of a `Stage` that do not depend on y, and the rotation that its basis needs."""

    group: Integers
    noise_weights: Floats
    adjustments: list[Adjustment]
    rotation: Floats | None = None


def plan_stages(
    regression: Regression, bases: list[Basis], variance_ratios: Floats, dense_limit: int
) -> tuple[Stage, ...]:
    """A stage for each of the regression's terms.

    Args:
        variance_ratios: Each term's variance over the residual's: infinite for a flat term.
        dense_limit: A term of up to so many coefficients is rotated until their estimates are
            independent. A larger one stays sparse.
    """
    matrices = [basis.matrix for basis in bases]
    equations = equations_of(regression, matrices, variance_ratios)
    first, axes = equations[0], regression.response_axes
    diagonal = np.mean([each.diagonal for each in equations], axis=0)
    fitted = ridge_fit(regression, matrices, first.penalties, diagonal)
    stages = []
    for index, (columns, basis) in enumerate(zip(regression.terms, bases, strict=True)):
        shrunk = fitted[index]
        levels = basis.matrix @ shrunk
        if len(shrunk) <= dense_limit:
            found = _rotated_estimators(equations, index, len(shrunk))
        else:
            found = _sparse_estimators(equations, index, basis.is_orthogonal)
        if found.rotation is not None:
            basis, shrunk = basis.rotated(found.rotation), found.rotation.T @ shrunk
        is_adjusted = any(all(step.nnz for step in steps) for steps in found.adjustments)
        # ĉ = (I + N Σ⁻¹) c undoes the shrinkage, so that shrinking at the pilot Σ gives c back.
        noise = first.noise(pairwise(found.noise_weights)) / first.variance_ratios[index]
        whitened = np.linalg.solve(axes, np.linalg.solve(axes, noise * (axes @ axes.T)).mT)
        stages.append(
            Stage(
                term=columns.term,
                to_units=columns.to_units,
                basis=basis,
                pilot_levels=levels,
                estimates=shrunk + np.einsum("mi,mij->mj", shrunk, whitened[found.group]),
                finite_estimates=shrunk * (1 + noise.min(axis=(1, 2))[found.group, None]),
                adjustments=tuple(found.adjustments) if is_adjusted else (),
                group=found.group,
                noise_weights=found.noise_weights,
            )
        )
    return tuple(stages)


def pairwise(noise_weights: Floats) -> Floats:
    """(group, response, response, source): two responses' noises share the smaller weight."""
    return np.moveaxis(np.minimum(noise_weights[:, None], noise_weights[None]), 2, 0)


def _rotated_estimators(equations: list[Equations], term: int, count: int) -> _Estimators:
    """Exact ones, for the eigenvectors of the term's precision."""
    plain = [(each, each.directions(term, np.eye(count))) for each in equations]
    rotation = _rotation([each.precision(term, directions) for each, directions in plain])
    rotated = [(each, directions @ rotation) for each, directions in plain]
    weights = np.stack([each.noise_weights(term, directions) for each, directions in rotated])
    group = _groups(1 / equations[0].noise(weights))
    pooled = np.stack([weights[:, group == each].mean(axis=1) for each in np.unique(group)], 1)
    adjustments = [each.dense_adjustment(term, directions) for each, directions in rotated]
    return _Estimators(group, pooled, adjustments, rotation)


def _sparse_estimators(equations: list[Equations], term: int, orthogonal: bool) -> _Estimators:
    """Approximate ones, with one solve for each group."""
    group = _groups(np.stack([each.diagonal_of(term) for each in equations]))
    # As in Hutchinson's trace estimate, a unit vector of random signs gives a group's average.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(group))
    probes = np.zeros((len(group), group.max() + 1))
    probes[np.arange(len(group)), group] = signs / np.sqrt(np.bincount(group))[group]
    weights = np.stack(
        [each.noise_weights(term, each.directions(term, probes)) for each in equations]
    )
    if orthogonal:
        return _Estimators(group, weights, [each.sparse_adjustment(term) for each in equations])
    pairs = zip(equations, equations[0].noise(weights)[:, group], strict=True)
    return _Estimators(group, weights, [each.ridge_adjustment(term, own) for each, own in pairs])


def _rotation(precisions: list[Floats]) -> Floats:
    """Make the responses' precisions nearly diagonal, and keep apart the null space of each."""
    spaces = [np.eye(len(precisions[0]))]
    off_diagonal = max(np.abs(np.tril(each, -1)).max() for each in precisions)
    total = np.sum(precisions, axis=0)
    if off_diagonal <= 1e-6 * total.max():
        return spaces[0]
    for precision in precisions:
        parts = []
        for space in spaces:
            values, vectors = np.linalg.eigh(space.T @ precision @ space)
            null = values < 1e-10 * total.max()
            parts += [space @ vectors[:, null], space @ vectors[:, ~null]]
        spaces = [part for part in parts if part.size]
    return np.hstack([space @ np.linalg.eigh(space.T @ total @ space)[1] for space in spaces])


def _groups(precisions: Floats) -> Integers:
    """Each coefficient's group, from precisions by (response, coefficient)."""
    for width in GROUP_WIDTHS:
        steps = np.round(np.log(precisions / precisions.max()) / width).astype(int)
        group = np.unique(steps.T, axis=0, return_inverse=True)[1]
        if group.max() < MOST_GROUPS:
            break
    return group
