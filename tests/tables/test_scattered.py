"""Data in several pieces are refused with a call, and the call works."""

import glob
import re

import pandas as pd
import pyarrow.dataset
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.tables.table import read_table

FRAME = pd.DataFrame({"t": [0, 1, 2, 3], "g": list("aabb"), "y": [1.0, 2.0, 4.0, 8.0]})
DATASET = FRAME.set_index("t")[["y"]].to_xarray()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pieces")
    (folder / "netcdf").mkdir()
    for part in range(2):
        rows = slice(2 * part, 2 * part + 2)
        DATASET.isel(t=rows).to_netcdf(folder / "netcdf" / f"{part}.nc", engine="h5netcdf")
        FRAME[rows].to_csv(folder / f"{part}.csv", index=False)
    FRAME.to_parquet(folder / "parts", partition_cols=["g"])
    return folder


def call_for(data, function=read_table):
    with pytest.raises(mm.MmanovaError) as raised:
        function(data)
    return re.search("`(.*?)`", str(raised.value))[1]


@pytest.mark.parametrize("path", ["netcdf", "netcdf/*.nc", "*.csv", "parts", None])
def test_the_call_that_is_named_gives_the_table(folder, path):
    paths = sorted(folder.glob("netcdf/*.nc"))
    call = call_for(paths if path is None else folder / path)
    opened = eval(call, {"xarray": xr, "pandas": pd, "glob": glob, "paths": paths})
    assert list(read_table(opened).numbers("y")) == list(FRAME.y)


@pytest.mark.parametrize("function", [read_table, lambda data: mm.fit_map("y ~ 1", data)])
@pytest.mark.parametrize("mark", ["zarr.json", ".zgroup"])
def test_a_zarr_store(tmp_path, mark, function):
    (tmp_path / mark).write_text("{}")
    assert call_for(tmp_path, function) == f"xarray.open_zarr({str(tmp_path)!r})"


def test_objects_that_hold_pieces(folder):
    import dask.dataframe

    assert call_for(dask.dataframe.from_pandas(FRAME, npartitions=2)) == ".compute()"
    assert call_for(pyarrow.dataset.dataset(folder / "parts")) == ".to_table()"
    assert call_for([FRAME, FRAME]) == "pandas.concat(data)"
    assert "to_dataset" in call_for(xr.DataTree(DATASET))


def test_a_name_with_brackets_is_no_pattern(tmp_path):
    for name in ("run[1].csv", "run1.csv"):
        FRAME.to_csv(tmp_path / name)
    assert len(read_table(tmp_path / "run[1].csv")) == 4
