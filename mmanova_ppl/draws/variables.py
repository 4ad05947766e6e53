"""Anybody's draws of named variables, in one form, and the user's functions of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, listing

Variables: TypeAlias = Mapping[str, xr.DataArray]
Function: TypeAlias = Callable[[dict[str, Any]], Any]
SAMPLE_DIMS = ("chain", "draw")


def is_trace(given: Any) -> bool:
    """ArviZ's InferenceData, or the DataTree that took its place."""
    return hasattr(given, "groups") and hasattr(given, "posterior")


def by_name(given: Any, label: str) -> dict[str, Any]:
    """The arrays of a trace, a Dataset or a dict, not yet looked at."""
    if is_trace(given):
        given = given.posterior
    if isinstance(given, xr.Dataset | xr.DataTree):
        given = given.data_vars
    if not isinstance(given, Mapping | pd.DataFrame):
        raise MmanovaError(
            f"`{label}` is a {type(given).__name__}. Give a trace, a Dataset, or a dict from "
            "names to arrays that start with one axis of draws."
        )
    return {str(name): values for name, values in given.items()}


def as_draws(values: Any, name: str, label: str, ndim: int | None = None) -> xr.DataArray:
    """As (chain, draw, ...). A plain array is one chain, unless one draw's `ndim` shows more."""
    if not isinstance(values, xr.DataArray):
        try:
            values = np.asarray(values)
        except ValueError:
            raise MmanovaError(
                f"In `{label}`, the draws of `{name}` differ in shape. Stack them in one array."
            ) from None
        values = values if ndim is not None and values.ndim == ndim + 2 else values[None]
        dims = [*SAMPLE_DIMS, *(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))]
        values = xr.DataArray(values, dims=dims[: values.ndim])
    elif "draw" not in values.dims and "sample" in values.dims:
        values = values.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    if "draw" not in values.dims or not values.sizes["draw"]:
        raise MmanovaError(
            f"In `{label}`, `{name}` has no draws. Put them along an array's first axis, or "
            "along a dim called `draw`."
        )
    if values.dtype.kind not in "fiub":
        raise MmanovaError(
            f"In `{label}`, `{name}` holds values of type {values.dtype}. Give real numbers."
        )
    values = values if "chain" in values.dims else values.expand_dims("chain")
    return values.transpose(*SAMPLE_DIMS, ...)


def check_lengths(variables: Variables, label: str) -> None:
    lengths = {values.shape[:2]: name for name, values in variables.items()}
    if len(lengths) > 1:
        found = [f"`{name}` has {c} × {n:,}" for (c, n), name in lengths.items()]
        raise MmanovaError(
            f"The variables of `{label}` differ in chains × draws: {found[0]} and {found[1]}. "
            "Take them all from one run, with the draws along the first axis."
        )


def refuse_draws(faulty: np.ndarray, subject: str, remedy: str) -> None:
    """Raise if any of (chain, draw) `faulty` is set."""
    if faulty.any():
        chain, draw = np.argwhere(faulty)[0]
        raise MmanovaError(
            f"{subject} in {int(faulty.sum()):,} of {faulty.size:,} draws, first at chain {chain}, "
            f"draw {draw}. {remedy}"
        )


def in_any_entry(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.any(axis=tuple(range(2, flags.ndim))))


def check_finite(values: xr.DataArray, subject: str, remedy: str) -> None:
    faulty = in_any_entry(~np.isfinite(values.to_numpy()))
    refuse_draws(faulty, f"{subject} holds NaN or infinity", remedy)


def labels_of(values: xr.DataArray, dim: Any) -> list[str] | None:
    """None if the dim is only numbered."""
    index = values.indexes.get(dim)
    if index is None or list(index) == list(range(len(index))):
        return None
    return [":".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in index]


def arranged(
    values: xr.DataArray, axes: Mapping[Any, Sequence[str] | None], subject: str
) -> xr.DataArray:
    """With dims and labels in the order of `axes`, wherever both have names to go by."""
    if set(values.dims[2:]) == set(axes):
        values = values.transpose(*SAMPLE_DIMS, *axes)
    for dim, wanted in zip(values.dims[2:], axes.values(), strict=False):
        own = labels_of(values, dim)
        if own is None or wanted is None or own == list(wanted):
            continue
        if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
            raise MmanovaError(
                f"{subject} has the `{dim}` labels {listing(own)}, where {listing(wanted)} are "
                "expected. Give it those, or drop its labels to match entries by position."
            )
        values = values.isel({dim: pd.Index(own).get_indexer(pd.Index(wanted))})
    return values


def entry_name(name: str, values: xr.DataArray, place: int) -> str:
    """The entry at a flat `place` of one draw, as in `beta[x, y1]`."""
    if values.ndim == 2:
        return name
    parts = []
    for dim, at in zip(values.dims[2:], np.unravel_index(place, values.shape[2:]), strict=True):
        labels = labels_of(values, dim)
        parts.append(str(at) if labels is None else labels[at])
    return f"{name}[{', '.join(parts)}]"


def check_functions(functions: Any) -> dict[str, Function]:
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise MmanovaError(
            "`quantities` must be a dict from names to functions of one draw, such as "
            '`{"ratio": lambda point: point["tau"] / point["sigma"]}`.'
        )
    return {str(name): function for name, function in functions.items()}


def at_each_draw(
    name: str, function: Function, arrays: Mapping[str, np.ndarray], **fixed: Any
) -> np.ndarray:
    """(draw, ...) values of a function of one draw. Each array starts with one axis of draws."""
    # A function that writes to its argument must not spoil the draws.
    views = {key: np.broadcast_to(each, each.shape) for key, each in arrays.items()}
    found = []
    for draw in zip(*views.values(), strict=True):
        point = fixed | dict(zip(views, draw, strict=True))
        try:
            found.append(function(point))
        except KeyError as error:
            raise MmanovaError(
                f"`{name}` asked for {error}, and a draw holds {listing(point, 12)}. Use those."
            ) from error
    try:
        if all(each is not None for each in found):
            return np.array(found, dtype=float)
    except (TypeError, ValueError):
        pass
    raise MmanovaError(f"`{name}` must return a number, or an array of one shape, for each draw.")
