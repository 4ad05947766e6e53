"""Tables whose columns have types: pandas, Arrow, polars and xarray."""

import math
from collections.abc import Collection, Hashable
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import text_of, tidy

# Cells of a frame that may be copied although the model might not use them.
MOST_COPIED = 10**7


def _name(key: Hashable) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return tidy(" ".join(map(text_of, parts)))


class PandasSource(Source):
    """A frame's columns, then the named levels of its index."""

    def __init__(self, frame: pd.DataFrame) -> None:
        # While this shallow copy lives, pandas copies before the user's frame is written to.
        self._frame = frame.copy(deep=False)
        columns = [_name(key) for key in frame.columns.tolist()]
        self._levels = [
            level
            for level, key in enumerate(frame.index.names)
            if key is not None and _name(key) not in columns
        ]
        self.names = [*columns, *(_name(frame.index.names[level]) for level in self._levels)]
        self.length = len(frame)

    def column(self, index: int) -> pd.Series:
        width = self._frame.shape[1]
        if index < width:
            return self._frame.iloc[:, index]
        return pd.Series(self._frame.index.get_level_values(self._levels[index - width]))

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
        return dict(zip(places, self._frame.iloc[:, places].to_numpy().T, strict=True))

    def floats(self, index: int) -> Floats | None:
        return self._floats.get(index)

    def row(self, position: int) -> str:
        index = self._frame.index
        if index.is_unique and index.nlevels == 1:
            return f"row {_name(index[position])}"
        return f"row {position} (counted from 0)"


class ArrowSource(Source):
    """An Arrow table, converted one column at a time."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.names = [tidy(name) for name in table.column_names]
        self.length = table.num_rows

    def column(self, index: int) -> pd.Series:
        values = self._table.column(index)
        if pa.types.is_dictionary(values.type) and not values.type.ordered:
            # Such a dictionary is in order of appearance, which should not order the levels.
            values = values.cast(values.type.value_type)
        # A float64 cannot tell large identifiers apart.
        nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        return values.to_pandas(types_mapper=nullable.get)

    def row(self, position: int) -> str:
        return f"row {position} (counted from 0)"


class DatasetSource(Source):
    """One row for each combination of a Dataset's dims."""

    def __init__(self, dataset: xr.Dataset, used: Collection[str] | None = None) -> None:
        self._dataset = dataset
        self._keys = list(dict.fromkeys([*dataset.sizes, *dataset.coords, *dataset.data_vars]))
        self.names = [_name(key) for key in self._keys]
        chosen = [key for key in dataset.data_vars if used is None or _name(key) in used]
        widest = max(chosen, key=lambda key: dataset[key].size, default=None)
        self._sizes = {} if widest is None else dict(dataset[widest].sizes)
        self.length = math.prod(self._sizes.values())
        self.notes = [
            f"`{key}` lacks the dim {listing(lacking)}, so its values are repeated along it. "
            "That suits a covariate, but a response would be counted many times."
            for key in (chosen if used is not None else ())
            if (lacking := [dim for dim in self._sizes if dim not in dataset[key].dims])
        ]

    def is_measured(self, index: int) -> bool:
        key = self._keys[index]
        return key in self._dataset.data_vars and set(self._dataset[key].dims) == set(self._sizes)

    def spanning(self, names: Collection[str]) -> Source:
        has_values = any(_name(key) in names for key in self._dataset.data_vars)
        return DatasetSource(self._dataset, names) if has_values else self

    def column(self, index: int) -> pd.Series:
        key = self._keys[index]
        variable = self._dataset[key].variable
        if extra := [dim for dim in variable.dims if dim not in self._sizes]:
            raise MmanovaError(
                f"`{key}` varies along {listing(extra)}, but the rows run over "
                f"{listing(self._sizes)}. Select or average over {listing(extra)} first."
            )
        places = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
        rows = places.set_dims(self._sizes).transpose(*self._sizes).values.ravel()
        values = variable.values.ravel()
        # Files may be big-endian, which pandas does not take.
        series = pd.Series(values.astype(values.dtype.newbyteorder("=")))
        if key not in self._dataset.variables:
            series = series.astype("category")
        return series.take(rows)

    def row(self, position: int) -> str:
        places = np.unravel_index(position, tuple(self._sizes.values()))
        labels = (
            f"{dim}={text_of(self._dataset[dim].values[place])}"
            for dim, place in zip(self._sizes, places, strict=True)
        )
        return f"row ({', '.join(labels)})"
