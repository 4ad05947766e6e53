"""Posterior predictions for any mix of observed and new levels."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import xarray as xr

from mmanova_ppl.design.cells import combine, locate
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.known_matrices import checked_matrix
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.labels import distinct, label, row_labels, term_with_levels
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.gaussian import gaussian_of
from mmanova_ppl.results.predict.new_levels import condition_on_relatives, exchangeable_noise
from mmanova_ppl.results.predict.new_rows import Predictors, fitted_rows, read_rows
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Floats, Integers, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.seeds import generator_from


def thinning(draws: Draws, count: int | None) -> slice:
    """Evenly spaced draws of each chain: about `count` in all, or all of them."""
    chains, length = draws.finite.log_determinants.shape[:2]
    if count is None:
        return slice(0, length, 1)
    if not isinstance(count, Integral) or count < 1:
        raise MmanovaError(f"`draws` cannot be {count!r}. Give a positive whole number.")
    each = min(-(-count // chains), length)
    return slice(0, each * (length // each), length // each)


def _sample_shape(draws: Draws, kept: slice) -> tuple[int, int]:
    chains, length = draws.finite.log_determinants[:, kept].shape[:2]
    return chains, length


def check_size(design: Design, draws: Draws, kept: slice, rows: int, remedy: str) -> None:
    # The result, one term's part of it, and the normals behind that.
    needed = 3 * 8.0 * np.prod(_sample_shape(draws, kept)) * rows * len(design.responses)
    if needed > limits.memory_limit():
        raise MmanovaError(
            f"Draws for {rows:,} rows would need {needed / 1e9:,.1f} GB, and the limit is "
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
    term: Term,
    names: list[str],
    matrix: object,
    kept: slice,
    rng: np.random.Generator,
) -> Floats:
    if matrix is None:
        raise MmanovaError(
            f"`{term.name}` has a relationship matrix, so its new levels ({listing(names)}) need "
            f"one too. Pass relationship={{{term.name!r}: matrix}}, with old and new labels."
        )
    fitted = [":".join(level) for level in design.level_labels(term)]
    what = f"The relationship matrix of `{term.name}`"
    whole = checked_matrix(matrix, [*fitted, *names], what, allow_extra=True)
    if not np.allclose(whole[: term.size, : term.size], np.asarray(term.relationship)):
        raise MmanovaError(f"{what} differs from the fitted one. Extend that with the new labels.")
    weights, root = condition_on_relatives(whole, term.size)
    mean = weights @ _fitted_levels(design, draws, term, kept)
    gaussian = gaussian_of(draws.superpopulation, term.name, kept)
    return mean + gaussian.colour(root @ rng.standard_normal(mean.shape))


def _exchangeable_levels(
    design: Design, draws: Draws, term: Term, cells: Integers, kept: slice, rng: np.random.Generator
) -> Floats:
    centred = np.array([name in term.centred for name in term.factors])
    sizes = np.array([len(design.factors[name].labels) for name in term.factors])
    outer = combine(list(cells[:, ~centred].T), len(cells))[0]
    shape = (*_sample_shape(draws, kept), len(design.responses))
    noise = exchangeable_noise(rng, outer, cells[:, centred], sizes[centred], shape)
    return gaussian_of(draws.superpopulation, term.name, kept).colour(np.moveaxis(noise, 0, 2))


def _cells(term: Term, rows: Predictors) -> tuple[Integers, Integers, Integers]:
    """Each row's cell, the cells' codes, and each cell's fitted level or -1."""
    cell_of_row, cells = combine([rows.codes[name] for name in term.factors], rows.count)
    return cell_of_row, cells, locate(term.levels, list(cells.T), len(cells))


def _term_effect(
    design: Design,
    draws: Draws,
    term: Term,
    rows: Predictors,
    kept: slice,
    rng: np.random.Generator,
    related: object,
) -> Floats:
    cell_of_row, cells, places = _cells(term, rows)
    new = places < 0
    levels = np.empty((*_sample_shape(draws, kept), len(cells), len(design.responses)))
    if not new.all():
        levels[:, :, ~new] = _fitted_levels(design, draws, term, kept)[:, :, places[~new]]
    if new.any() and term.flat:
        raise MmanovaError(
            f"`{term.name}` is fixed, so it has no population from which to draw "
            f"{listing(_cell_names(term, rows, cells[new]))}. Use its fitted labels "
            f"({listing(_cell_names(term, rows, term.levels), 4)}), or take it out of `fixed`."
        )
    if new.any() and term.relationship is not None:
        names = _cell_names(term, rows, cells[new])
        levels[:, :, new] = _related_levels(design, draws, term, names, related, kept, rng)
    elif new.any():
        levels[:, :, new] = _exchangeable_levels(design, draws, term, cells[new], kept, rng)
    effect = levels[:, :, cell_of_row] if len(cells) > 1 else levels
    if term.covariate is None:
        return effect
    weights = rows.covariates[term.covariate]
    return effect * weights[:, None] if weights.ndim == 1 else (weights @ effect[..., None])[..., 0]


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
    for term in design.terms:
        means += _term_effect(design, draws, term, rows, kept, rng, relationship.get(term.name))
    return means


def fitted_means(design: Design, draws: Draws, kept: slice) -> Floats:
    # Fitted rows have no new level, so the generator is never used.
    return row_means(design, draws, fitted_rows(design), kept, np.random.default_rng(0), {})


def draw_errors(
    design: Design, draws: Draws, kept: slice, rows: int, rng: np.random.Generator
) -> Floats:
    noise = rng.standard_normal((*_sample_shape(draws, kept), rows, len(design.responses)))
    return gaussian_of(draws.superpopulation, RESIDUAL, kept).colour(noise)


def _notes(fit: Posterior, rows: Predictors) -> list[str]:
    marks, notes = marks_of(fit, "super"), []
    for term in fit.design.batches:
        _, cells, places = _cells(term, rows)
        if (places < 0).any():
            mark = f", whose covariance: {marks[term.name].text}" if marks[term.name].text else ""
            names = listing(_cell_names(term, rows, cells[places < 0]))
            notes.append(f"Drew {names} as new in `{term.name}`{mark}.")
    return notes


def predict(
    fit: Posterior,
    data: object,
    *,
    error: bool,
    draws: int | None,
    rng: Seed,
    relationship: Mapping[str, object] | None,
    matrix_covariates: Mapping[str, object] | None,
) -> xr.DataArray:
    design, kept, generator = fit.design, thinning(fit.draws, draws), generator_from(rng)
    rows = fitted_rows(design) if data is None else read_rows(design, data, matrix_covariates)
    check_size(
        design, fit.draws, kept, rows.count, "Predict fewer rows at a time, or lower `draws`."
    )
    names = [term.name for term in design.terms if term.relationship is not None]
    if relationship is not None and not names:
        raise MmanovaError("This fit has no relationship matrix to extend. Leave it out.")
    related = {} if relationship is None else by_name(relationship, names, "relationship")
    values = row_means(design, fit.draws, rows, kept, generator, related)
    if error:
        values += draw_errors(design, fit.draws, kept, rows.count, generator)
    values *= design.scales

    numbers = row_labels(fit.design) if data is None else np.arange(rows.count)
    array = label(values, "prediction", row=numbers, response=design.responses).copy(data=values)
    columns = {name: np.array(rows.labels[name])[codes] for name, codes in rows.codes.items()}
    columns |= rows.columns
    names = distinct(columns, map(str, array.dims))
    coords = {name: ("row", column) for name, column in zip(names, columns.values(), strict=True)}
    array = array.assign_coords(coords).assign_coords(draw=np.arange(kept.stop)[kept])
    notes = _notes(fit, rows)
    return array.assign_attrs(notes=" ".join(notes)) if notes else array
