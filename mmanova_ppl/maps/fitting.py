"""`fit_map`: the labelled, and perhaps lazy, layer over chunks of points."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mmanova_ppl.checks.refitting import Refitter, refitter_for
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.fixed import Fixed
from mmanova_ppl.draws import memory
from mmanova_ppl.maps.fields import Fields, design_of, read_fields, rows_note
from mmanova_ppl.maps.points import Flag, PointFitter
from mmanova_ppl.maps.summaries import AT, DIMS, Summaries, batch_names
from mmanova_ppl.priors import PriorRequest
from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.marks import prior_sentences
from mmanova_ppl.results.points import At, mixture_at, read_points
from mmanova_ppl.support.arrays import Booleans, Seed
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing
from mmanova_ppl.support.keywords import known_keywords
from mmanova_ppl.support.limits import check_draws
from mmanova_ppl.support.names import distinct
from mmanova_ppl.support.seeds import seed_from
from mmanova_ppl.version import __version__

STATES = {"flag": np.int8, "gaps": np.int32}
OUR_NAMES = {*DIMS, *STATES, *(dim for dims in DIMS.values() for dim in dims)}
# Of one point's level draws. Some dozens of points may be held at once.
MODEST_LEVEL_BYTES = 3e7
GAPS_NOTE = (
    "These notes are for a point without gaps. One with gaps is fitted as `fit` would fit its own "
    "rows: their means centre its covariates, and with fewer levels it leans more on the prior."
)


@known_keywords
def fit_map(
    formula: str,
    data: xr.Dataset | xr.DataArray,
    *,
    over: Hashable | Iterable[Hashable] | None = None,
    response_dim: Hashable | None = None,
    fixed: Fixed = (),
    priors: PriorRequest = None,
    interactions: str | None = None,
    shares: str = "finite",
    at: At = None,
    coefficients: bool | None = None,
    draws: int = 1000,
    rng: Seed = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit one formula at every point of a map. Dask-backed input gives a lazy result.

    A point is fitted in closed form if its own rows allow it, and otherwise by the Gibbs sweep.

    Args:
        over: The map's dims. By default, all that the formula's terms do not vary along. Any
            dim that is left out holds replicates.
        response_dim: A dim whose labels are the responses, such as seasons.
        fixed, priors, interactions: As in `Model`.
        shares: The population that the shares of variance are of, "finite" or "super".
        at: Covariate values, as in `{"year": 2050}`, for the shares and the criteria there.
            Several values become a dim.
        coefficients: Whether to give them. By default yes, unless they need very many levels.
        draws: For each point.
        rng: The seed. A point's draws depend only on it and on the point's position.
        progress: Show a bar for input that is in memory. By default, on a terminal.

    Returns:
        `criteria`, `shares` and `coefficients`, as the quantiles of `Fit.summary`, `Fit.shares`
        and `Fit.coefficients`; `flag`, which is zero where the fit is good; and `gaps`, the number
        of values that each point lacks. `attrs["notes"]` says what was assumed.
    """
    check_choice("shares", shares, POPULATIONS)
    check_draws(draws)
    seed = seed_from(rng)
    fields = read_fields(formula, data, over, response_dim)
    _check_names(fields)
    build = partial(
        design_of,
        formula,
        fields.predictors,
        fields.responses,
        fixed=fixed,
        interactions=interactions,
    )
    try:
        design = build()
        summaries, summary_notes = _summaries(design, shares, at, coefficients, draws)
        levels = at is not None or (summaries.has_coefficients and _has_fixed_levels(design))
        refitter, prior_notes = refitter_for(design, priors, "fit_map", levels=levels)
    except MmanovaError as error:
        raise MmanovaError(f"{error} {rows_note(fields)}") from None
    memory.check_memory(design, draws, levels=levels, known_correlation=False)

    inner = [*fields.row_dims, *fields.response_dims]
    lazy = any(array.chunks for array in fields.arrays)
    arrays = [array.transpose(*fields.map_dims, *inner) for array in fields.arrays]
    # In the order of their names, so that transposing the input changes no seed.
    positions = [
        xr.DataArray(np.arange(arrays[0].sizes[dim]), dims=[dim])
        for dim in sorted(fields.map_dims, key=str)
    ]
    if lazy:
        arrays = _chunked_by_point(arrays, fields)
        positions = [
            each.chunk({d: arrays[0].chunksizes[d] for d in each.dims}) for each in positions
        ]
    fitter = PointFitter(
        refitter,
        summaries,
        partial(_refitter_with_gaps, build, priors, levels),
        n_arrays=len(arrays),
        n_inner=len(inner),
        n_rows=len(fields.predictors),
        draws=int(draws),
        seed=seed,
        progress=False if lazy else progress,
    )
    labels = summaries.labels
    # Bare variables, so that a design's dim may have the name of one of ours.
    renamed = {dim: f"row {place}" for place, dim in enumerate(inner)}
    bare = [xr.Variable([renamed.get(d, d) for d in each.dims], each.data) for each in arrays]
    outputs = xr.apply_ufunc(
        fitter,
        *bare,
        *(each.variable for each in positions),
        input_core_dims=[list(renamed.values())] * len(bare) + [[]] * len(positions),
        output_core_dims=[*summaries.dims.values(), *[[]] * len(STATES)],
        dask="parallelized",
        output_dtypes=[*[float] * len(summaries.dims), *STATES.values()],
        dask_gufunc_kwargs={"output_sizes": {dim: len(each) for dim, each in labels.items()}},
    )
    result = xr.Dataset(dict(zip([*summaries.dims, *STATES], outputs, strict=True)), labels)
    result = _with_values_of(at, result, fields)
    result = result.assign_coords(_map_coordinates(fields).coords).transpose(..., *fields.map_dims)
    result["shares"].attrs = {"population": shares}
    result["flag"].attrs = {
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    notes = [rows_note(fields), *fields.notes, *design.notes, *prior_notes, *summary_notes]
    notes += [*prior_sentences(design, refitter.priors), *_singular_notes(design), GAPS_NOTE]
    settings = {"draws": int(draws), "seed": str(seed), "mmanova_ppl": __version__}
    return result.assign_attrs(formula=formula, notes="\n".join(notes), **settings)


def _has_fixed_levels(design: Design) -> bool:
    return any(term.flat and term.factors for term in design.terms)


def _summaries(
    design: Design, population: str, at: At, coefficients: bool | None, draws: int
) -> tuple[Summaries, list[str]]:
    """What to keep of each point, checked now and not inside a lazy result, and notes."""
    points = None if at is None else read_points(design, at)
    summaries = Summaries(design, population, points, coefficients is None or bool(coefficients))
    for place in summaries.places:
        for term in design.terms:
            mixture_at(design, term, place)
    if not summaries.has_coefficients:
        return summaries, []
    is_costly = _has_fixed_levels(design) and memory.level_bytes(design, draws) > MODEST_LEVEL_BYTES
    if coefficients is None and at is None and is_costly:
        note = "The coefficients need many level draws, so only coefficients=True gives them."
        return replace(summaries, has_coefficients=False), [note]
    try:
        return summaries, summaries.coefficients.notes
    except MmanovaError as error:
        if coefficients:
            raise
        return replace(summaries, has_coefficients=False), [f"There are no coefficients. {error}"]


def _with_values_of(at: At, result: xr.Dataset, fields: Fields) -> xr.Dataset:
    """Label the dim of `at` as it was given, or drop it if each covariate has one value."""
    given = {} if at is None else at
    taken = [*OUR_NAMES, *map(str, [*fields.map_dims, *_map_coordinates(fields).coords])]
    *names, shared = distinct([*given, "at"], taken)
    values = dict(zip(names, map(np.asarray, given.values()), strict=True))
    several = [name for name, each in values.items() if each.ndim]
    result = result.drop_vars(AT)
    dim = several[0] if len(several) == 1 else shared
    result = result.rename_dims({AT: dim}) if several else result.squeeze(AT)
    return result.assign_coords({name: ([dim] * each.ndim, each) for name, each in values.items()})


def _refitter_with_gaps(
    build: Callable[[Booleans], Design], priors: PriorRequest, levels: bool, gaps: Booleans
) -> Refitter:
    return refitter_for(build(gaps), priors, "fit_map", levels=levels)[0]


def _check_names(fields: Fields) -> None:
    if taken := [
        name for name in [*fields.map_dims, *_map_coordinates(fields).coords] if name in OUR_NAMES
    ]:
        raise MmanovaError(f"The result has a `{taken[0]}` of its own. Rename the map's.")


def _map_coordinates(fields: Fields) -> xr.Dataset:
    coordinates = fields.arrays[0].coords.to_dataset()
    others = [name for name in coordinates.coords if {*coordinates[name].dims} - {*fields.map_dims}]
    return coordinates.drop_vars(others)


def _chunked_by_point(arrays: list[xr.DataArray], fields: Fields) -> list[Any]:
    """Give each chunk all the rows of its points, and split the map if that makes it too large."""
    import dask

    whole = dict.fromkeys(fields.row_dims + fields.response_dims, -1)
    first = next(array for array in arrays if array.chunks)
    chunks: dict[Any, Any] = {dim: first.chunksizes[dim] for dim in fields.map_dims}
    merged = first.chunk(whole).data
    limit = max(dask.utils.parse_bytes(dask.config.get("array.chunk-size")), _bytes(first.data))
    if _bytes(merged) > limit:
        split = first.chunk(whole | dict.fromkeys(chunks, "auto"))
        chunks = {dim: split.chunksizes[dim] for dim in chunks}
    return [array.chunk(whole | chunks) for array in arrays]


def _bytes(array: Any) -> int:
    """The d of a Dask array's largest chunk."""
    return int(np.prod(array.chunksize)) * array.dtype.itemsize


def _singular_notes(design: Design) -> list[str]:
    d = len(design.responses)
    few = [name for name in batch_names(design)[:-1] if sum(t.df for t in design.sources[name]) < d]
    sentence = "The finite-population covariance of {} is singular, so its determinant is zero."
    return [sentence.format(listing(few))] if few else []
