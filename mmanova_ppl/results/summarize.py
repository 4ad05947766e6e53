"""Any draws as a table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.results.criteria import QUANTILE_NAMES, quantiles
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.names import distinct

COLUMNS = ("mean", "sd", *QUANTILE_NAMES, "p_positive")
_SAMPLE_DIMS = ("chain", "draw", "sample")


def _index(draws: xr.DataArray, dims: list[Hashable]) -> pd.Index:
    """Every combination of the labels, in their own order, which keeps `.loc` free of warnings."""
    if not dims:
        return pd.Index(["value" if draws.name is None else draws.name])
    places = np.indices([draws.sizes[dim] for dim in dims]).reshape(len(dims), -1)
    levels, codes, names = [], [], []
    for dim, own in zip(dims, places, strict=True):
        index = draws.get_index(dim)
        for place in range(index.nlevels):
            numbers, labels = pd.factorize(index.get_level_values(place), use_na_sentinel=False)
            levels.append(labels)
            codes.append(numbers[own])
            names.append(index.names[place] or dim)
    index = pd.MultiIndex(levels=levels, codes=codes, names=names)
    return index.get_level_values(0) if index.nlevels == 1 else index


def _table(draws: xr.DataArray) -> pd.DataFrame:
    pooled = [dim for dim in _SAMPLE_DIMS if dim in draws.dims]
    if not pooled:
        raise MmanovaError(
            "`summarize` needs draws, and this array has no `chain` or `draw` dimension. Call it "
            "before taking a mean or a quantile."
        )
    dims = [dim for dim in draws.dims if dim not in pooled]
    index = _index(draws, dims)
    count = int(np.prod([draws.sizes[dim] for dim in pooled]))
    values = np.asarray(draws.transpose(*pooled, *dims), dtype=float).reshape(count, len(index))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values.mean(axis=0)
        sd = np.sqrt(((values - mean) ** 2).sum(axis=0) / (count - 1))
    table = np.column_stack([mean, sd, quantiles(values[None]), (values > 0).mean(axis=0)])
    table[np.isnan(values).any(axis=0)] = np.nan
    return pd.DataFrame(table, index=index, columns=list(COLUMNS))


def summarize(draws: xr.DataArray | xr.Dataset | np.ndarray) -> pd.DataFrame:
    """The mean, deviation, five points and chance of being positive, for each labelled entry.

    Args:
        draws: Any result of a fit, or arithmetic on some. A Dataset's variables become the first
            level of the index. A plain array starts with (chain, draw), or is one row of draws.
    """
    if isinstance(draws, np.ndarray):
        plain = np.atleast_2d(draws)
        draws = xr.DataArray(
            plain, dims=["chain", "draw", *(f"dim_{i}" for i in range(plain.ndim - 2))]
        )
    if isinstance(draws, xr.DataArray):
        table = _table(draws)
    elif isinstance(draws, xr.Dataset) and draws.data_vars:
        tables = {name: _table(each) for name, each in draws.data_vars.items()}
        if len({tuple(each.index.names) for each in tables.values()}) > 1:
            tables = {name: each.set_axis(_joined(each.index)) for name, each in tables.items()}
        first = next(iter(tables.values())).index.names
        table = pd.concat(tables, names=distinct(["variable"], map(str, first)))
        table = table.droplevel(1) if first == [None] and len(table) == len(tables) else table
    else:
        raise MmanovaError(
            f"`summarize` takes draws, and not a {type(draws).__name__}. Give it a result such "
            "as `fit.coefficients()`."
        )
    return annotated(table, filter(None, [draws.attrs.get("notes")]))


def _joined(index: pd.Index) -> pd.Index:
    """One label for each entry, so that variables with different dimensions share an index."""
    labels = [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in index]
    return pd.Index(labels, name="entry")
