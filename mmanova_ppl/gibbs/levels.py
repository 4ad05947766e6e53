"""Between the chain's whitened coefficients and the terms' levels in the user's units."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.gibbs.covariances import for_each_term
from mmanova_ppl.gibbs.layout.coefficients import Coefficients
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.support.arrays import Floats


def _relatives(
    block: Coefficients, values: Floats, roots: Floats, rng: np.random.Generator
) -> Floats:
    """(term, level without rows, draw × response), from (term, coefficient, ...) `values`."""
    assert block.rotation is not None
    k, n_levels = len(block.terms), block.terms[0].n_levels
    independent = rng.standard_normal((len(roots), n_levels, roots.shape[-1])) @ roots.mT
    by_term = independent.reshape(len(roots), n_levels, k, -1).transpose(2, 1, 0, 3)
    pairs = zip(values, by_term.reshape(k, n_levels, -1), strict=True)
    return np.array([block.rotation.relatives(*pair) for pair in pairs])


def levels_from(
    problem: Problem, coefficients: Floats, roots: Floats, rng: np.random.Generator | None
) -> dict[str, Floats]:
    """Each term's (draw, level, response) levels, from (draw, response, coefficient) draws.

    Args:
        roots: The covariances' whitened roots, (draw, covariance, m, m).
        rng: For relatives that the chain left out. Without it they are zero.
    """
    (count, d, _), design = coefficients.shape, problem.design
    columns = np.ascontiguousarray((problem.noise_root @ coefficients).transpose(2, 0, 1))
    levels = {term.name: np.zeros((term.n_levels, count * d)) for term in design.terms if term.flat}
    for index, effect in enumerate(problem.layout.effects):
        k, rotation = len(effect.terms), effect.rotation
        values = columns[effect.first :][: k * effect.count].reshape(k, effect.count, count * d)
        for term, own in zip(effect.terms, values, strict=True):
            if term.flat:
                levels[term.name] += effect.fast_basis @ own
            else:
                levels[term.name] = effect.fast_basis @ own
        for term, taker in zip(effect.terms, effect.mean_takers, strict=False):
            mean = levels[term.name].mean(axis=0)
            levels[term.name] -= mean
            levels[taker] += mean
        if rotation is not None and rng is not None and not rotation.observed.all():
            m = k * d
            own_roots = for_each_term(problem.noise_root, m) @ roots[:, index, :m, :m]
            relatives = _relatives(effect, values, own_roots, rng)
            for term, own in zip(effect.terms, relatives, strict=True):
                levels[term.name][~rotation.observed] = own
    return {
        term.name: levels[term.name].reshape(-1, count, d).swapaxes(0, 1)
        + problem.offsets.get(term.name, 0.0)
        for term in design.terms
    }


def coefficients_from(
    problem: Problem, levels: Mapping[str, Floats], roots: Floats, rng: np.random.Generator
) -> Floats:
    """The inverse, for one draw. The mean of levels that are drawn free comes from its prior."""
    d = len(problem.whitener)
    whitened = {
        name: (np.reshape(values, (-1, d)) - problem.offsets.get(name, 0.0)) @ problem.whitener.T
        for name, values in levels.items()
    }
    parts = []
    for index, effect in enumerate(problem.layout.effects):
        if m := len(effect.mean_takers) * d:
            means = roots[index, :m, :m] @ rng.standard_normal(m) / np.sqrt(effect.count)
            for term, taker, mean in zip(
                effect.terms, effect.mean_takers, means.reshape(-1, d), strict=True
            ):
                whitened[term.name] += mean - whitened[term.name].mean(axis=0)
                whitened[taker] -= mean
        for term in effect.terms:
            if effect.rotation is None:
                parts.append(effect.fast_basis.T @ whitened[term.name])
            else:
                parts.append(effect.rotation.inverse @ whitened[term.name][term.observed])
    return np.concatenate(parts).T
