"""Put what a user gives beside the table in the table's order. Whatever has labels goes by them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.spelling import label_of
from mmanova_ppl.tables.table import Table

_IN_ORDER = "To take it in the order that it has, give its `.to_numpy()`."


def with_keys(vector: Any) -> Any:
    """A DataArray along one labelled dim as a Series, which has keys. Anything else as it is."""
    if isinstance(vector, xr.DataArray) and vector.ndim == 1:
        labels = _labels_along(vector, vector.dims[0])
        if not _only_counts(labels):
            return pd.Series(vector.to_numpy(), _as_text(labels))
    return vector


def has_labels(matrix: object) -> bool:
    """Whether it is a frame or a DataArray whose rows or columns are more than counted."""
    if isinstance(matrix, xr.DataArray):
        return not all(_only_counts(_labels_along(matrix, dim)) for dim in matrix.dims)
    return isinstance(matrix, pd.DataFrame) and not all(map(_only_counts, matrix.axes))


def row_values(given: object, table: Table, what: str) -> Floats:
    """A number for each row. The caller checks the shape, which is (0,) if they are not numbers."""
    if isinstance(given, xr.DataArray) and given.ndim:
        values, labels = _floats(given).ravel(), _row_labels(given, given.dims, table)
    elif isinstance(given, pd.Series):
        values, labels = _floats(given), given.index
    else:
        return _floats(given)
    return values[_row_order(labels, table, what)] if values.size else values


def row_matrices(given: object, table: Table, responses: Sequence[str], what: str) -> Floats:
    """`row_values` for a (response, response) matrix in each row."""
    if not isinstance(given, xr.DataArray) or given.ndim < 3:
        return _floats(given)
    named = [dim for dim in given.dims if {*_as_text(_labels_along(given, dim))} & {*responses}]
    across = named if len(named) == 2 else given.dims[-2:]
    labels = [_labels_along(given, dim) for dim in across]
    # An axis without labels runs as its partner does.
    labels = [labels[1 - i] if _only_counts(own) else own for i, own in enumerate(labels)]
    given = given.transpose(..., *across)
    values = _floats(given)
    if not values.size or values.shape[-1] != values.shape[-2]:
        return values
    rows, columns = (_response_order(each, responses, what) for each in labels)
    values = values.reshape(-1, *values.shape[-2:])[:, rows][:, :, columns]
    return values[_row_order(_row_labels(given, given.dims[:-2], table), table, what)]


def _floats(given: object) -> Floats:
    try:
        if isinstance(given, pd.Series):
            return given.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.zeros(0)


def _labels_along(array: xr.DataArray, dim: Hashable) -> pd.Index:
    return array[dim].to_index() if dim in array.coords else pd.RangeIndex(array.sizes[dim])


def _row_labels(array: xr.DataArray, dims: Sequence[Hashable], table: Table) -> pd.Index:
    if len(dims) == 1 and dims[0] in array.coords:
        return _labels_along(array, dims[0])
    if len(dims) > 1:
        return pd.MultiIndex.from_product([array[dim].to_numpy() for dim in dims], names=dims)
    # A dim without an index may still have a coordinate that the table has as a column.
    names = [
        name for name in array.coords if array[name].dims == (*dims,) and name in table.columns
    ]
    if names:
        return pd.MultiIndex.from_arrays([array[name].to_numpy() for name in names], names=names)
    size = array.sizes[dims[0]]
    return table.row_labels() if size == len(table) else pd.RangeIndex(size, name=dims[0])


def _only_counts(labels: pd.Index) -> bool:
    """0, 1, 2 and so on are what pandas and xarray put where there are no labels."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def _as_text(labels: pd.Index) -> pd.Index:
    """Spelled as a table's labels are, with the levels of a MultiIndex joined."""
    levels = (labels.get_level_values(level).to_numpy() for level in range(labels.nlevels))
    return _joined([label_of(label) for label in level] for level in levels)


def _joined(levels: Iterable[Iterable[str]]) -> pd.Index:
    return pd.Index([", ".join(parts) for parts in zip(*levels, strict=True)], dtype=object)


def _response_order(labels: pd.Index, responses: Sequence[str], what: str) -> Integers:
    given = _as_text(labels)
    if _only_counts(labels) and not {*responses} <= {*given}:
        return np.arange(len(labels))
    if not given.is_unique or not {*responses} <= {*given}:
        raise MmanovaError(
            f"{what} is labelled {listing(given)}, and the responses are {listing(responses)}. "
            f"Label it with each of those once. {_IN_ORDER}"
        )
    return given.get_indexer(responses)


def _column_labels(table: Table, names: Sequence[Any]) -> pd.Index:
    columns = map(table.quiet().labels, names)
    return _joined(np.array([*labels, ""], dtype=object)[codes] for codes, labels in columns)


def _table_labels(table: Table, labels: pd.Index, given: pd.Index) -> pd.Index | None:
    """The rows' labels of the kind that `labels` are. None if the rows are only counted."""
    if all(name in table.columns for name in labels.names):
        return _column_labels(table, labels.names)
    if not _only_counts(own := table.row_labels()):
        return _as_text(own)
    if labels.nlevels == 1 and labels.dtype.kind not in "iuf":
        columns = (_column_labels(table, [name]) for name in table.text_columns())
        return next((column for column in columns if column.isin(given).all()), None)
    return None


def _row_order(labels: pd.Index, table: Table, what: str) -> Integers | slice:
    """Where each row of the table is among `labels`."""
    index, in_order = table.row_labels(), slice(None)
    names_columns = labels.names != index.names and {*labels.names} <= {*table.columns}
    if labels.equals(index) and not names_columns:
        return in_order
    given = _as_text(labels)
    own = _table_labels(table, labels, given)
    one_is_counted = own is None or _only_counts(labels)
    if own is None and len(given) != len(table):
        raise MmanovaError(
            f"{what} has {len(given):,} rows, and the table has {len(table):,}, numbered from 0, "
            "which does not show which ones a filter kept. Select the same rows of both."
        )
    own = _as_text(index) if own is None else own
    if own.equals(given):
        return in_order
    places = given.get_indexer(own) if given.is_unique else np.full(len(own), -1)
    if one_is_counted and len(given) == len(table):
        if (places < 0).any() or not own.is_unique:
            say = routine if _only_counts(labels) else str
            table.note(say(f"{what} has other labels than the rows, so it was taken in order."))
            return in_order
        table.note(f"{what} was put in the order of the table's rows, by its labels. {_IN_ORDER}")
    elif not given.is_unique:
        raise MmanovaError(
            f"{what} repeats the label `{given[given.duplicated()][0]}`, and is in another order "
            f"than the table. Give each row a label of its own. {_IN_ORDER}"
        )
    elif (places < 0).any():
        raise MmanovaError(
            f"{what} has no value for {listing(own[places < 0].unique(), 3)} of the table's rows: "
            f"its labels are {listing(given, 3)}. Label the two alike. {_IN_ORDER}"
        )
    return places
