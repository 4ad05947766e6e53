"""Marginal means, their differences and their slopes: a grid of rows, times the coefficients."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import compress, product

import numpy as np
import xarray as xr
from scipy import sparse

from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.labels import label, with_notes
from mmanova_ppl.results.points import At
from mmanova_ppl.results.populations import derived_generator, in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.averages import Layout
from mmanova_ppl.results.predict.estimable import inestimable, without_empty_cells
from mmanova_ppl.results.predict.grid import (
    Grid,
    covariate_columns,
    grid_notes,
    grid_part,
    read_factors,
    read_grid,
    values_on,
)
from mmanova_ppl.results.predict.parts import sum_of_parts
from mmanova_ppl.results.predict.predictions import check_size, new_level_notes, thinning
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing, unknown
from mmanova_ppl.support.names import distinct, joined

_TOO_MANY = "Choose some of the labels with `at=`."


def _on_grid(
    fit: Posterior,
    name: str,
    grid: Grid,
    *,
    population: str = "super",
    along: str | None = None,
    axes: Mapping[str, np.ndarray] | None = None,
    sums: sparse.csr_array | None = None,
) -> xr.DataArray:
    """The grid's means or slopes, or some weighted `sums` of them that have their own `axes`."""
    fit = in_population(fit, "super") if population == "super" else fit
    design, layout, kept = fit.design, Layout(fit.design), thinning(fit.draws, None)
    axes = grid.axes if axes is None else axes
    shape = tuple(map(len, axes.values()))
    check_size(design, fit.draws, kept, int(np.prod(shape)), _TOO_MANY)
    settled = layout.settled_by(grid.codes)
    terms = [
        term
        for term in design.terms
        if term.flat or population == "finite" or set(term.factors) <= settled
    ]
    parts = [grid_part(design, layout, term, grid, along) for term in terms]
    absent = ~layout.occurs(grid.codes, grid.count)
    if sums is not None:
        parts, absent = [part.combined(sums) for part in parts], abs(sums) @ absent > 0
    notes, refused = grid_notes(design, grid, terms, settled), inestimable(design, parts)
    if (unknowable := refused.rows & ~absent).any():
        if (unknowable | absent).all():
            raise MmanovaError(
                f"That {name} is not estimable: {refused.reason}. Ask within the labels that have "
                "rows, with `by=` or `at=`, or simplify the fixed terms."
            )
        entries = [", ".join(map(str, x)) for x in compress(product(*axes.values()), unknowable)]
        notes.append(f"Not estimable, and so NaN: {listing(entries)}, as {refused.reason}.")
        warnings.warn(notes[-1], stacklevel=4)
    if absent.any():
        notes.append("A nested label with another's parent is NaN.")
    # A term that adds nothing needs no draws, so its levels need not have been kept.
    parts = [without_empty_cells(part) for part in parts]
    parts = [part for part in parts if len(part.cells) and part.weights.count_nonzero()] or parts[
        :1
    ]
    values = sum_of_parts(design, fit.draws, parts, kept, derived_generator(fit), {})
    values *= design.scales
    if design.offset is not None:
        offsets = values_on(design, design.offset, grid, along)
        values += (offsets if sums is None else sums @ offsets)[:, None]
    values[:, :, refused.rows | absent] = np.nan
    dims = dict(zip(distinct(axes, ("chain", "draw", "response")), axes.values(), strict=True))
    values = values.reshape(*values.shape[:2], *shape, -1)
    array = label(values, name, **dims, response=design.responses).copy(data=values)
    return with_notes(array, notes + new_level_notes(fit, parts))


def means(fit: Posterior, factors: str | Iterable[str], at: At, population: str) -> xr.DataArray:
    check_choice("population", population, POPULATIONS)
    grid = read_grid(fit.design, read_factors(fit.design, factors), at)
    return _on_grid(fit, "mean", grid, population=population).assign_attrs(population=population)


def differences(
    fit: Posterior, factor: str | Iterable[str], by: str | Iterable[str], at: At
) -> xr.DataArray:
    compared, within = read_factors(fit.design, factor), read_factors(fit.design, by)
    if both := [name for name in compared if name in within]:
        raise MmanovaError(f"{listing(both)} is both compared and in `by`. Take it out of `by`.")
    grid = read_grid(fit.design, [*compared, *within], at)
    cells = read_grid(fit.design, compared, {k: v for k, v in (at or {}).items() if k in compared})
    exists = np.flatnonzero(Layout(fit.design).occurs(cells.codes, cells.count))
    if len(exists) < 2:
        raise MmanovaError("A difference needs a factor with two labels or more. Name one.")
    n_pairs, n_others = len(exists) * (len(exists) - 1) // 2, grid.count // cells.count
    check_size(fit.design, fit.draws, thinning(fit.draws, None), n_pairs * n_others, _TOO_MANY)
    first, second = (exists[each] for each in np.triu_indices(len(exists), 1))
    labels = [fit.design.factors[name].labels for name in compared]
    rows = zip(*(cells.codes[name] for name in compared), strict=True)
    names = joined([tuple(own[at] for own, at in zip(labels, row, strict=True)) for row in rows])
    pairs = np.array([f"{names[a]} - {names[b]}" for a, b in zip(first, second, strict=True)])
    unit = sparse.eye_array(cells.count, format="csr")
    sums = sparse.kron(unit[first] - unit[second], sparse.eye_array(n_others), format="csr")
    others = {name: own for name, own in grid.axes.items() if name not in compared}
    axes = dict(zip(distinct(["pair", *others]), [pairs, *others.values()], strict=True))
    return _on_grid(fit, "difference", grid, axes=axes, sums=sparse.csr_array(sums))


def slopes(fit: Posterior, covariate: str, by: str | Iterable[str], at: At) -> xr.DataArray:
    if not (known := covariate_columns(fit.design)):
        raise MmanovaError("This formula has no covariate. For a factor, use `fit.differences`.")
    if covariate not in known:
        raise unknown("covariate", covariate, known)
    grid = read_grid(fit.design, read_factors(fit.design, by), at)
    return _on_grid(fit, "slope", grid, along=covariate)
