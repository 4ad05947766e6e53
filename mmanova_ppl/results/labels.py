"""The labelled layer over draws. Users' names are arbitrary text, so clashes are settled here."""

from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.points import At, mixture_at, partners
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.support.names import distinct, joined

STANDARDISED = "Each response is in units of its standard deviation."


def label(values: np.ndarray, name: str, /, **axes: ArrayLike) -> xr.DataArray:
    """Name the axes that follow (chain, draw). The values are read-only, as fits share them."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    coords |= {dim: np.asarray(labels) for dim, labels in axes.items()}
    view = values.view()
    view.flags.writeable = False
    return xr.DataArray(view, coords=coords, dims=list(coords), name=name)


def row_labels(design: Design) -> np.ndarray:
    """Where each fitted row stood in the table, from zero."""
    rows = design.rows
    return np.arange(len(rows)) if rows.positions is None else rows.positions


def unit_notes(design: Design) -> list[str]:
    return [STANDARDISED] if np.any(design.scales != 1) else []


def term_with_levels(design: Design, draws: Draws, name: str) -> Term:
    """The term of that name, if its level draws were kept."""
    if name == RESIDUAL:
        raise MmanovaError("The residual has no levels. Subtract `fit.predict(error=False)`.")
    if (columns := design.sources.get(name, ()))[1:]:
        raise MmanovaError(
            f"`{name}` is a curve. Ask for one of its columns, such as `{columns[0].name}`, or for "
            "the intercepts with `at=`, which adds the curve to them."
        )
    term = design.term(find_name(name, [each.name for each in design.terms], "batch"))
    if term.name not in draws.levels:
        raise MmanovaError(f"The levels of `{name}` were not kept. Fit again with `levels=True`.")
    return term


def _shown(term: Term) -> Booleans:
    """The levels that have rows. Relatives without records are known through those that have."""
    return term.observed | (term.relationship is not None)


def shown_labels(design: Design, term: Term) -> list[tuple[str, ...]]:
    return list(compress(design.level_labels(term), _shown(term)))


def shown_levels(design: Design, draws: Draws, term: Term, at: At = None) -> Floats:
    """Draws of the levels, (chain, draw, level, response), less those of empty cells."""
    shown, values = _shown(term), draws.levels[term.name]
    values = values if shown.all() else values[:, :, shown]
    for other, x in mixture_at(design, term, at):
        if other is not term:
            places = partners(term, other, shown)
            slopes = draws.levels[term_with_levels(design, draws, other.name).name][:, :, places]
            values = values + x * np.where(places[:, None] < 0, np.nan, slopes)
    return values


def labelled_levels(design: Design, draws: Draws, name: str, at: At = None) -> xr.DataArray:
    term = term_with_levels(design, draws, name)
    values, responses = shown_levels(design, draws, term, at), design.responses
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
    notes = unit_notes(design)
    if empty := np.count_nonzero(~_shown(term)):
        notes.append(f"Cells without rows are left out: {empty:,}.")
    return array.assign_attrs(notes=" ".join(notes)) if notes else array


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
            raise unknown(
                f"`{term.name}` level", key if isinstance(key, str) else ":".join(key), names
            )
        weights[places[key]] += 1 / len(levels)
    return weights


def level_contrast(
    design: Design, draws: Draws, name: str, first: object, second: object, at: At
) -> xr.DataArray:
    term = term_with_levels(design, draws, name)
    if not term.factors:
        raise MmanovaError(f"`{name}` has one level. See it with `fit.levels({name!r})`.")
    weights = _weights(design, term, first) - _weights(design, term, second)
    array = label(
        weights @ shown_levels(design, draws, term, at), "contrast", response=design.responses
    )
    return array.assign_attrs(notes=STANDARDISED) if unit_notes(design) else array
