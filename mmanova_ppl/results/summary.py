"""Tables of quantiles, comparisons and convergence."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import (
    POPULATIONS,
    QUANTILE_NAMES,
    Criterion,
    criterion_name,
    evaluate,
    evaluate_scaled,
    quantiles,
    representable,
)
from mmanova_ppl.results.labels import shown_labels, shown_levels, term_with_levels, unit_notes
from mmanova_ppl.results.levels import level_notes
from mmanova_ppl.results.marks import annotated, mark_sentences, marks_of
from mmanova_ppl.results.points import At, read_points
from mmanova_ppl.results.populations import in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import (
    as_shares,
    contribution_scales,
    contributions,
    contributions_at,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk, ess_tail, rhat
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.names import distinct, joined

REPORTED = ("determinant", "total", "trace")
INDEX = ("population", "batch", "criterion")
IN_LOGS = "Determinants are too large or too small for floating point, so their logs are shown."
NO_COVARIANCES = "This model has no covariance to estimate. See `fit.coefficients()`."
# Fewer draws in a chain than this cannot be split in two and compared.
SHORTEST_CHAIN = 8


def as_criteria(criteria: Criterion | Sequence[Criterion]) -> list[Criterion]:
    chosen = [criteria] if isinstance(criteria, str) or callable(criteria) else list(criteria)
    if not chosen:
        raise MmanovaError('`criteria` is empty. Name at least one, such as "trace".')
    return chosen


def summary(
    fit: Posterior, criteria: Criterion | Sequence[Criterion] = REPORTED, at: At = None
) -> pd.DataFrame:
    chosen = as_criteria(criteria)
    notes = mark_sentences(fit, at=at) + unit_notes(fit.design)
    notes += [NO_COVARIANCES] * (not fit.design.super_names)
    logs = ["log_determinant" if each == "determinant" else each for each in chosen]
    covariances = {each: reported(fit.design, fit.draws, each, at) for each in POPULATIONS}
    points = {
        population: np.stack([quantiles(evaluate(own, each)) for each in logs], axis=1)
        for population, own in covariances.items()
    }
    wanted = np.array([each == "determinant" for each in chosen])
    if all(representable(each[:, wanted]) for each in points.values()):
        for each in points.values():
            each[:, wanted] = np.exp(each[:, wanted])
    else:
        chosen = logs
        notes.append(IN_LOGS)
    names = distinct(map(criterion_name, chosen))
    lines = {
        (population, batch, name): line
        for population, own in covariances.items()
        for batch, block in zip(own.names, points[population], strict=True)
        for name, line in zip(names, block, strict=True)
    }
    return annotated(_frame(lines, QUANTILE_NAMES), notes)


def _frame(lines: Mapping[tuple[str, str, str], Floats], columns: Sequence[str]) -> pd.DataFrame:
    """One row for each (population, batch, criterion)."""
    keys = list(zip(*lines, strict=True)) or [()] * len(INDEX)
    finite = [batch for population, batch, _ in lines if population == "finite"]
    levels = [list(dict.fromkeys(each)) for each in (keys[0], [*finite, *keys[1]], keys[2])]
    # Codes in the order of the rows keep `.loc` free of warnings about sorting.
    codes = [list(map(level.index, own)) for level, own in zip(levels, keys, strict=True)]
    index = pd.MultiIndex(levels=levels, codes=codes, names=INDEX)
    values = np.reshape(list(lines.values()), (len(lines), len(columns)))
    return pd.DataFrame(values, index=index, columns=list(columns))


def _batch_name(fit: Posterior, given: str, population: str) -> str:
    names = {each: reported(fit.design, fit.draws, each).names for each in POPULATIONS}
    name = find_name(given, list(dict.fromkeys(names["finite"] + names["super"])), "compare")
    if name in names[population]:
        return name
    if population == "finite":
        raise MmanovaError(f'`{name}` has one level, so it needs `population="super"`.')
    raise MmanovaError(f'`{name}` is fixed, so it needs `population="finite"`.')


def compare(
    fit: Posterior,
    a: str,
    b: str,
    criterion: Criterion,
    population: str,
    contribution: bool,
    at: At = None,
) -> float:
    covariances, marks = (
        reported(fit.design, fit.draws, population, at),
        marks_of(fit, population, at),
    )
    pair = [marks[_batch_name(fit, name, population)] for name in (a, b)]
    if criterion in ("determinant", "log_determinant"):
        criterion = "log_determinant"
        if pair[0].only != pair[1].only:
            raise MmanovaError(
                f"`{a}` and `{b}` are in the formulas of different responses, so their "
                'determinants have different units. Compare them by "trace".'
            )
        if all(mark.singular for mark in pair):
            raise MmanovaError(
                f"`{a}` and `{b}` are both singular, so both determinants are zero. "
                'Compare them by "trace" or "total".'
            )
    # A bare number has nowhere to carry a mark.
    if sentences := [mark.sentence for mark in pair if mark.prior_signs]:
        warnings.warn(" ".join(sentences), stacklevel=3)
    scales = contribution_scales(fit.design) if contribution else {}
    values = evaluate_scaled(covariances, criterion, scales, fit.design)
    larger, smaller = (values[..., covariances.names.index(mark.batch)] for mark in pair)
    return float(np.mean(larger > smaller))


def convergence(fit: Posterior) -> pd.DataFrame:
    series: dict[tuple[str, str, str], Floats] = {}
    for population in POPULATIONS:
        covariances = reported(fit.design, fit.draws, population)
        criteria = {g: evaluate(covariances, g) for g in ("log_determinant", "total", "trace")}
        for place, batch in enumerate(covariances.names):
            series |= {(population, batch, g): each[..., place] for g, each in criteria.items()}
    for name, values in fit.draws.hyperparameters.items():
        for label, each in fit.priors[name].labelled(values).items():
            series["prior", name, label] = each
    values = np.stack(list(series.values()), -1) if series else np.empty((*fit.draws.shape, 0))
    usable = np.isfinite(values).all(axis=(0, 1)) & (values.shape[1] >= SHORTEST_CHAIN)
    table = np.full((len(series), 3), np.nan)
    if usable.any():
        table[usable] = np.transpose([f(values[..., usable]) for f in (rhat, ess_bulk, ess_tail)])
    frame = _frame(dict(zip(series, table, strict=True)), ("r_hat", "ess_bulk", "ess_tail"))
    return annotated(frame, mark_sentences(fit))


def quantile_table(values: Floats, **axes: Sequence[str]) -> pd.DataFrame:
    """The five points of (chain, draw, *axes), one row for each combination of labels."""
    index = pd.MultiIndex(
        levels=[list(labels) for labels in axes.values()],
        codes=np.indices(values.shape[2:]).reshape(len(axes), -1),
        names=list(axes),
    )
    points = quantiles(values).reshape(len(index), -1)
    return pd.DataFrame(points, index=index, columns=list(QUANTILE_NAMES))


def shares(fit: Posterior, population: str = "finite", at: At = None) -> pd.DataFrame:
    responses = fit.design.responses
    if at is None:
        parts = contributions(fit.design, fit.draws, population)
        table = quantile_table(as_shares(parts), term=list(parts), response=responses)
    else:
        points = read_points(fit.design, at)
        parts = contributions_at(
            fit.design, fit.draws, population, points, list(range(len(responses)))
        )
        values = as_shares(parts)
        tables = [
            quantile_table(values[:, :, point], term=list(parts), response=responses)
            for point in range(values.shape[2])
        ]
        given = (np.broadcast_to(np.asarray(each), len(tables)) for each in at.values())
        keys = list(zip(*given, strict=True))
        table = pd.concat(tables, keys=keys, names=distinct(points, ("term", "response")))
    return annotated(table, mark_sentences(fit, [population], at))


def level_summary(
    fit: Posterior, batch: str, at: At, population: str | None = None
) -> pd.DataFrame:
    fit = in_population(fit, population)
    design, term = fit.design, term_with_levels(fit.design, fit.draws, batch)
    labels = joined(shown_labels(design, term)) if term.factors else [term.name]
    values = shown_levels(design, fit.draws, term, at)
    table = quantile_table(values, level=labels, response=design.responses)
    mark = marks_of(fit, "finite").get(term.source)
    notes = [mark.sentence] if mark and mark.prior_dependent else []
    return annotated(table, notes + level_notes(design, term))
