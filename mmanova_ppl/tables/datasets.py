"""An xarray Dataset as a table, read by the CF conventions."""

import math
from collections.abc import Collection, Hashable, Sequence
from copy import copy

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.limits import check_room
from mmanova_ppl.tables.conventions import as_dates, masked
from mmanova_ppl.tables.frames import name_of
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import text_of


def _native(values: np.ndarray) -> np.ndarray:
    """Files may be big-endian, which pandas does not take."""
    return values.astype(values.dtype.newbyteorder("="))


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="value" if data.name is None else data.name)
    return data


class DatasetSource(Source):
    """One row for each combination of a Dataset's dims.

    Args:
        used: The columns of the model, once they are known. Their dims make the rows.
        has_encoded_times: Times are still numbers. In a user's Dataset, that was their choice.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        used: Collection[str] | None = None,
        *,
        notes: Sequence[str] = (),
        has_encoded_times: bool = False,
    ) -> None:
        self._dataset, self._opening_notes = dataset, notes
        self._has_encoded_times = has_encoded_times
        self._keys = list(dict.fromkeys([*dataset.sizes, *dataset.coords, *dataset.data_vars]))
        self.names = [name_of(key) for key in self._keys]
        chosen = [key for key in dataset.data_vars if used is None or name_of(key) in used]
        # Cell bounds describe a coordinate, and may be larger than the data (CF 7.1).
        bounds = {
            str(variable.attrs.get(role))
            for variable in dataset.variables.values()
            for role in ("bounds", "climatology")
        }
        chosen = [key for key in chosen if used is not None or key not in bounds]
        widest = max(chosen, key=lambda key: dataset[key].size, default=None)
        self._sizes = {} if widest is None else dict(dataset[widest].sizes)
        self.length = math.prod(self._sizes.values())
        self.notes: list[str] = [*notes]
        self.notes += [
            f"`{key}` lacks the dim {listing(lacking)}, so its values are repeated along it. "
            "That suits a covariate, but a response would be counted many times."
            for key in (chosen if used is not None else ())
            if (lacking := [dim for dim in self._sizes if dim not in dataset[key].dims])
        ]

    @property
    def keys(self) -> dict[str, Hashable]:
        """The Dataset's own key for each name."""
        return dict(zip(self.names, self._keys, strict=True))

    def frame(self, names: Sequence[str], dims: Sequence[Hashable]) -> pd.DataFrame:
        """These columns, with a row for each combination of `dims`, in C order."""
        part = copy(self)
        part._sizes = {dim: self._dataset.sizes[dim] for dim in dims}
        part.length = math.prod(part._sizes.values())
        columns = {name: part.column(self.names.index(name)) for name in names}
        in_order = {name: each.reset_index(drop=True) for name, each in columns.items()}
        return pd.DataFrame(in_order, index=range(part.length))

    def is_measured(self, index: int) -> bool:
        key = self._keys[index]
        return key in self._dataset.data_vars and set(self._dataset[key].dims) == set(self._sizes)

    def row_labels(self) -> pd.Index:
        axes = [self._axis(dim) for dim in self._sizes]
        if len(axes) > 1:
            return pd.MultiIndex.from_product(axes, names=list(self._sizes))
        return pd.Index(axes[0], name=next(iter(self._sizes))) if axes else super().row_labels()

    def _axis(self, dim: Hashable) -> np.ndarray:
        return _native(self._decoded(self._dataset[dim].variable, str(dim)).values)

    def spanning(self, names: Collection[str]) -> Source:
        has_values = any(name_of(key) in names for key in self._dataset.data_vars)
        if not has_values:
            return self
        return DatasetSource(
            self._dataset,
            names,
            notes=self._opening_notes,
            has_encoded_times=self._has_encoded_times,
        )

    def column(self, index: int) -> pd.Series:
        key = self._keys[index]
        variable = self._dataset[key].variable
        if extra := [dim for dim in variable.dims if dim not in self._sizes]:
            raise MmanovaError(
                f"`{key}` varies along {listing(extra)}, but the rows run over "
                f"{listing(self._sizes)}. Select or average over {listing(extra)} first."
            )
        remedy = "Select or average over some dims first, or use `fit_map`."
        check_room(32.0 * self.length, f"A table of the Dataset's {self.length:,} cells", remedy)
        variable = self._decoded(masked(variable.compute(), str(key), self.notes), str(key))
        places = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
        rows = places.set_dims(self._sizes).transpose(*self._sizes).values.ravel()
        series = pd.Series(_native(variable.values.ravel()))
        if key not in self._dataset.variables:
            series = series.astype("category")
        return series.take(rows)

    def _decoded(self, variable: xr.Variable, name: str) -> xr.Variable:
        return as_dates(variable, name, self.notes) if self._has_encoded_times else variable

    def row(self, position: int) -> str:
        places = np.unravel_index(position, tuple(self._sizes.values()))
        labels = (
            f"{dim}={text_of(self._axis(dim)[place])}"
            for dim, place in zip(self._sizes, places, strict=True)
        )
        return f"row ({', '.join(labels)})"
