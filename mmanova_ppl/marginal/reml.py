"""The covariances at which the likelihood, with the levels and flat terms integrated out, peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.design.linear.model import LinearModel
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.mode import peak_of
from mmanova_ppl.marginal.parameters import Parameters, first_guesses
from mmanova_ppl.support.arrays import Floats

# G is inverted, so a variance stops at this share of its scale and a correlation short of one.
FLOOR = 1e-8
# A search starts this share of the noise away from zero, where the gradient would vanish.
LIFT = 0.02
MOST_SEARCHES, GAIN = 8, 1e-5


@dataclass(frozen=True, eq=False)
class Estimate:
    """The peak.

    Attributes:
        roots: By name, a square root of each Σ.
        levels: Each term's (level, response) mean given them.
        directions: What each flat coefficient adds to each term's levels, (coefficient, level,
            response). The likelihood integrates over those coefficients.
        singular: The covariances that lie on the boundary.
    """

    roots: dict[str, Floats]
    levels: dict[str, Floats]
    directions: dict[str, Floats]
    log_likelihood: float
    converged: bool
    singular: tuple[str, ...]


def _search(likelihood: Likelihood, starts: Sequence[Floats]) -> tuple[list[Floats], float]:
    """In lme4's parameters, the entries of each relative factor, which may pass through zero."""
    forms = [each.form for each in likelihood.covariances]
    axes = [np.linalg.cholesky(each) for each in starts]
    ends = np.cumsum([0, *(form.n_parameters for form in forms)])

    def omegas(points: Floats) -> list[Floats]:
        found = []
        for place, form in enumerate(forms):
            root = axes[place] @ form.factor(points[:, ends[place] : ends[place + 1]])
            found.append(root @ root.mT + FLOOR * starts[place])
        return found

    start = np.array([at < form.rank for form in forms for at in range(form.n_parameters)], float)
    peak = peak_of(lambda points: likelihood(omegas(points)), start, 1e-4)
    return [each[0] for each in omegas(peak.point[None])], peak.value


def estimate(model: LinearModel) -> Estimate:
    """Search again from each peak, in coordinates scaled to it, until that gains nothing."""
    likelihood = Likelihood(
        replace(model, fixed=tuple(replace(e, prior=None) for e in model.fixed))
    )
    starts, best, converged = first_guesses(likelihood), -np.inf, False
    floors, omegas = starts, starts
    for _ in range(MOST_SEARCHES):
        found, value = _search(likelihood, starts)
        converged = value < best + GAIN
        if value > best:
            omegas, best = found, value
        noises = Parameters(likelihood, omegas).noises
        floors = [
            each.form.alike(omega + noise)
            for each, omega, noise in zip(likelihood.covariances, omegas, noises, strict=True)
        ]
        if converged:
            break
        starts = [
            omega + LIFT * (total - omega) for omega, total in zip(omegas, floors, strict=True)
        ]

    roots, singular = {}, []
    for each, omega, total in zip(model.covariances, omegas, floors, strict=True):
        root = np.linalg.cholesky(omega)
        if np.linalg.svd(np.linalg.solve(np.linalg.cholesky(total), root)).S[-1] ** 2 < 1e-5:
            singular.append(each.name)
        root = each.form.span @ root if likelihood.root is None else root * likelihood.root
        roots[each.name] = np.pad(root, [(0, 0), (0, len(root) - root.shape[1])])
    means = likelihood.evaluate(
        [each[None] for each in omegas], np.zeros((1, *likelihood.noise_shape))
    )[1]
    flat = likelihood.equations.starts[len(model.random)] * likelihood.equations.replicates
    units = np.eye(means.size - flat + 1, means.size, flat).reshape(-1, *likelihood.noise_shape)
    directions = {name: each[:-1] - each[-1] for name, each in likelihood.levels(units).items()}
    if likelihood.root is not None:
        # The likelihood integrates over the levels themselves, and not their whitened values.
        directions = {n: each @ np.linalg.inv(likelihood.root).T for n, each in directions.items()}
    levels = {name: each[0] for name, each in likelihood.levels(means).items()}
    return Estimate(roots, levels, directions, best, converged, tuple(singular))
