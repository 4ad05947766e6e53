"""netCDF files and Datasets, by the CF conventions."""

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.tables.conventions import apply_conventions
from mmanova_ppl.tables.table import ReadOptions, read_table

FLOAT_FILL = 9.969209968386869e36


def written(path, values, kind="f4", group="", **attrs):
    """A file with exactly these stored values and attributes, as `y` along `x`."""
    with h5netcdf.File(path, "a" if path.exists() else "w") as file:
        if "x" not in file.dimensions:
            file.dimensions["x"] = len(values)
            file.create_variable("x", ("x",), "i4", data=10 * np.arange(len(values)))
        variable = file.create_variable(f"{group}/y", ("x",), kind, data=np.array(values, kind))
        variable.attrs.update(attrs)
    return path


N = np.nan
MISSING = {
    "default fill": ([1, FLOAT_FILL, 3], "f4", {}, [1, N, 3]),
    "default fill of doubles": ([1, FLOAT_FILL, 3], "f8", {}, [1, N, 3]),
    "default fill of shorts": ([1, -32767, 3], "i2", {}, [1, N, 3]),
    "packed default fill": ([2, -32767, -32766], "i2", {"scale_factor": 0.5}, [1, N, -16383]),
    "range": ([0, -999, 400, 401], "f4", {"valid_range": [0.0, 400.0]}, [0, N, 400, N]),
    "least": ([0.1, 0, 5], "f4", {"valid_min": np.float32(0.1)}, [0.1, N, 5]),
    "most": ([1, 7, 5], "i4", {"valid_max": 5}, [1, N, 5]),
    "packed range": (
        [0, 1000, 1001, -1],
        "i2",
        {"scale_factor": np.float32(0.1), "add_offset": np.float32(200), "valid_range": [0, 1000]},
        [200, 300, N, N],
    ),
    "negative scale": ([0, 10, 11], "i2", {"scale_factor": -2.0, "valid_max": 10}, [0, -20, N]),
    "unpacked range": ([2, 30, 20], "i2", {"scale_factor": 0.5, "valid_max": 10.0}, [1, N, 10]),
    "unsigned": (
        [1, -56, -5],
        "i1",
        {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")},
        [1, 200, N],
    ),
}


@pytest.mark.parametrize("kind", MISSING)
@pytest.mark.parametrize("opened", [None, {}, {"decode_cf": False}, {"chunks": {"x": 2}}])
def test_what_the_conventions_call_missing_is_missing(tmp_path, kind, opened):
    values, stored, attrs, expected = MISSING[kind]
    if opened and "chunks" in opened:
        pytest.importorskip("dask")
    path = written(tmp_path / "y.nc", values, stored, **attrs)
    with xr.open_dataset(path, engine="h5netcdf", **opened or {}) as dataset:
        table = read_table(path if opened is None else dataset)
        np.testing.assert_allclose(table.numbers("y"), expected, rtol=1e-6)
        assert "missing" in " ".join(table.notes)
        lazy = apply_conventions(dataset, ["x", "y"], [])["y"]
        assert lazy.chunks == dataset["y"].chunks
        np.testing.assert_allclose(lazy, expected, rtol=1e-6)


def test_a_range_that_arithmetic_outdated_masks_only_a_code():
    def read(values):
        table = read_table(xr.Dataset({"y": ("x", values, {"valid_range": [200, 350]})}))
        return table.numbers("y"), " ".join(table.notes)

    celsius, note = read([11.0, 12.5, 14.0])
    assert celsius.tolist() == [11, 12.5, 14]
    assert "are kept" in note
    np.testing.assert_array_equal(read([280.0, -999.0, 290.0])[0], [280, N, 290])


def ensemble(path, units, calendar, times):
    """Simulated, with a slope of 2 for each step in time."""
    rng = np.random.default_rng(1)
    tas = 2 * np.arange(4) + rng.normal(size=(5, 1)) + 0.01 * rng.normal(size=(5, 4))
    attrs = {"units": units, "calendar": calendar, "bounds": "time_bnds"}
    variables = {"tas": (("model", "time"), tas), "time_bnds": (("time", "b"), np.zeros((4, 9)))}
    coordinates = {"model": list("abcde"), "time": ("time", times, attrs)}
    xr.Dataset(variables, coordinates).to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize(
    ("units", "calendar", "first", "step"),
    [
        ("days since 1971-01-01", "standard", 365, 40),
        ("days since 1971-01-01", "360_day", 360, 40),
        ("days since 1980-01-01", "noleap", 3650, 40),
        ("hours since 2370-01-01", "proleptic_gregorian", 146_097, 40 / 24),
        ("months since 1970-02-01", "360_day", 30, 1200),
        ("months since 1970-01-01", "standard", 0, 40),
    ],
)
def test_time_is_a_covariate_in_every_calendar(tmp_path, units, calendar, first, step):
    path = ensemble(tmp_path / "tas.nc", units, calendar, 40 * np.arange(4))
    is_decodable = first > 0
    opened = xr.load_dataset(path, engine="h5netcdf", decode_times=is_decodable)
    for data in (path, opened, opened["tas"].to_dataframe().reset_index()):
        table = read_table(data).spanning(["tas", "time"])
        assert table.is_numeric("time")
        np.testing.assert_allclose(table.numbers("time")[:4], first + step * np.arange(4))
    model = mm.Model(". ~ model + time", path)
    assert model.design.responses == ("tas",)
    assert model.design.term("time").df == 1
    assert ("days since 1970" if is_decodable else "counts months") in " ".join(model.notes)


def test_a_model_calendar_s_dates_are_spelled_as_others_are(tmp_path):
    path = ensemble(tmp_path / "tas.nc", "days since 2000-01-01", "360_day", 360 * np.arange(4))
    table = read_table(path).spanning(["tas"])
    assert table.labels("time")[1] == tuple(f"{year}-01-01" for year in range(2000, 2004))
    assert table.row(1) == "row (model=a, time=2001-01-01)"


def test_groups(tmp_path):
    path = written(tmp_path / "y.nc", [1, 2], group="/runs/first")
    table = read_table(path)
    assert (table.numbers("y").tolist(), table.numbers("x").tolist()) == ([1, 2], [0, 10])
    assert "`/runs/first`" in table.notes[0]
    written(path, [3, 4], group="/runs/second")
    with pytest.raises(mm.MmanovaError, match=r"`/runs/first` and `/runs/second`.*--group"):
        read_table(path)
    assert read_table(path, ReadOptions(group="runs/second")).numbers("y").tolist() == [3, 4]


def test_only_a_damaged_file_is_called_damaged(tmp_path):
    path = written(tmp_path / "y.nc", [1, 2], units="fortnights since the flood")
    assert read_table(path).numbers("y").tolist() == [1, 2]
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(mm.MmanovaError, match="damaged or cut off"):
        read_table(path)
    path.write_bytes(b"CDF\x05" + bytes(60))
    with pytest.raises(mm.MmanovaError, match=r"CDF-5.*nccopy"):
        read_table(path)
