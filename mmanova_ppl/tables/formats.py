"""Binary formats whose columns have types, each known by how its file starts."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.tables.datasets import DatasetSource
from mmanova_ppl.tables.frames import ArrowSource, PandasSource, to_pandas
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.unpacking import check_size, damaged, reason_of


def typed_source(content: bytes, options: ReadOptions) -> Source | None:
    """The table in a file of one of these formats. None for any other file."""
    for start, (kind, advice) in _UNREAD.items():
        if re.match(start, content, re.DOTALL):
            raise MmanovaError(f"The file is {kind}, which cannot be read here. {advice}")
    for start, (kind, read) in _READERS.items():
        if re.match(start, content, re.DOTALL):
            with reading(kind):
                return read(content, options)
    return None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Readers raise errors of every type, for damage and for what they do not support."""
    try:
        yield
    except (MmanovaError, MemoryError, ImportError):
        raise
    except Exception as error:
        if "truncated" in str(error):
            raise damaged(kind, error) from error
        raise MmanovaError(
            f"The {kind} file could not be read ({reason_of(error)}). If the program that wrote "
            "it still opens it, export it again, or as CSV."
        ) from error


def _parquet(content: bytes, options: ReadOptions) -> Source:
    import pyarrow.parquet

    if not content.endswith(b"PAR1"):
        raise damaged("Parquet", "its end is missing")
    about = pyarrow.parquet.read_metadata(pa.BufferReader(content))
    check_size(4 * about.num_rows * about.num_columns)
    return PandasSource(to_pandas(pyarrow.parquet.read_table(pa.BufferReader(content))))


def _feather(content: bytes, options: ReadOptions) -> Source:
    return ArrowSource(pa.ipc.open_file(pa.BufferReader(content)).read_all())


def _netcdf(content: bytes, options: ReadOptions) -> Source:
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        # Times are decoded column by column, so one that no model uses cannot refuse the file.
        undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        if content.startswith(b"CDF"):
            groups = {"/": xr.open_dataset(io.BytesIO(content), engine="scipy", **undecoded)}
        else:
            groups = xr.open_groups(
                io.BytesIO(content), engine="h5netcdf", phony_dims="sort", **undecoded
            )
        try:
            dataset = _with_inherited(groups, _chosen_group(groups, options.group, notes))
            check_size(dataset.nbytes / 2)
            dataset = dataset.compute()
        finally:
            for group in groups.values():
                group.close()
    return DatasetSource(dataset, notes=notes, has_encoded_times=True)


def _chosen_group(groups: dict[str, xr.Dataset], name: str | None, notes: list[str]) -> str:
    filled = [
        path
        for path, group in groups.items()
        if any(variable.ndim for variable in group.data_vars.values())
    ]
    if name is not None:
        if (path := "/" + name.strip("/")) not in groups:
            raise unknown("group", name, list(groups))
        return path
    if len(filled) > 1 and "/" not in filled:
        raise MmanovaError(
            f"The file keeps its variables in the groups {listing(filled)}. Choose one, as in "
            f"{flag('group', filled[0])}."
        )
    path = "/" if "/" in filled or not filled else filled[0]
    if others := [other for other in filled if other != path]:
        notes.append(
            f"The file's root was read, and not {listing(others)}. To choose a group, give "
            f"{flag('group', others[0])}."
        )
    elif path != "/":
        notes.append(f"The file keeps its variables in the group `{path}`, which was read.")
    return path


def _with_inherited(groups: dict[str, xr.Dataset], path: str) -> xr.Dataset:
    """A group, with the coordinates that the groups above it define for its dims (CF 2.7)."""
    dataset = groups[path]
    while path != "/":
        path = path.rpartition("/")[0] or "/"
        above = {
            name: coordinate.variable
            for name, coordinate in groups[path].coords.items()
            if name not in dataset.variables and coordinate.sizes.items() <= dataset.sizes.items()
        }
        dataset = dataset.assign_coords(above)
    return dataset


def _stata(content: bytes, options: ReadOptions) -> Source:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            named = pd.read_stata(io.BytesIO(content))
    except ValueError:
        # pandas refuses a whole file if two codes share a label.
        return PandasSource(frame, ["The file's value labels repeat, so its codes were read."])
    return _labelled(frame, named)


def _spss(content: bytes, options: ReadOptions) -> Source:
    try:
        import pyreadstat
    except ImportError:
        raise MmanovaError(
            "The file is SPSS's, which needs one more package: `pip install pyreadstat`. "
            "Or save it from SPSS as CSV."
        ) from None
    frame, about = pyreadstat.read_sav(io.BytesIO(content))
    return _labelled(frame, pyreadstat.set_value_labels(frame, about, formats_as_category=True))


def _labelled(codes: pd.DataFrame, named: pd.DataFrame) -> Source:
    """A column whose every value has a label is a factor. One with a few stays as numbers."""
    notes = []
    for name in codes.columns:
        if not isinstance(named[name].dtype, pd.CategoricalDtype):
            continue
        used = named[name].cat.remove_unused_categories()
        labels = [label for label in used.cat.categories if isinstance(label, str)]
        if len(labels) == len(used.cat.categories):
            codes[name] = used
        elif labels:
            code = codes[name][used == labels[0]].iloc[0]
            notes.append(
                f"`{name}` has labels for only some values, such as `{labels[0]}` for {code}, so "
                f"its numbers were read. If that is a missing value, give {flag('na', str(code))}."
            )
    return PandasSource(codes, notes)


def _sas(form: str, content: bytes, options: ReadOptions) -> Source:
    frame = pd.read_sas(io.BytesIO(content), format=form, encoding=None)
    for name in frame.columns:
        if frame[name].dtype == object:
            frame[name] = frame[name].map(_sas_text, na_action="ignore")
        elif form == "xport" and frame[name].dtype.kind == "f":
            # pandas reads the transport format's zero as its smallest number.
            frame[name] = frame[name].mask(frame[name].abs() == 2.0**-260, 0.0)
    return PandasSource(frame)


def _sas_text(cell: object) -> object:
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "backslashreplace")


_READERS: dict[bytes, tuple[str, Callable[[bytes, ReadOptions], Source]]] = {
    rb"PAR1\x15": ("Parquet", _parquet),
    rb"ARROW1\0\0": ("Feather", _feather),
    rb"\x89HDF|CDF[\x01\x02]": ("netCDF", _netcdf),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", _stata),
    rb"\$FL[23]@\(#\)": ("SPSS", _spss),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", partial(_sas, "sas7bdat")),
    rb"HEADER RECORD\*{7}LIBRARY ": ("SAS transport", partial(_sas, "xport")),
}
_UNREAD = {
    rb"CDF\x05": ("netCDF in the CDF-5 format", "Convert it with `nccopy -k nc4 IN OUT`."),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it with `h4tonccf_nc4`."),
    rb"GRIB.{3}[\x01\x02]": ("GRIB", "Convert it with `cdo -f nc4 copy IN OUT`."),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "In R, save it with `write.csv`."),
    rb"HEADER RECORD\*{7}LIBV8": ("a SAS transport file of version 8", "Export it as CSV."),
    rb".{40}ASCII SPSS PORT FILE": ("an SPSS portable file", "Save it as .sav or as CSV."),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "In MATLAB, save it with `writetable`."),
}
