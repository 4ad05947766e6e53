"""The covariances at which the likelihood, with the levels and flat terms integrated out, peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mmanova_ppl.design.linear.model import LinearModel
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.mode import LOW, peak_of
from mmanova_ppl.marginal.parameters import Parameters
from mmanova_ppl.support.arrays import Floats

# G is inverted, so a variance stops at this share of its scale and a correlation short of one.
FLOOR = 1e-8
# A search starts this share of the noise away from zero, where the gradient would vanish.
LIFT = 0.02
# An estimate with less than this share of its total, along some axis, is on the boundary.
SINGULAR, ROUNDING = 1e-5, 1e-11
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


def _totals(likelihood: Likelihood, omegas: Sequence[Floats]) -> list[Floats]:
    """Each Ω plus its noise, which is the scale on which the data inform it."""
    pairs = zip(omegas, Parameters(likelihood, omegas).noises, strict=True)
    sums = (omega + noise for omega, noise in pairs)
    return [c.form.alike(each) for c, each in zip(likelihood.covariances, sums, strict=True)]


def _shares(omega: Floats, total: Floats) -> Floats:
    """Of the total along each axis, least first."""
    return linalg.eigvalsh(omega, total)


def _directions(likelihood: Likelihood) -> dict[str, Floats]:
    equations = likelihood.equations
    size = equations.order * equations.replicates
    first = equations.starts[len(likelihood.model.random)] * equations.replicates
    # The last row is zero, and gives the offsets alone.
    units = np.eye(size - first + 1, size, first).reshape(-1, *equations.shape)
    changes = {name: each[:-1] - each[-1] for name, each in likelihood.levels(units).items()}
    if likelihood.root is None:
        return changes
    # The likelihood integrates over the levels themselves, and not their whitened values.
    return {name: each @ np.linalg.inv(likelihood.root).T for name, each in changes.items()}


def estimate(model: LinearModel) -> Estimate:
    """Search again from each peak, in coordinates scaled to it, until that gains nothing."""
    flat = tuple(replace(each, prior=None) for each in model.fixed)
    likelihood = Likelihood(replace(model, fixed=flat))
    omegas, best = _search(likelihood, likelihood.guesses)
    for _ in range(MOST_SEARCHES):
        totals = _totals(likelihood, omegas)
        starts = [own + LIFT * (total - own) for own, total in zip(omegas, totals, strict=True)]
        found, value = _search(likelihood, starts)
        converged = value < best + GAIN and best > LOW
        if value > best:
            omegas, best = found, value
        if converged:
            break

    roots, singular, shared = {}, [], likelihood.root
    for each, omega, total in zip(model.covariances, omegas, totals, strict=True):
        root = np.linalg.cholesky(omega)
        roots[each.name] = each.form.whole_root(root) if shared is None else root * shared
        least, most = _shares(omega, total)[[0, -1]]
        singular += [each.name] * bool(least < SINGULAR)
        # Levels that hold nearly all of their total leave log |Q| too few digits to find a peak.
        converged = converged and (each in model.residuals or bool(most < 1 - ROUNDING))
    means = likelihood.mean([each[None] for each in omegas])
    levels = {name: each[0] for name, each in likelihood.levels(means).items()}
    return Estimate(roots, levels, _directions(likelihood), best, converged, tuple(singular))
