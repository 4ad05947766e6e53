"""Tables whose columns have types: pandas, Arrow and polars."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import text_of, tidy

# Cells of a frame that may be copied although the model might not use them.
MOST_COPIED = 10**7
# From pandas 3, a frame is copied before it is written to, so a view of it cannot change.
_VIEWS_ARE_SAFE = int(pd.__version__.partition(".")[0]) >= 3


def name_of(key: Hashable) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return tidy(" ".join(map(text_of, parts)))


def to_pandas(values: pa.Table | pa.ChunkedArray) -> Any:
    """Integers with gaps stay integers: a float64 cannot tell long identifiers apart."""
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return values.to_pandas(types_mapper=nullable.get)


def frame_of(data: Any) -> pd.DataFrame:
    """Columns or records as a frame, in which a gap does not round long integers."""
    frame = pd.DataFrame(data)
    rounded = [name for name, each in frame.items() if is_beyond_whole_numbers(each).any()]
    if rounded and not isinstance(data, np.ndarray):
        frame[rounded] = pd.DataFrame(data, dtype=object)[rounded]
    return frame


def is_beyond_whole_numbers(values: pd.Series) -> Booleans:
    """Which are floats so large that neighbouring whole numbers would be one float."""
    if values.dtype.kind != "f" or isinstance(values.dtype, pd.SparseDtype):
        return np.zeros(len(values), dtype=bool)
    digits = np.finfo(getattr(values.dtype, "numpy_dtype", values.dtype)).nmant + 1
    sizes = np.abs(values.to_numpy(dtype=float, na_value=np.nan))
    return np.isfinite(sizes) & (sizes >= 2.0**digits)


class PandasSource(Source):
    """A frame's columns, then the named levels of its index."""

    def __init__(self, frame: pd.DataFrame, notes: Sequence[str] = ()) -> None:
        self._frame, self.notes = frame.copy(deep=False), notes
        columns = [name_of(key) for key in frame.columns.tolist()]
        self._levels = [
            level
            for level, key in enumerate(frame.index.names)
            if key is not None and name_of(key) not in columns
        ]
        self.names = [*columns, *(name_of(frame.index.names[level]) for level in self._levels)]
        self.length = len(frame)

    def column(self, index: int) -> pd.Series:
        width = self._frame.shape[1]
        if index < width:
            return self._frame.iloc[:, index].copy(deep=not _VIEWS_ARE_SAFE)
        return pd.Series(self._frame.index.get_level_values(self._levels[index - width]))

    def row_labels(self) -> pd.Index:
        return self._frame.index

    def is_measured(self, index: int) -> bool:
        return index < self._frame.shape[1]

    @cached_property
    def _kinds(self) -> list[str]:
        return [dtype.kind for dtype in self._frame.dtypes.tolist()]

    def is_number_typed(self, index: int) -> bool:
        return self.is_measured(index) and self._kinds[index] in "fiu"

    @cached_property
    def _floats(self) -> dict[int, Floats]:
        """In a wide frame, one copy of all costs far less than a Series for each."""
        if self.length > self._frame.shape[1] or self._frame.size > MOST_COPIED:
            return {}
        dtypes = enumerate(self._frame.dtypes.tolist())
        places = [place for place, dtype in dtypes if dtype == np.float64]
        values = self._frame.iloc[:, places].to_numpy(copy=not _VIEWS_ARE_SAFE)
        return dict(zip(places, values.T, strict=True))

    def floats(self, index: int) -> Floats | None:
        return self._floats.get(index)

    def row(self, position: int) -> str:
        index = self._frame.index
        if index.is_unique and index.nlevels == 1:
            return f"row {name_of(index[position])}"
        return f"row {position} (counted from 0)"


class ArrowSource(Source):
    """An Arrow table, converted one column at a time."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.names = [tidy(name) for name in table.column_names]
        self.length = table.num_rows

    def column(self, index: int) -> pd.Series:
        values = self._table.column(index)
        if pa.types.is_dictionary(values.type) and values.type.ordered:
            return _ordered(values)
        if pa.types.is_dictionary(values.type):
            # Such a dictionary is in order of appearance, which should not order the levels.
            values = _plain(values)
        return to_pandas(values)

    def row(self, position: int) -> str:
        return f"row {position} (counted from 0)"


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A dictionary's values. Older Arrow cannot take from the string views that polars uses."""
    kind = values.type.value_type
    if pa.types.is_string_view(kind):
        kind = pa.large_string()
    chunks = [
        pa.array(each.dictionary.to_pylist(), kind).take(each.indices) for each in values.chunks
    ]
    return pa.chunked_array(chunks, kind)


def _ordered(values: pa.ChunkedArray) -> pd.Series:
    """An ordered dictionary, such as a polars Enum, whose unsigned codes older Arrow refuses."""
    labels = dict.fromkeys(label for each in values.chunks for label in each.dictionary.to_pylist())
    return pd.Series(pd.Categorical(to_pandas(_plain(values)), list(labels), ordered=True))
