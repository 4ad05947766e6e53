"""One replicate of a study of coverage: simulate a table, fit it, and find the intervals' ends."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtri

from mmanova_ppl.checks.refitting import Refitter
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.pivots import wishart_intervals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

CRITERIA = ("determinant", "total", "trace")


def criterion_names(design: Design, entries: bool) -> list[str]:
    variances = [f"variance[{name}]" for name in design.responses]
    pairs = [f"correlation[{a}, {b}]" for a, b in combinations(design.responses, 2)]
    return [*CRITERIA, *(variances + pairs) * entries]


def _criteria(matrices: Floats, log_determinants: Floats, entries: bool) -> Floats:
    """Those of `criterion_names`, on a new last axis. Determinants are logarithms."""
    variances = np.einsum("...ii->...i", matrices)
    found = [np.stack([log_determinants, matrices.sum(axis=(-2, -1)), variances.sum(-1)], axis=-1)]
    if entries:
        i, j = np.triu_indices(variances.shape[-1], 1)
        found += [variances, matrices[..., i, j] / np.sqrt(variances[..., i] * variances[..., j])]
    return np.concatenate(found, axis=-1)


def _simulate(
    design: Design, truth: Mapping[str, Floats], rng: np.random.Generator
) -> tuple[Floats, dict[str, tuple[Floats, Floats, int]]]:
    """The responses, and for each batch its Σ, and its levels' scatter and degrees of freedom."""
    n_rows, d = len(design.rows), len(design.responses)
    errors = rng.standard_normal((n_rows, d)) @ np.linalg.cholesky(truth[RESIDUAL]).T
    responses, realised = errors, {RESIDUAL: (truth[RESIDUAL], errors.T @ errors, n_rows)}
    for block in design.blocks:
        root = np.linalg.cholesky(truth[block.name])
        normals = rng.standard_normal((block.terms[0].n_levels, len(root)))
        for term, own in zip(block.terms, np.split(root, len(block.terms)), strict=True):
            levels = term.centre(normals @ own.T)
            responses = (
                responses + design.row_weights(term)[:, None] * levels[design.row_levels(term)]
            )
            contrasts = design.contrasts(term).project(levels)
            realised[term.name] = own @ own.T, contrasts.T @ contrasts, term.df
    return np.where(np.isnan(design.rows.response_matrix()), np.nan, responses), realised


def _posterior_ends(design: Design, draws: Draws, tails: Floats, entries: bool) -> list[Floats]:
    # These plotting positions cut off exactly the tails' mass on average, at any number of draws.
    count = draws.shape[1]
    positions, ends = list(np.clip((tails * (count + 1) - 1) / (count - 1), 0, 1)), []
    for each in (draws.superpopulation, draws.finite):
        values = _criteria(each.matrices(), each.log_determinants, entries)
        ends.append(quantiles(values, positions)[list(map(each.names.index, design.super_names))])
    return ends


def _classical_ends(scatter: Floats, df: int, tails: Floats, entries: bool) -> Floats:
    """A correlation has no interval here."""
    d, found = len(scatter), wishart_intervals(scatter, df, float(tails[1] - tails[0]))
    ends = [found[name] for name in ("log_determinant", "total", "trace")]
    if entries:
        ends += [*scatter.diagonal()[:, None] / chdtri(df, tails)]
        ends += [np.full(2, np.nan)] * (d * (d - 1) // 2)
    return np.array(ends)


def replicate(
    refitter: Refitter,
    truth: Mapping[str, Floats],
    probability: float,
    draws: int,
    entries: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The intervals' `lower` and `upper` ends and the `truth`, as (kind, batch, criterion)."""
    design, tails = refitter.design, np.array([1 - probability, 1 + probability]) / 2
    responses, realised = _simulate(design, truth, rng)
    fitted = next(refitter.fit(responses[None], [rng], draws), None)
    if fitted is None:
        raise MmanovaError(
            f"The truth for `{RESIDUAL}` is so small or so nearly singular that a simulated "
            "table has no residual variance. Enlarge its diagonal."
        )
    covariances, scatters, dfs = map(
        np.array, zip(*map(realised.__getitem__, design.super_names), strict=True)
    )
    ends = _posterior_ends(design, fitted.draws, tails, entries)
    ends.append(
        np.array(
            [
                _classical_ends(s, int(df), tails, entries)
                for s, df in zip(scatters, dfs, strict=True)
            ]
        )
    )
    lower, upper = np.moveaxis(np.array(ends), -1, 0)
    superpopulation = _criteria(covariances, np.linalg.slogdet(covariances)[1], entries)
    finite = scatters / dfs[:, None, None]
    logs = np.where(dfs < len(design.responses), np.nan, np.linalg.slogdet(finite)[1])
    targets = np.array([superpopulation, _criteria(finite, logs, entries), superpopulation])
    # Levels with one contrast have correlations of exactly ±1.
    targets[1, dfs == 1, len(CRITERIA) + len(design.responses) :] = np.nan
    return {"lower": lower, "upper": upper, "truth": targets, "converged": fitted.converged[0]}
