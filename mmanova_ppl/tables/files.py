"""Opens whatever was passed as data. A file's format comes from its content, not its name."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.datasets import DatasetSource, as_dataset
from mmanova_ppl.tables.decoding import decode
from mmanova_ppl.tables.delimited import split
from mmanova_ppl.tables.file_table import FileSource
from mmanova_ppl.tables.formats import reading, typed_source
from mmanova_ppl.tables.frames import ArrowSource, PandasSource, frame_of
from mmanova_ppl.tables.options import ReadOptions
from mmanova_ppl.tables.scattered import refuse_scattered
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.unpacking import ZIP, content_of

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_FILE_ONLY = ("encoding", "separator", "sheet", "header_row", "skip_rows")


def open_source(data: Any, options: ReadOptions) -> Source:
    refuse_scattered(data)
    # A frame answers to the names of its columns, one of which may be `read`.
    is_labelled = isinstance(data, pd.DataFrame | xr.Dataset | xr.DataArray)
    is_file = not is_labelled and (isinstance(data, str | os.PathLike) or hasattr(data, "read"))
    source = _from_bytes(content_of(data), options) if is_file else _typed(data)
    unused = [option for option in _FILE_ONLY if getattr(options, option)]
    if unused and not isinstance(source, FileSource):
        raise MmanovaError(f"{listing(unused)} can only apply to text files and workbooks.")
    if options.group and not (is_file and isinstance(source, DatasetSource)):
        raise MmanovaError("`group` can only apply to a netCDF file.")
    return source


def _typed(data: Any) -> Source:
    if isinstance(data, xr.Dataset | xr.DataArray):
        return DatasetSource(as_dataset(data).copy(deep=False))
    if isinstance(data, pd.DataFrame):
        return PandasSource(data)
    if hasattr(data, "collect_schema"):
        data = data.lazy().collect().to_arrow()
    try:
        if hasattr(data, "__arrow_c_stream__"):
            return ArrowSource(pa.table(data))
        if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return PandasSource(frame_of(data))
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            return PandasSource(frame_of(data))
    except (TypeError, ValueError) as error:
        raise MmanovaError(
            f"The data do not form a table ({error}). Give each column a list of one length."
        ) from error
    raise MmanovaError(
        f"The data cannot be of type {type(data).__name__}. Pass a pandas or polars frame, an "
        "xarray Dataset, or the path of a table."
    )


def _from_bytes(content: bytes, options: ReadOptions) -> Source:
    notes: list[str] = []
    if content.startswith((ZIP, _OLD_OFFICE)):
        from mmanova_ppl.tables.workbooks import read_sheet

        with reading("workbook"):
            grid = read_sheet(content, options, notes)
        return FileSource(grid, options, notes)
    if source := typed_source(content, options):
        return source
    text = decode(content, options.encoding, notes)
    return FileSource(split(text, options.separator), options, notes)
