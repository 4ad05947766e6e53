"""Between the chain's whitened coefficients and the terms' levels in the user's units."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.gibbs.layout.coefficients import Span
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.support.arrays import Floats


def _relatives(span: Span, values: Floats, roots: Floats, rng: np.random.Generator) -> Floats:
    """(term, level without rows, draw × response), from (term, coefficient, ...) `values`."""
    assert span.rotation is not None
    k, n_levels = len(span.terms), span.terms[0].n_levels
    independent = rng.standard_normal((len(roots), n_levels, roots.shape[-1])) @ roots.mT
    by_term = independent.reshape(len(roots), n_levels, k, -1).transpose(2, 1, 0, 3)
    pairs = zip(values, by_term.reshape(k, n_levels, -1), strict=True)
    return np.array([span.rotation.relatives(*pair) for pair in pairs])


def levels_from(
    problem: Problem, coefficients: Floats, roots: Floats, rng: np.random.Generator | None
) -> dict[str, Floats]:
    """Each term's (draw, level, response) levels, from (draw, response, coefficient) draws.

    Args:
        roots: The covariances' whitened roots, (draw, covariance, m, m).
        rng: For relatives that the chain left out. Without it they are zero.
    """
    (count, d, _), design = coefficients.shape, problem.design
    columns = np.ascontiguousarray((problem.whitener @ coefficients).transpose(2, 0, 1))
    levels = {term.name: np.zeros((term.n_levels, count * d)) for term in design.terms if term.flat}
    for place, span in enumerate(problem.layout.spans):
        k, rotation = len(span.terms), span.rotation
        values = columns[span.first :][: k * span.count].reshape(k, span.count, count * d)
        for term, own in zip(span.terms, values, strict=True):
            if term.flat:
                levels[term.name] += span.operator @ own
            else:
                levels[term.name] = span.operator @ own
        for term, margin in zip(span.terms, span.margins, strict=False):
            mean = levels[term.name].mean(axis=0)
            levels[term.name] -= mean
            levels[margin] += mean
        if rotation is not None and rng is not None and not rotation.observed.all():
            own_roots = problem.frame(k * d) @ roots[:, place, : k * d, : k * d]
            for term, own in zip(span.terms, _relatives(span, values, own_roots, rng), strict=True):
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
        name: (np.reshape(values, (-1, d)) - problem.offsets.get(name, 0.0)) @ problem.unwhitener.T
        for name, values in levels.items()
    }
    parts = []
    for place, span in enumerate(problem.layout.spans):
        if m := len(span.margins) * d:
            means = roots[place, :m, :m] @ rng.standard_normal(m) / np.sqrt(span.count)
            for term, margin, mean in zip(
                span.terms, span.margins, means.reshape(-1, d), strict=True
            ):
                whitened[term.name] += mean - whitened[term.name].mean(axis=0)
                whitened[margin] -= mean
        for term in span.terms:
            if span.rotation is None:
                parts.append(span.operator.T @ whitened[term.name])
            else:
                parts.append(span.rotation.inverse @ whitened[term.name][term.observed])
    return np.concatenate(parts).T
