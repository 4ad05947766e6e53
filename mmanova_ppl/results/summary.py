"""Tables of the criteria: quantiles, comparisons and convergence."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.results.criteria import (
    POPULATIONS,
    QUANTILE_NAMES,
    Criterion,
    criterion_name,
    evaluate,
    evaluate_scaled,
    population_draws,
    quantiles,
    representable,
)
from mmanova_ppl.results.labels import distinct, label, unit_notes
from mmanova_ppl.results.marks import annotated, mark_sentences, marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk, ess_tail, rhat
from mmanova_ppl.support.errors import MmanovaError, unknown

REPORTED = ("determinant", "total", "trace")
INDEX = ("population", "batch", "criterion")
IN_LOGS = "Determinants are too large or too small for floating point, so their logs are shown."
# Fewer draws in a chain than this cannot be split in two and compared.
SHORTEST_CHAIN = 8


def as_criteria(criteria: Criterion | Sequence[Criterion]) -> list[Criterion]:
    chosen = [criteria] if isinstance(criteria, str) or callable(criteria) else list(criteria)
    if not chosen:
        raise MmanovaError('`criteria` is empty. Name at least one, such as "trace".')
    return chosen


def by_batch(fit: Posterior, values: Floats, name: str, population: str) -> xr.DataArray:
    """Label (chain, draw, batch, [response, [response_bis]]), with the marks as notes."""
    responses = dict.fromkeys(("response", "response_bis")[: values.ndim - 3], fit.design.responses)
    array = label(values, name, batch=population_draws(fit.draws, population).names, **responses)
    array.attrs["population"] = population
    if notes := mark_sentences(fit, [population]) + unit_notes(fit.design):
        array.attrs["notes"] = " ".join(notes)
    return array


def summary(fit: Posterior, criteria: Criterion | Sequence[Criterion] = REPORTED) -> pd.DataFrame:
    chosen = as_criteria(criteria)
    notes = mark_sentences(fit) + unit_notes(fit.design)
    logs = ["log_determinant" if each == "determinant" else each for each in chosen]
    points = {
        population: np.stack(
            [quantiles(evaluate(population_draws(fit.draws, population), each)) for each in logs],
            axis=1,
        )
        for population in POPULATIONS
    }
    wanted = np.array([each == "determinant" for each in chosen])
    if all(representable(each[:, wanted]) for each in points.values()):
        for each in points.values():
            each[:, wanted] = np.exp(each[:, wanted])
    else:
        chosen = logs
        notes.append(IN_LOGS)
    names = distinct(map(criterion_name, chosen))
    return annotated(_frame(fit, points, names, QUANTILE_NAMES), notes)


def _frame(
    fit: Posterior, values: dict[str, Floats], criteria: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    """Stack each population's (batch, criterion, column)."""
    levels = [list(values), list(fit.draws.finite.names), list(criteria)]
    levels[1] += [name for name in fit.draws.superpopulation.names if name not in levels[1]]
    # Codes in the order of the rows keep `.loc` free of warnings about sorting.
    codes = [
        (position, levels[1].index(batch), criterion)
        for position, population in enumerate(values)
        for batch in population_draws(fit.draws, population).names
        for criterion in range(len(criteria))
    ]
    index = pd.MultiIndex(levels=levels, codes=np.transpose(codes), names=INDEX)
    stacked = np.concatenate(list(values.values())).reshape(len(index), -1)
    return pd.DataFrame(stacked, index=index, columns=list(columns))


def compare(
    fit: Posterior,
    first: str,
    second: str,
    criterion: Criterion,
    population: str,
    scales: Mapping[str, float],
) -> float:
    covariances = population_draws(fit.draws, population)
    for name in (first, second):
        if name in covariances.names:
            continue
        if name in fit.draws.superpopulation.names:
            raise MmanovaError(f'`{name}` has one level, so it needs `population="super"`.')
        if name in fit.draws.finite.names:
            raise MmanovaError(f'`{name}` is fixed, so it needs `population="finite"`.')
        raise unknown("batch", name, covariances.names)
    if criterion in ("determinant", "log_determinant"):
        criterion = "log_determinant"
        marks = marks_of(fit, population)
        if marks[first].singular and marks[second].singular:
            raise MmanovaError(
                f"`{first}` and `{second}` are both singular, so both determinants are zero. "
                'Compare them by "trace" or "total".'
            )
    values = evaluate_scaled(covariances, criterion, scales, len(fit.design.responses))
    larger, smaller = (values[..., covariances.names.index(name)] for name in (first, second))
    return float(np.mean(larger > smaller))


def convergence(fit: Posterior) -> pd.DataFrame:
    criteria = ("log_determinant", "total", "trace")
    table = {}
    for population in POPULATIONS:
        covariances = population_draws(fit.draws, population)
        values = np.stack([evaluate(covariances, each) for each in criteria], axis=-1)
        usable = np.isfinite(values).all(axis=(0, 1)) & (values.shape[1] >= SHORTEST_CHAIN)
        table[population] = np.full((*usable.shape, 3), np.nan)
        if usable.any():
            measures = [measure(values[:, :, usable]) for measure in (rhat, ess_bulk, ess_tail)]
            table[population][usable] = np.stack(measures, axis=-1)
    frame = _frame(fit, table, criteria, ("r_hat", "ess_bulk", "ess_tail"))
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
