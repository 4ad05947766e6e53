"""One replicate of a study of coverage: simulate a table, fit it, and find the intervals' ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmanova_ppl.checks.coverage.measures import Measures
from mmanova_ppl.checks.refitting import Refitter
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


def _simulate(
    design: Design, priors: Priors, truth: Mapping[str, Floats], rng: np.random.Generator
) -> tuple[Floats, dict[str, tuple[Floats, Floats, int]]]:
    """The responses, and for each batch its Σ, and its levels' scatter and degrees of freedom."""
    n_rows, d = len(design.rows), len(design.responses)
    errors = rng.standard_normal((n_rows, d)) @ np.linalg.cholesky(truth[RESIDUAL]).T
    responses, realised = errors, {RESIDUAL: (truth[RESIDUAL], errors.T @ errors, n_rows)}
    # A term whose prior has a mean is put there. Under a flat prior its value changes nothing.
    means = {t.name: priors[t.name].level_mean for t in design.terms if t.name in priors}
    effects: dict[str, Any] = {name: m[None] for name, m in means.items() if m is not None}
    for block in design.blocks:
        root = np.linalg.cholesky(truth[block.name])
        normals = rng.standard_normal((block.terms[0].n_levels, len(root)))
        for term, own in zip(block.terms, np.split(root, len(block.terms)), strict=True):
            levels = term.centre(normals @ own.T)
            effects[term.name] = effects.get(term.name, 0) + levels
            contrasts = design.finite_contrasts(term).project(levels) if term.factors else levels
            realised[term.name] = (
                own @ own.T,
                contrasts.T @ contrasts,
                max(design.finite_df(term), 1),
            )
    for name, levels in effects.items():
        responses = responses + design.indicators(design.term(name)) @ levels
    return np.where(np.isnan(design.rows.response_matrix()), np.nan, responses), realised


def _posterior_points(design: Design, draws: Draws, tails: Floats, measures: Measures) -> Floats:
    """(population, batch, measure, point): each interval's ends, and the median."""
    # These plotting positions cut off exactly the tails' mass on average, at any number of draws.
    count, names = draws.shape[1], design.super_names
    positions = [*np.clip((tails * (count + 1) - 1) / (count - 1), 0, 1), 0.5]
    points = np.full((2, len(names), len(measures.names), 3), np.nan)
    for own, each in zip(points, (draws.superpopulation, draws.finite), strict=True):
        found = quantiles(measures(each.matrices(), each.log_determinants), positions)
        for name in set(names) & set(each.names):
            own[names.index(name)] = found[each.names.index(name)]
    return points


def replicate(
    refitter: Refitter,
    truth: Mapping[str, Floats],
    probability: float,
    draws: int,
    measures: Measures,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The `lower` and `upper` ends, the `estimate` and the `truth`, as (kind, batch, measure)."""
    design, tails = refitter.design, np.array([1 - probability, 1 + probability]) / 2
    responses, realised = _simulate(design, refitter.priors, truth, rng)
    fitted = next(refitter.fit(responses[None], [rng], draws), None)
    if fitted is None:
        raise MmanovaError(
            f"The truth for `{RESIDUAL}` is so small or so nearly singular that a simulated "
            "table has no residual variance. Enlarge its diagonal."
        )
    covariances, scatters, dfs = map(
        np.array, zip(*map(realised.__getitem__, design.super_names), strict=True)
    )
    superpopulation = measures(covariances, np.linalg.slogdet(covariances)[1])
    matrices = scatters / dfs[:, None, None]
    logs = np.where(dfs < len(design.responses), np.nan, np.linalg.slogdet(matrices)[1])
    finite = measures(matrices, logs)
    # Levels with one contrast have correlations of exactly ±1.
    finite[np.ix_(dfs == 1, measures.is_correlation)] = np.nan
    ends = [measures.classical_ends(s, int(n), tails) for s, n in zip(scatters, dfs, strict=True)]
    classical = np.concatenate([ends, finite[..., None]], axis=-1)
    points = [*_posterior_points(design, fitted.draws, tails, measures), classical]
    lower, upper, estimate = np.moveaxis(np.array(points), -1, 0)
    return {
        "lower": lower,
        "upper": upper,
        "estimate": estimate,
        "truth": np.array([superpopulation, finite, superpopulation]),
        "converged": fitted.converged[0],
    }
