"""A term's levels and their contrasts, with a word wherever they are not what they seem."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import total_by
from mmanova_ppl.design.terms.margins import parent_levels
from mmanova_ppl.results.labels import (
    is_shown,
    label,
    responses_alone,
    shown_labels,
    shown_levels,
    term_with_levels,
    unit_notes,
    with_notes,
)
from mmanova_ppl.results.points import At
from mmanova_ppl.results.populations import constrained_mean_notes, in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.averages import Layout
from mmanova_ppl.results.predict.estimable import inestimable
from mmanova_ppl.results.predict.grid import Grid, grid_part
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.names import distinct, joined


def _why_inestimable(design: Design, term: Term, weights: Floats) -> str:
    """Why the table does not determine this weighted sum of a fixed term's marginal means."""
    if not (term.flat and term.factors):
        return ""
    grid = Grid({"level": weights}, dict(zip(term.factors, term.levels.T, strict=True)), {})
    layout, row = Layout(design), sparse.csr_array(weights[None])
    # At the covariates' centres, only the terms with this one's covariate take part.
    alike = [t for t in design.terms if t.flat and t.covariate == term.covariate]
    plain = [grid_part(design, layout, replace(each, covariate=None), grid) for each in alike]
    parts = [replace(part, term=t).combined(row) for t, part in zip(alike, plain, strict=True)]
    return inestimable(design, parts).reason


def level_notes(design: Design, term: Term) -> list[str]:
    notes = unit_notes(design) + constrained_mean_notes(design, term)
    if only := responses_alone(design, term.name):
        notes.append(f"`{term.name}` is a term of {listing(only)} alone, so elsewhere it is zero.")
    if empty := np.count_nonzero(~is_shown(term)):
        notes.append(f"Cells without rows are left out: {empty:,}.")
    weights = np.random.default_rng(0).standard_normal(term.n_levels)
    if reason := _why_inestimable(design, term, weights):
        notes.append(f"These are not all marginal effects, as {reason}. See `fit.means`.")
    return notes


def labelled_levels(fit: Posterior, name: str, at: At, population: str | None) -> xr.DataArray:
    fit = in_population(fit, population)
    design, term = fit.design, term_with_levels(fit.design, fit.draws, name)
    values, responses = shown_levels(design, fit.draws, term, at), design.responses
    if not term.factors:
        array = label(values[:, :, 0], name, response=responses)
    else:
        labels = shown_labels(design, term)
        *factors, level = distinct([*term.factors, "level"], ("chain", "draw", "response"))
        dim = factors[0] if len(factors) == 1 else level
        array = label(values, name, **{dim: joined(labels), "response": responses})
        if len(factors) > 1:
            index = pd.MultiIndex.from_tuples(labels, names=factors)
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return with_notes(array, level_notes(design, term))


def _weights(design: Design, term: Term, chosen: object) -> Floats:
    """Equal weights on one level or on a list of levels."""
    labels = shown_labels(design, term)
    names = joined(labels)
    places: dict[object, int] = {key: i for keys in (labels, names) for i, key in enumerate(keys)}
    levels = chosen if isinstance(chosen, list | set | np.ndarray | pd.Index) else [chosen]
    if not len(levels):
        raise MmanovaError("One side of the contrast is empty. Name at least one level.")
    weights = np.zeros(len(labels))
    for level in levels:
        key = tuple(map(str, level)) if isinstance(level, tuple) else str(level)
        if key not in places:
            raise _no_such_level(
                design, term, key if isinstance(key, str) else ":".join(key), names
            )
        weights[places[key]] += 1 / len(levels)
    return weights


def _no_such_level(design: Design, term: Term, name: str, known: list[str]) -> MmanovaError:
    labels, given = [design.factors[each].labels for each in term.factors], name.split(":")
    if len(given) == len(labels) > 1 and all(map(tuple.__contains__, labels, given)):
        return MmanovaError(
            f"`{term.name}` has no rows in `{name}`, so that contrast is not estimable. Compare "
            "cells that have rows."
        )
    return unknown(f"`{term.name}` level", name, known)


def _on_margins(design: Design, term: Term, weights: Floats) -> dict[Term, Floats]:
    """The coarser terms that also differ between the two sides, with the weights on them."""
    observed = weights[term.observed[is_shown(term)]]
    sums = {
        margin: total_by(parent_levels(term, margin, design.cells), observed, margin.n_levels)
        for margin in map(design.term, term.margins)
        if margin.factors
    }
    return {margin: each for margin, each in sums.items() if np.abs(each).max() > 1e-9}


def _part_alone(design: Design, term: Term, differing: list[str]) -> str:
    factors = term.factors[0] if len(term.factors) == 1 else list(term.factors)
    call = f"`fit.differences({factors!r})`"
    if coded := design.coded_factors(term):
        call = f"`fit.differences({coded!r}, by={factors!r})`"
    elif term.covariate is not None:
        column = design.covariates[term.covariate].sources[0]
        call = f"`fit.slopes({column!r}, by={factors!r})`"
    return (
        f"This is the part of `{term.name}` alone, without {listing(differing)}. For the whole "
        f"difference between the cells, use {call}."
    )


def level_contrast(
    fit: Posterior, name: str, first: object, second: object, at: At
) -> xr.DataArray:
    design, term = fit.design, term_with_levels(fit.design, fit.draws, name)
    if not term.factors:
        raise MmanovaError(f"`{name}` has one level. See it with `fit.levels({name!r})`.")
    weights = _weights(design, term, first) - _weights(design, term, second)
    margins = _on_margins(design, term, weights)
    for each, own in ({term: weights} | margins).items():
        if reason := _why_inestimable(design, each, own):
            raise MmanovaError(
                f"That contrast of `{term.name}` is not estimable: {reason}. Compare cells that "
                f"have rows, with `fit.differences({term.factors[0]!r}, by=...)`."
            )
    notes = [_part_alone(design, term, [each.name for each in margins])] * bool(margins)
    if notes and len(term.factors) > 1:
        warnings.warn(notes[0], stacklevel=3)
    values = weights @ shown_levels(design, fit.draws, term, at)
    array = label(values, "contrast", response=design.responses)
    return with_notes(array, notes + unit_notes(design))
