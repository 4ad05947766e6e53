"""Data that lie in several files or pieces. How to join them is the user's choice."""

import glob
import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, counted

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_FILES_LOOKED_AT = 200
_SAVE = "For the command line, save the result as one file."


def refuse_scattered(data: object) -> None:
    """If these are several files or pieces, raise an error that names the call that joins them."""
    if isinstance(data, str | os.PathLike):
        problem = _about_path(os.path.expanduser(data))
    elif isinstance(data, list | tuple) and data:
        problem = _about_list(data)
    else:
        problem = _about_object(data)
    if problem:
        raise MmanovaError(problem)


def _start(path: str | os.PathLike[str]) -> bytes:
    try:
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(4)
    except (OSError, ValueError):
        pass
    return b""


def _joining(first: str | os.PathLike[str], paths: str) -> str:
    """The call that joins files like the first. `paths` is their list, as Python."""
    start = _start(first)
    if start.startswith((b"\x89HDF", b"CDF")) or Path(first).suffix in (".nc", ".nc4"):
        return f"`xarray.open_mfdataset({paths})`"
    if _is_zarr(first):
        return f"`xarray.open_mfdataset({paths}, engine='zarr')`"
    reader = "read_parquet" if start == b"PAR1" else "read_csv"
    return f"`pandas.concat(map(pandas.{reader}, {paths}))`"


def _is_zarr(path: str | os.PathLike[str]) -> bool:
    return any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS)


def _about_path(path: str) -> str | None:
    if _is_zarr(path) or ("://" in path and path.rstrip("/").endswith(".zarr")):
        return f"{path!r} is a Zarr store. Open it with `xarray.open_zarr({path!r})`. {_SAVE}"
    if os.path.isdir(path):
        return _about_folder(path)
    if os.path.exists(path) or "\0" in path or not (matches := sorted(glob.glob(path))):
        return None
    call = _joining(matches[0], f"sorted(glob.glob({path!r}))")
    return f"{path!r} matches {counted(len(matches), 'file')}. Open them with {call}. {_SAVE}"


def _about_folder(path: str) -> str | None:
    for file in islice(Path(path).rglob("[!._]*"), _FILES_LOOKED_AT):
        if _start(file) == b"PAR1":
            call = f"`pandas.read_parquet({path!r})`"
            return f"{path!r} is a folder of Parquet files. Open it with {call}. {_SAVE}"
    if next(Path(path).glob("*.nc"), None):
        call = f"`xarray.open_mfdataset({os.path.join(path, '*.nc')!r})`"
        return f"{path!r} is a folder of netCDF files. Name one, or open all with {call}. {_SAVE}"
    return None


def _about_list(items: Sequence[object]) -> str | None:
    first = items[0]
    if isinstance(first, str | os.PathLike):
        return f"The data are a list of paths. Open them with {_joining(first, 'paths')}."
    if isinstance(first, xr.Dataset | xr.DataArray):
        return "The data are a list of arrays. Join them with `xarray.concat(data, dim)`."
    if isinstance(first, pd.DataFrame):
        return "The data are a list of frames. Join them with `pandas.concat(data)`."
    return None


def _about_object(data: object) -> str | None:
    kind = type(data)
    package = kind.__module__.partition(".")[0]
    if package in ("dask", "dask_expr") and kind.__name__ == "DataFrame":
        return "The data are a Dask frame. Select the model's columns, and give its `.compute()`."
    if package == "zarr":
        return "The data are a Zarr store. Open it with `xarray.open_zarr(path)`."
    if package == "pyarrow" and hasattr(kind, "to_table"):
        return "The data are an Arrow dataset. Give its `.to_table()`."
    if isinstance(data, xr.DataTree):
        return "The data are a DataTree. Give one group, as in `tree['name'].to_dataset()`."
    return None
