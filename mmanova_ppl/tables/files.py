"""Opens whatever was passed as data. A file's format comes from its content, not its name."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.decoding import decode
from mmanova_ppl.tables.delimited import split
from mmanova_ppl.tables.file_table import FileSource
from mmanova_ppl.tables.frames import ArrowSource, DatasetSource, PandasSource
from mmanova_ppl.tables.options import ReadOptions
from mmanova_ppl.tables.source import Source

_DECOMPRESSORS: dict[bytes | tuple[bytes, ...], Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILE_ONLY = ("encoding", "separator", "sheet", "header_row", "skip_rows")


def open_source(data: Any, options: ReadOptions) -> Source:
    # A frame answers to the names of its columns, one of which may be `read`.
    is_labelled = isinstance(data, pd.DataFrame | xr.Dataset | xr.DataArray)
    is_file = not is_labelled and (isinstance(data, str | os.PathLike) or hasattr(data, "read"))
    source = _from_bytes(_content(data), options) if is_file else _typed(data)
    unused = [option for option in _FILE_ONLY if getattr(options, option)]
    if unused and not isinstance(source, FileSource):
        raise MmanovaError(f"{listing(unused)} can only apply to text files and workbooks.")
    return source


def _typed(data: Any) -> Source:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return DatasetSource(data.copy(deep=False))
    if isinstance(data, pd.DataFrame):
        return PandasSource(data)
    if hasattr(data, "collect_schema"):
        data = data.lazy().collect().to_arrow()
    try:
        if hasattr(data, "__arrow_c_stream__"):
            return ArrowSource(pa.table(data))
        if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return PandasSource(pd.DataFrame(data))
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            return PandasSource(pd.DataFrame(data))
    except (TypeError, ValueError) as error:
        raise MmanovaError(
            f"The data do not form a table ({error}). Give each column a list of one length."
        ) from error
    raise MmanovaError(
        f"The data cannot be of type {type(data).__name__}. Pass a pandas or polars frame, an "
        "xarray Dataset, or the path of a table."
    )


def _content(data: Any) -> bytes:
    if isinstance(data, str) and data == "-":
        data = sys.stdin.buffer
    try:
        content = data.read() if hasattr(data, "read") else Path(data).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        advice = "Download it first." if "://" in str(data) else "Give the path of a table."
        raise MmanovaError(f"Cannot read {str(data)[:200]!r}: {reason}. {advice}") from error
    return content.encode(errors="replace") if isinstance(content, str) else content


def _from_bytes(content: bytes, options: ReadOptions) -> Source:
    content = _unpacked(content)
    notes: list[str] = []
    if content.startswith((_ZIP, _OLD_EXCEL)):
        from mmanova_ppl.tables.workbooks import read_sheet

        with _reading("workbook"):
            grid = read_sheet(content, options, notes)
        return FileSource(grid, options, notes)
    if content.startswith(b"PAR1\x15"):
        with _reading("Parquet"):
            return PandasSource(pd.read_parquet(io.BytesIO(content)))
    if content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
        with _reading("netCDF"):
            return DatasetSource(xr.load_dataset(io.BytesIO(content), engine=engine))
    text = decode(content, options.encoding, notes)
    return FileSource(split(text, options.separator), options, notes)


def _unpacked(content: bytes) -> bytes:
    for magic, decompress in _DECOMPRESSORS.items():
        if content.startswith(magic):
            with _reading("compressed"):
                return decompress(content)
    if not content.startswith(_ZIP):
        return content
    with _reading("workbook or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content
        names = [name for name in names if not name.endswith("/")]
        if len(names) != 1:
            raise MmanovaError(f"The archive holds {listing(names)}. Unpack it and choose one.")
        return archive.read(names[0])


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Readers of binary formats raise errors of every type for a damaged file."""
    try:
        yield
    except (MmanovaError, MemoryError, ImportError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise MmanovaError(
            f"The {kind} file is damaged, cut off or locked ({reason}). Copy or export it again."
        ) from error
