"""Posterior predictions for any mix of observed and new levels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name, find_name
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.labels import label, row_labels, with_notes
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.points import grouping_of
from mmanova_ppl.results.populations import in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.errors import draw_errors
from mmanova_ppl.results.predict.new_rows import as_table, fitted_rows, read_rows
from mmanova_ppl.results.predict.parts import Part, row_part, sample_shape, sum_of_parts
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.names import distinct
from mmanova_ppl.support.seeds import generator_from

# Numbers in one (chain, draw, row, response) block, which bounds the memory of a result.
BLOCK = 4_000_000


def thinning(draws: Draws, count: int | None) -> slice:
    """Evenly spaced draws of each chain: about `count` in all, or all of them."""
    chains, length = draws.shape
    if count is None:
        return slice(0, length, 1)
    if not isinstance(count, Integral) or count < 1:
        raise MmanovaError(f"`draws` cannot be {count!r}. Give a positive whole number.")
    each = min(-(-count // chains), length)
    return slice(0, each * (length // each), length // each)


def blocks(design: Design, draws: Draws, kept: slice) -> Iterator[slice]:
    """The `kept` draws, a few at a time."""
    d = len(design.responses)
    # Otherwise each row has a matrix of its own.
    size = draws.shape[0] * len(design.rows) * (d if design.errors.is_proportional else d * d)
    stride = max(BLOCK // size, 1) * kept.step
    for start in range(kept.start, kept.stop, stride):
        yield slice(start, min(start + stride, kept.stop), kept.step)


def check_size(design: Design, draws: Draws, kept: slice, rows: int, remedy: str) -> None:
    # The result, one term's part of it, and the normals behind that.
    needed = 3 * 8.0 * np.prod(sample_shape(draws, kept)) * rows * len(design.responses)
    if needed > limits.memory_limit():
        raise MmanovaError(
            f"Draws for {rows:,} rows would need {needed / 1e9:,.3g} GB, and the limit is "
            f"{limits.memory_limit() / 1e9:g} GB. {remedy}"
        )


def fitted_means(design: Design, draws: Draws, kept: slice) -> Floats:
    """The sum of the terms in the engine's units, (chain, draw, row, response)."""
    rows = fitted_rows(design)
    parts = [row_part(term, rows) for term in design.terms]
    # Fitted rows have no new level, so the generator is never used.
    return sum_of_parts(design, draws, parts, kept, np.random.default_rng(0), {})


def new_level_notes(fit: Posterior, parts: Sequence[Part]) -> list[str]:
    marks, notes = marks_of(fit, "super"), []
    for source, part in {each.term.source: each for each in parts if not each.term.flat}.items():
        if (new := part.places < 0).any():
            mark = f", whose covariance: {marks[source].text}" if marks[source].text else ""
            notes.append(f"Drew {listing(part.names(part.cells[new]))} as new in `{source}`{mark}.")
    return notes


def _left_out(design: Design, without: str | Iterable[str]) -> list[str]:
    """The sources that are named, and every batch that has all the factors of one of them."""
    names = [without] if isinstance(without, str) else list(without)
    named = [design.sources[find_name(name, list(design.sources), "without")][0] for name in names]
    for term in named:
        if term.flat or not term.factors:
            raise MmanovaError(
                f"`{term.source}` is fixed, so it has no mean of zero to be left at. To average "
                "over its levels, use `fit.means`."
            )
    return list(
        dict.fromkeys(
            each.source
            for each in design.batches
            for term in named
            if each.source == term.source
            or (term.covariate is None and grouping_of(term) <= grouping_of(each))
        )
    )


def predict(
    fit: Posterior,
    data: object = None,
    *,
    error: bool = True,
    without: str | Iterable[str] = (),
    draws: int | None = None,
    rng: Seed = None,
    relationship: Mapping[str, object] | None = None,
    matrix_covariates: Mapping[str, object] | None = None,
) -> xr.DataArray:
    left_out = _left_out(fit.design, without)
    fit = in_population(fit, "super" if left_out else None)
    design, kept, generator = fit.design, thinning(fit.draws, draws), generator_from(rng)
    used = [term for term in design.terms if term.source not in left_out]
    rows = fitted_rows(design) if data is None else read_rows(design, used, data, matrix_covariates)
    check_size(
        design, fit.draws, kept, rows.count, "Predict fewer rows at a time, or lower `draws`."
    )
    terms = [term for term in design.terms if term.relationship is not None]
    names = list(dict.fromkeys(n for t in terms for n in (t.name, t.source, t.block) if n))
    if relationship is not None and not names:
        raise MmanovaError("This fit has no relationship matrix to extend. Leave it out.")
    related = {} if relationship is None else by_name(relationship, names, "relationship")
    parts = [row_part(term, rows) for term in used]
    values = sum_of_parts(design, fit.draws, parts, kept, generator, related)
    notes = [f"Left at zero: {listing(left_out)}."] * bool(left_out) + new_level_notes(fit, parts)
    if error:
        errors = design.errors
        if data is not None:
            errors, assumed = errors.read(as_table(design, data), design.scales)
            notes += assumed
        values += draw_errors(errors, fit.draws, kept, generator)
    values *= design.scales
    values += np.reshape(rows.offsets, (-1, 1))

    numbers = row_labels(fit.design) if data is None else np.arange(rows.count)
    array = label(values, "prediction", row=numbers, response=design.responses).copy(data=values)
    columns = {name: np.array(rows.labels[name])[codes] for name, codes in rows.codes.items()}
    for name, codes in rows.members.items():
        columns |= zip(
            design.factors[name].columns, np.array(rows.labels[name])[codes], strict=True
        )
    columns |= rows.columns
    names = distinct(columns, map(str, array.dims))
    coords = {name: ("row", column) for name, column in zip(names, columns.values(), strict=True)}
    array = array.assign_coords(coords).assign_coords(draw=np.arange(kept.stop)[kept])
    return with_notes(array, notes)
