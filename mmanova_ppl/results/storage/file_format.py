"""How a saved fit is laid out in netCDF.

A JSON description holds the records of `schema`, and points to a variable for each array. Users'
names appear only in that description, so netCDF's rules for names never apply to them.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np

from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.storage import version_1, version_2
from mmanova_ppl.results.storage.schema import VERSION, put_together, take_apart
from mmanova_ppl.results.storage.writing import PathName, real_path
from mmanova_ppl.support.errors import MmanovaError

FORMAT = "mmanova-ppl fit"
# Each takes the description of one version to that of the next, from version 1. Version 4 only adds
# keys, which have defaults.
MIGRATIONS = (version_1.migrate, version_2.migrate)
_HDF5 = b"\x89HDF\r\n\x1a\n"


def write_fit(fit: Posterior, stream: BinaryIO) -> None:
    with h5netcdf.File(stream, "w") as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = np.int32(VERSION)
        description = json.dumps(_Writer(file).encode(fit, "", ""))
        _put(file, "description", np.frombuffer(description.encode(), dtype=np.uint8), ["byte"])


def read_fit(path: PathName) -> Posterior:
    try:
        with real_path(path).open("rb") as stream:
            return _read(stream, repr(str(path)))
    except OSError as error:
        raise MmanovaError(
            f"Cannot read {str(path)!r}: {error.strerror}. Give the path of a saved fit."
        ) from error


def _read(stream: BinaryIO, name: str) -> Posterior:
    not_a_fit = MmanovaError(f"{name} is not a saved fit. Give a file that `fit.save` wrote.")
    if not _HDF5.startswith(stream.read(len(_HDF5))):
        raise not_a_fit
    try:
        with h5py.File(stream, "r") as file:
            if "format" not in file.attrs or file.attrs["format"] != FORMAT.encode():
                raise not_a_fit
            if (version := file.attrs["format_version"].item()) > VERSION:
                raise MmanovaError(
                    f"{name} has format version {version}, and this release reads up to "
                    f"{VERSION}. Upgrade mmanova-ppl."
                )
            description = json.loads(_get(file, "description").tobytes())
            for migrate in MIGRATIONS[version - 1 :]:
                description = migrate(description)
            return _Reader(file).decode(description)
    except (MmanovaError, MemoryError):
        raise
    # HDF5 reports damage as errors of many types.
    except Exception as error:
        raise MmanovaError(
            f"{name} is truncated or damaged. Copy it again from where it was saved, or refit."
        ) from error


def _put(file: h5netcdf.File, path: str, values: np.ndarray, dims: list[str]) -> None:
    *folders, name = path.strip("/").split("/")
    group = file
    for folder in folders:
        group = group.groups[folder] if folder in group.groups else group.create_group(folder)
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    variable = group.create_variable(name, dims, values.dtype)
    variable[...] = values = np.ascontiguousarray(values)
    variable.attrs["crc32"] = np.uint32(zlib.crc32(values.data))


def _get(file: h5py.File, path: str) -> np.ndarray:
    values = file[path][...]
    # HDF5's own checksums miss damage to the index that says where the numbers are.
    if zlib.crc32(values.data) != file[path].attrs["crc32"].item():
        raise ValueError(f"{path} fails its checksum")
    return values


class _Writer:
    def __init__(self, file: h5netcdf.File) -> None:
        self._file = file
        # Batches often share one large matrix. Holding the array keeps its id from being reused.
        self._written: dict[int, tuple[np.ndarray, str]] = {}

    def encode(self, value: Any, path: str, dims: str) -> Any:
        """Write the arrays in `value` under `path`, and return its description."""
        if (record := take_apart(value)) is not None:
            kind, saved = record
            return {"kind": kind} | {
                key: self.encode(item, f"{path}/{key}", own) for key, (item, own) in saved.items()
            }
        if isinstance(value, np.ndarray | np.generic):
            return (
                self._array(value, path, dims) if value.ndim else self.encode(value.item(), "", "")
            )
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "number", "text": str(value)}
        if isinstance(value, Mapping):
            entries = [
                [key, self.encode(item, f"{path}/{index}{'/values' if dims else ''}", dims)]
                for index, (key, item) in enumerate(value.items())
            ]
            return {"kind": "mapping", "entries": entries}
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{path}/{i}", dims) for i, item in enumerate(value)]
            return {"kind": "list", "items": items} if isinstance(value, list) else items
        return value

    def _array(self, values: Any, path: str, dims: str) -> dict[str, Any]:
        # netCDF has no booleans, and takes a dim of length zero for an unlimited one.
        if values.size and id(values) not in self._written:
            stored = values.astype(np.int8) if values.dtype == bool else values
            _put(self._file, path, stored, dims.split())
            self._written[id(values)] = values, path
        return {
            "kind": "array",
            "variable": self._written[id(values)][1] if values.size else None,
            "dtype": values.dtype.name,
            "shape": values.shape,
        }


class _Reader:
    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._arrays: dict[str, np.ndarray] = {}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        if value["kind"] == "list":
            return list(map(self.decode, value["items"]))
        if value["kind"] == "mapping":
            return {key: self.decode(item) for key, item in value["entries"]}
        if value["kind"] == "array":
            return self._array(value["variable"], value["dtype"], value["shape"])
        if value["kind"] == "number":
            return float(value["text"])
        saved = {key: self.decode(item) for key, item in value.items() if key != "kind"}
        return put_together(value["kind"], saved)

    def _array(self, variable: str | None, dtype: str, shape: list[int]) -> np.ndarray:
        if variable is None:
            return np.empty(0, dtype).reshape(shape)
        if variable not in self._arrays:
            stored = _get(self._file, variable)
            self._arrays[variable] = stored.astype(dtype, copy=False).reshape(shape)
        return self._arrays[variable]
