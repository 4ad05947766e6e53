"""The labelled layer over draws. Users' names are arbitrary text, so clashes are settled here."""

from collections.abc import Iterable
from itertools import compress
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.points import At, mixture_at, partners
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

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


def responses_alone(design: Design, name: str) -> tuple[str, ...]:
    """The responses whose formulas have a term or a source. Empty if all do."""
    if not design.terms_differ or (served := design.served(name)).all():
        return ()
    return tuple(compress(design.responses, served))


def not_kept(name: str) -> MmanovaError:
    return MmanovaError(f"The levels of `{name}` were not kept. Fit again with `levels=True`.")


def with_notes(array: Labelled, notes: Iterable[str]) -> Labelled:
    text = " ".join(notes)
    return array.assign_attrs(notes=text) if text else array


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
        raise not_kept(name)
    return term


def level_columns(design: Design, draws: Draws, term: Term) -> Floats:
    """A term's draws as (level, column), with a column for each chain, draw and response."""
    levels = draws.levels[term_with_levels(design, draws, term.name).name]
    return np.moveaxis(levels, 2, 0).reshape(term.n_levels, -1)


def is_shown(term: Term) -> Booleans:
    """The levels that have rows. Relatives without records are known through those that have."""
    return term.observed | (term.relationship is not None)


def shown_labels(design: Design, term: Term) -> list[tuple[str, ...]]:
    return list(compress(design.level_labels(term), is_shown(term)))


def shown_levels(design: Design, draws: Draws, term: Term, at: At = None) -> Floats:
    """Draws of the levels, (chain, draw, level, response), less those of empty cells."""
    shown, values = is_shown(term), draws.levels[term.name]
    values = values if shown.all() else values[:, :, shown]
    for other, x in mixture_at(design, term, at):
        if other is not term:
            places = partners(term, other, shown)
            slopes = draws.levels[term_with_levels(design, draws, other.name).name][:, :, places]
            values = values + x * np.where(places[:, None] < 0, np.nan, slopes)
    return values
