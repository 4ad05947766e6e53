"""Tell a Dataset's dims apart: those of the design, of the responses, and of the map."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.design.build import build_design
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.lists import split_formulas
from mmanova_ppl.design.formula.parse import parse_formula, split_sides
from mmanova_ppl.design.records import Variable
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.limits import MOST_RESPONSES
from mmanova_ppl.support.names import distinct
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.conventions import apply_conventions
from mmanova_ppl.tables.datasets import DatasetSource, as_dataset
from mmanova_ppl.tables.scattered import refuse_scattered
from mmanova_ppl.tables.table import read_table


@dataclass(frozen=True, eq=False)
class Fields:
    """Where everything is in a Dataset.

    Attributes:
        arrays: One for each response of the formula, still lazy if it was.
        responses: Their names, with each label of `response_dims` if there is one.
        predictors: One row for each combination of `row_dims`, in C order.
        notes: What the CF conventions made of the values.
    """

    arrays: tuple[xr.DataArray, ...]
    responses: tuple[str, ...]
    predictors: pd.DataFrame
    row_dims: tuple[Hashable, ...]
    response_dims: tuple[Hashable, ...]
    map_dims: tuple[Hashable, ...]
    notes: tuple[str, ...]


def _as_dataset(data: object) -> xr.Dataset:
    if isinstance(data, xr.Dataset | xr.DataArray):
        return as_dataset(data)
    refuse_scattered(data)
    raise MmanovaError(
        f"`fit_map` takes an xarray Dataset or DataArray, not {type(data).__name__}. "
        "Open a file with `xarray.open_dataset`, or use a frame's `to_xarray()`."
    )


def _is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiu"


def _transformed(response: Variable, *arrays: xr.DataArray) -> xr.DataArray:
    """`arrays` are the response's columns."""
    for name, array in zip(response.columns, arrays, strict=True):
        if not _is_numeric(array):
            raise MmanovaError(f"The response `{name}` holds {array.dtype}. Make it numeric.")
    if response == Variable(response.column):
        return arrays[0]
    if response.argument.needs_table:
        raise MmanovaError(
            f"`{response.name}` would mix the points of the map. Compute it in the Dataset, over "
            "the dims that you mean."
        )

    def compute(*columns: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = response.values(dict(zip(response.columns, columns, strict=True)))
            values = values**response.power
        # A value that cannot be computed becomes infinite, and its point is flagged.
        return np.where(np.isnan(sum(columns)), np.nan, np.where(np.isnan(values), np.inf, values))

    return xr.apply_ufunc(compute, *arrays, dask="parallelized", output_dtypes=[float])


def _chosen(option: str, names: Any, dims: Sequence[Hashable], used: set[Hashable]) -> tuple:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    chosen = tuple(dict.fromkeys(listed))
    for name in chosen:
        if name not in dims:
            raise MmanovaError(f"In `{option}`: {unknown('dim', name, list(map(str, dims)))}")
        if name in used:
            raise MmanovaError(
                f"`{option}` names `{name}`, along which the formula's terms or the responses "
                "already vary. The design must be the same at every point: leave it out."
            )
    return chosen


def read_fields(formula: str, given: object, over: Any, response_dim: Hashable | None) -> Fields:
    data = _as_dataset(given)
    source = DatasetSource(data)
    keys, notes = source.keys, source.notes
    if not isinstance(formula, str) or split_formulas(formula)[1:]:
        raise MmanovaError("A map takes one formula, as text. For a list of them, use `fit`.")
    parsed = parse_formula(formula, list(keys))
    if parsed.standard_errors:
        raise MmanovaError("`fit_map` takes no known errors. Remove `se()`, or use `fit`.")
    if parsed.offsets:
        raise MmanovaError(
            "`fit_map` takes no `offset`. Subtract it on the left, as in `I(y - z)`."
        )
    used = list(dict.fromkeys(name for term in parsed.terms for x in term for name in x.columns))
    variables = parsed.responses or tuple(
        Variable(name)
        for place, name in enumerate(source.names)
        if source.is_measured(place) and name not in used and _is_numeric(data[keys[name]])
    )
    if not variables:
        raise MmanovaError("`.` finds no numeric variable that is not a term. Name the responses.")
    if not parsed.responses:
        notes.append(routine(f"`.` stands for {listing((each.name for each in variables), 20)}."))
    measured = dict.fromkeys(keys[name] for each in variables for name in each.columns)
    data = apply_conventions(data, list(measured), notes)
    arrays = tuple(_transformed(x, *(data[keys[name]] for name in x.columns)) for x in variables)
    dims = arrays[0].dims
    term_dims = {dim for name in used for dim in data[keys[name]].dims}
    for variable, array in zip(variables, arrays, strict=True):
        if lacking := (term_dims | {dim for each in arrays for dim in each.dims}) - set(array.dims):
            raise MmanovaError(
                f"`{variable.column}` lacks the dims {listing(sorted(map(str, lacking)))}, which "
                "other variables of the formula have. Leave it out, or select along them."
            )
    if empty := [dim for dim in dims if not data.sizes[dim]]:
        raise MmanovaError(f"The dim `{empty[0]}` is empty. Check the selection that made it.")

    responses = [variable.name for variable in variables]
    response_dims = ()
    if response_dim is not None:
        response_dims = _chosen("response_dim", [response_dim], dims, term_dims)
        labels = [str(label) for label in data[response_dim].to_index()]
        several = len(responses) > 1
        responses = [f"{name}:" * several + label for name in responses for label in labels]
    if len(responses) > MOST_RESPONSES:
        raise MmanovaError(
            f"Each point would have {len(responses):,} responses, and the limit is "
            f"{MOST_RESPONSES}. Map over that dim, or use `fit` with `correlation=`."
        )
    taken = term_dims | set(response_dims)
    spare = [dim for dim in dims if dim not in taken]
    map_dims = _chosen("over", spare if over is None else over, dims, taken)
    if not map_dims:
        raise MmanovaError("No dim is left to map over. Use `fit` for a single table.")

    # In the order of their names, so that transposing the input changes no rounding.
    row_dims = tuple(sorted(set(dims) - {*map_dims, *response_dims}, key=str))
    if not row_dims:
        raise MmanovaError("No dim is left for a point's rows. Name the map's dims with `over`.")
    predictors = source.frame(used, row_dims)
    return Fields(
        arrays,
        tuple(distinct(responses)),
        predictors,
        row_dims,
        response_dims,
        map_dims,
        tuple(notes),
    )


def design_of(
    formula: str,
    predictors: pd.DataFrame,
    responses: Sequence[str],
    gaps: Booleans | None = None,
    **options: Any,
) -> Design:
    """The design of the points with these (row, response) gaps. Noise stands in for values."""
    stand_ins = distinct((f"response{place}" for place in range(len(responses))), predictors)
    noise = np.random.default_rng(0).standard_normal((len(predictors), len(responses)))
    values = pd.DataFrame(
        noise if gaps is None else np.where(gaps, np.nan, noise), columns=stand_ins
    )
    rewritten = f"{' + '.join(stand_ins)} ~{split_sides(formula)[1]}"
    design = build_design(rewritten, read_table(pd.concat([predictors, values], axis=1)), **options)
    return replace(design, formula=formula, responses=tuple(responses))


def rows_note(fields: Fields) -> str:
    return (
        f"Each point of {listing(fields.map_dims)} has rows along {listing(fields.row_dims)} "
        "(`over` sets the map's dims)."
    )
