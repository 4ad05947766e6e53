"""Posterior predictions for any mix of observed and new levels."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import xarray as xr

from mmanova_ppl.design.cells import locate, number_combinations
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.records import Block, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.labels import label, row_labels, term_with_levels
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.errors import draw_errors
from mmanova_ppl.results.predict.gaussian import gaussian_of
from mmanova_ppl.results.predict.new_levels import exchangeable_noise
from mmanova_ppl.results.predict.new_rows import Predictors, fitted_rows, read_residual, read_rows
from mmanova_ppl.results.predict.relatives import regression_on_relatives
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Floats, Integers, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.names import distinct
from mmanova_ppl.support.seeds import generator_from


def thinning(draws: Draws, count: int | None) -> slice:
    """Evenly spaced draws of each chain: about `count` in all, or all of them."""
    chains, length = draws.shape
    if count is None:
        return slice(0, length, 1)
    if not isinstance(count, Integral) or count < 1:
        raise MmanovaError(f"`draws` cannot be {count!r}. Give a positive whole number.")
    each = min(-(-count // chains), length)
    return slice(0, each * (length // each), length // each)


def _sample_shape(draws: Draws, kept: slice) -> tuple[int, int]:
    return draws.shape[0], len(range(draws.shape[1])[kept])


def check_size(design: Design, draws: Draws, kept: slice, rows: int, remedy: str) -> None:
    # The result, one term's part of it, and the normals behind that.
    needed = 3 * 8.0 * np.prod(_sample_shape(draws, kept)) * rows * len(design.responses)
    if needed > limits.memory_limit():
        raise MmanovaError(
            f"Draws for {rows:,} rows would need {needed / 1e9:,.3g} GB, and the limit is "
            f"{limits.memory_limit() / 1e9:g} GB. {remedy}"
        )


def _cell_names(term: Term, rows: Predictors, cells: Integers) -> list[str]:
    return [
        ":".join(rows.labels[name][code] for name, code in zip(term.factors, cell, strict=True))
        for cell in cells
    ]


def _fitted_levels(design: Design, draws: Draws, term: Term, kept: slice) -> Floats:
    return draws.levels[term_with_levels(design, draws, term.name).name][:, kept]


def _related_levels(
    design: Design,
    draws: Draws,
    block: Block,
    names: list[str],
    given: object,
    kept: slice,
    rng: np.random.Generator,
) -> Floats:
    fitted = [":".join(level) for level in design.level_labels(block.terms[0])]
    weights, root = regression_on_relatives(block.terms[0], fitted, names, given)
    levels = [weights @ _fitted_levels(design, draws, each, kept) for each in block.terms]
    mean = np.concatenate(levels, axis=-1)
    noise = rng.standard_normal((*mean.shape[:2], root.shape[1], mean.shape[3]))
    return mean + gaussian_of(draws, block.name, kept).colour(root @ noise)


def _exchangeable_levels(
    design: Design,
    draws: Draws,
    block: Block,
    cells: Integers,
    kept: slice,
    rng: np.random.Generator,
) -> Floats:
    term = block.terms[0]
    centred = np.array([name in term.centred for name in term.factors])
    sizes = term.levels.max(axis=0) + 1
    outer = number_combinations(list(cells[:, ~centred].T), len(cells))[0]
    shape = (*_sample_shape(draws, kept), design.covariance_sizes[block.name])
    noise = exchangeable_noise(rng, outer, cells[:, centred], sizes[centred], shape)
    return gaussian_of(draws, block.name, kept).colour(np.moveaxis(noise, 0, 2))


def _cells(term: Term, rows: Predictors) -> tuple[Integers, Integers, Integers]:
    """Each row's cell, the cells' codes, and each cell's fitted level or -1."""
    cell_of_row, cells = number_combinations(
        [rows.codes[name] for name in term.factors], rows.count
    )
    return cell_of_row, cells, locate(term.levels, list(cells.T), len(cells))


def _new_levels(
    design: Design,
    draws: Draws,
    term: Term,
    rows: Predictors,
    kept: slice,
    rng: np.random.Generator,
    relationship: Mapping[str, object],
) -> dict[str, Floats]:
    """The levels that the table lacks, of `term` and of the batches that it is correlated with."""
    _, cells, places = _cells(term, rows)
    names = _cell_names(term, rows, cells[places < 0])
    if term.flat:
        raise MmanovaError(
            f"`{term.name}` is fixed, so it has no population from which to draw "
            f"{listing(names)}. Use its fitted labels "
            f"({listing(_cell_names(term, rows, term.levels), 4)}), or take it out of `fixed`."
        )
    block = design.block(term.name)
    if block.relationship is None:
        values = _exchangeable_levels(design, draws, block, cells[places < 0], kept, rng)
    else:
        keys = [key for key in (term.name, term.source, block.name) if key in relationship]
        given = relationship[keys[0]] if keys else None
        values = _related_levels(design, draws, block, names, given, kept, rng)
    parts = np.split(values, len(block.terms), axis=-1)
    return {each.name: part for each, part in zip(block.terms, parts, strict=True)}


def row_means(
    design: Design,
    draws: Draws,
    rows: Predictors,
    kept: slice,
    rng: np.random.Generator,
    relationship: Mapping[str, object],
) -> Floats:
    """The sum of the terms in the engine's units, (chain, draw, row, response)."""
    means = np.zeros((*_sample_shape(draws, kept), rows.count, len(design.responses)))
    drawn: dict[str, Floats] = {}
    for term in design.terms:
        cell_of_row, cells, places = _cells(term, rows)
        new = places < 0
        levels = np.empty((*means.shape[:2], len(cells), means.shape[3]))
        if not new.all():
            levels[:, :, ~new] = _fitted_levels(design, draws, term, kept)[:, :, places[~new]]
        if new.any():
            if term.name not in drawn:
                drawn |= _new_levels(design, draws, term, rows, kept, rng, relationship)
            levels[:, :, new] = drawn.pop(term.name)
        effect = levels[:, :, cell_of_row] if len(cells) > 1 else levels
        if term.covariate is not None:
            x = rows.covariates[term.covariate]
            effect = effect * x[:, None] if x.ndim == 1 else (x @ effect[..., None])[..., 0]
        means += effect
    return means


def fitted_means(design: Design, draws: Draws, kept: slice) -> Floats:
    # Fitted rows have no new level, so the generator is never used.
    return row_means(design, draws, fitted_rows(design), kept, np.random.default_rng(0), {})


def _notes(fit: Posterior, rows: Predictors) -> list[str]:
    marks, notes = marks_of(fit, "super"), []
    for term in {each.source: each for each in fit.design.batches}.values():
        _, cells, places = _cells(term, rows)
        if (places < 0).any():
            mark = (
                f", whose covariance: {marks[term.source].text}" if marks[term.source].text else ""
            )
            names = listing(_cell_names(term, rows, cells[places < 0]))
            notes.append(f"Drew {names} as new in `{term.source}`{mark}.")
    return notes


def predict(
    fit: Posterior,
    data: object = None,
    *,
    error: bool = True,
    draws: int | None = None,
    rng: Seed = None,
    relationship: Mapping[str, object] | None = None,
    matrix_covariates: Mapping[str, object] | None = None,
) -> xr.DataArray:
    design, kept, generator = fit.design, thinning(fit.draws, draws), generator_from(rng)
    rows = fitted_rows(design) if data is None else read_rows(design, data, matrix_covariates)
    check_size(
        design, fit.draws, kept, rows.count, "Predict fewer rows at a time, or lower `draws`."
    )
    terms = [term for term in design.terms if term.relationship is not None]
    names = list(dict.fromkeys(n for t in terms for n in (t.name, t.source, t.block) if n))
    if relationship is not None and not names:
        raise MmanovaError("This fit has no relationship matrix to extend. Leave it out.")
    related = {} if relationship is None else by_name(relationship, names, "relationship")
    values = row_means(design, fit.draws, rows, kept, generator, related)
    notes = _notes(fit, rows)
    if error:
        residual, assumed = (design.residual, []) if data is None else read_residual(design, data)
        values += draw_errors(residual, fit.draws, kept, values.shape, generator)
        notes += assumed
    values *= design.scales

    numbers = row_labels(fit.design) if data is None else np.arange(rows.count)
    array = label(values, "prediction", row=numbers, response=design.responses).copy(data=values)
    columns = {name: np.array(rows.labels[name])[codes] for name, codes in rows.codes.items()}
    columns |= rows.columns
    names = distinct(columns, map(str, array.dims))
    coords = {name: ("row", column) for name, column in zip(names, columns.values(), strict=True)}
    array = array.assign_coords(coords).assign_coords(draw=np.arange(kept.stop)[kept])
    return array.assign_attrs(notes=" ".join(notes)) if notes else array
