import argparse
import pickle
import shlex
from dataclasses import fields
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.options import add_read_flags, flag, read_options_from
from mmanova_ppl.tables.table import ReadOptions, read_table


def one(values, dtype=None):
    return read_table(pd.DataFrame({"x": pd.Series(values, dtype=dtype)}))


def spelled(table, column="x"):
    codes, labels = table.labels(column)
    return [labels[code] if code >= 0 else None for code in codes]


NUMERIC = ["float64", "float32", "float16", ">f8", "Float64", "Int8", "UInt64", "object"]
ARROW = ["int64[pyarrow]", "double[pyarrow]", pd.ArrowDtype(pa.decimal128(5, 2))]


@pytest.mark.parametrize("dtype", [*NUMERIC, *ARROW, pd.SparseDtype(float)], ids=str)
def test_numbers_of_any_type(dtype):
    table = one([10, None, 2], dtype)
    assert table.is_numeric("x")
    assert table.numbers("x").dtype == np.float64
    np.testing.assert_array_equal(table.numbers("x"), [10, np.nan, 2])
    assert spelled(table) == ["10", None, "2"]
    assert table.labels("x")[1] == ("2", "10")


ARROW_TEXT = [pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())]


@pytest.mark.parametrize(
    "dtype", ["object", "str", "string", "category", *map(pd.ArrowDtype, ARROW_TEXT)], ids=str
)
def test_text_of_any_type(dtype):
    table = one(["NA", None, "007", "b"], dtype)
    assert not table.is_numeric("x")
    assert spelled(table) == ["NA", None, "007", "b"]
    with pytest.raises(MmanovaError, match="`x` has `b` in row 3"):
        table.numbers("x")


@pytest.mark.parametrize("dtype", ["object", "boolean", "bool[pyarrow]"])
def test_booleans_are_factors(dtype):
    table = one([True, None, False], dtype)
    assert not table.is_numeric("x")
    assert spelled(table) == ["True", None, "False"]


def test_labels_do_not_depend_on_the_type():
    assert spelled(one([0.1, 2], "float32")) == ["0.1", "2"]
    assert spelled(one([Decimal("0.10"), Decimal(2)])) == ["0.1", "2"]
    assert spelled(one([2**60, 2**60 + 1])) == [str(2**60), str(2**60 + 1)]
    assert one([1, "1", b"1"]).labels("x")[1] == ("1",)


def test_categories_keep_their_order_and_lose_the_unused():
    table = one(pd.Categorical(["high", "low", None], ["low", "medium", "high"]))
    codes, labels = table.labels("x")
    assert (codes.tolist(), labels) == ([1, 0, -1], ("low", "high"))
    assert not one([1, 2], "category").is_numeric("x")


def test_a_rare_category_of_a_long_column_is_found():
    codes = np.zeros(300_001, dtype=np.int8)
    codes[-2] = 2
    assert one(pd.Categorical.from_codes(codes, ["a", "b", "c"])).labels("x")[1] == ("a", "c")


def test_text_that_looks_numeric_is_a_factor_with_a_note():
    table = one(["1", "2", "2"])
    assert not table.is_numeric("x")
    assert "stored as text" in table.notes[0]
    with pytest.raises(MmanovaError, match=r"`x` has `lost` in row 1.*na='lost'"):
        one([1.5, "lost", 2.5]).is_numeric("x")


def test_the_flag_for_a_stray_word_makes_a_covariate():
    frame = pd.DataFrame({"x": ["1.5", "lost", "2.5"]})
    table = read_table(frame, ReadOptions(na="lost"))
    assert table.is_numeric("x")
    np.testing.assert_array_equal(table.numbers("x"), [1.5, np.nan, 2.5])


def test_padded_labels_are_joined_with_a_note():
    table = one(["a", "a ", "b"])
    assert spelled(table) == ["a", "a", "b"]
    assert "row 1" in table.notes[0]


DATES = [date(1970, 1, 3), None, date(2300, 1, 1)]


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(DATES),
        pd.Series(DATES, dtype="datetime64[s]"),
        pd.Series(DATES, dtype="date32[pyarrow]"),
        pd.Series(DATES, dtype="period[D]"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_dates_are_covariates_or_factors(values):
    table = one(values)
    assert table.is_numeric("x")
    np.testing.assert_array_equal(table.numbers("x"), [2, np.nan, 120530])
    assert spelled(table) == ["1970-01-03", None, "2300-01-01"]
    assert "days since 1970" in table.notes[0]
    assert table.like({"x": ["1970-01-03"]}).numbers("x").tolist() == [2]


def test_time_zones_and_durations():
    assert one([pd.Timestamp("1970-01-02 06:00+06:00")]).numbers("x").tolist() == [1]
    assert one(pd.to_timedelta(["36h"])).numbers("x").tolist() == [1.5]


def test_any_index_and_any_names():
    index = pd.MultiIndex.from_tuples([("a", 5), ("a", 5), ("b", 1)], names=["site", "year"])
    table = read_table(pd.DataFrame([[1.0, 2, 3]] * 3, index, [0, " read ", ("y", "kg")]))
    assert table.columns == ["0", "read", "y kg", "site", "year"]
    assert spelled(table, "site") == ["a", "a", "b"]
    assert table.numeric_columns(besides=["0"]) == ["read", "y kg"]


def test_large_columns_are_not_copied_and_later_edits_do_not_reach_them():
    frame = pd.DataFrame({"y": np.arange(4.0), "g": pd.Categorical(list("abab"))})
    before = frame.copy()
    table = read_table(frame)
    numbers, (codes, _) = table.numbers("y"), table.labels("g")
    copies_on_write = not pd.__version__.startswith("2.")
    assert np.shares_memory(numbers, frame["y"].to_numpy()) == copies_on_write
    assert np.shares_memory(codes, frame["g"].array.codes) == copies_on_write
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[0, "y"], frame.loc[0, "g"] = 9.0, "b"
    assert (numbers[0], codes[0]) == (0, 0)


COLUMNS = {"g": ["b", "a", None], "y": [1, None, 3], "when": DATES}
POLARS = pl.DataFrame(COLUMNS)


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        POLARS,
        POLARS.lazy(),
        POLARS.to_dicts(),
        POLARS.cast({"g": pl.Categorical, "y": pl.Float32}),
        POLARS.cast({"g": pl.Enum(["z", "a", "b"])}),
        pa.table(COLUMNS),
    ],
    ids=range(7),
)
def test_other_frames(data):
    table = pickle.loads(pickle.dumps(read_table(data)))
    assert table.labels("g")[1] == ("a", "b")
    assert spelled(table, "g") == COLUMNS["g"]
    np.testing.assert_array_equal(table.numbers("y"), [1, np.nan, 3])
    assert table.numbers("when")[0] == 2
    assert table.numeric_columns() == ["y"]


def dataset():
    values = np.arange(6.0).reshape(2, 3)
    return xr.Dataset(
        {
            "tas": (("model", "run"), values),
            "pr": (("run", "model"), -values.T),
            "grid": ("model", [1.5, 2.5]),
            "field": (("model", "run", "lat"), np.zeros((2, 3, 4))),
        },
        coords={"model": ["m", "n"]},
    )


def test_a_dataset_has_a_row_for_each_combination_of_the_dims_in_use():
    data = dataset()
    table = read_table(data).spanning(["tas", "pr", "model", "grid"])
    assert spelled(table, "model") == list("mmmnnn")
    assert spelled(table, "run") == list("012012")
    assert not table.is_numeric("run")
    assert table.numbers("tas").tolist() == (-table.numbers("pr")).tolist() == list(range(6))
    assert not np.shares_memory(table.numbers("tas"), data["tas"].values)
    assert table.row(4) == "row (model=n, run=1)"
    assert "`grid` lacks the dim `run`" in table.notes[0]
    with pytest.raises(MmanovaError, match="Select or average over `lat`"):
        table.numbers("field")


@pytest.mark.parametrize(
    "data", [None, 3, np.zeros((3, 2)), pd.Series([1.0]), {"a": [1], "b": [1, 2]}], ids=range(5)
)
def test_what_is_not_a_table(data):
    with pytest.raises(MmanovaError):
        read_table(data)


CELL = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=3),
    st.binary(max_size=2),
    st.decimals(),
    st.complex_numbers(),
    st.dates(),
    st.datetimes(),
    st.timedeltas(),
    st.lists(st.integers(), max_size=1),
    st.sampled_from([pd.NA, pd.NaT]),
)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(CELL, max_size=3), st.sampled_from(["is_numeric", "numbers", "labels"]))
def test_any_cells_give_a_result_or_an_error(cells, method):
    try:
        result = getattr(one(cells, object), method)("x")
    except MmanovaError:
        return
    assert method == "is_numeric" or len(result[0] if method == "labels" else result) == len(cells)


EXAMPLES = {
    "group": "/runs/first",
    "encoding": "cp1250",
    "separator": ";",
    "decimal": ",",
    "sheet": "Trial 2",
    "header_row": 3,
    "skip_rows": 31,
    "na": "-9.9e9",
    "label": "NA",
    "case": "merge",
    "duplicates": "last",
    "date_format": "%d/%m/%Y",
}


@pytest.mark.parametrize("option", [field.name for field in fields(ReadOptions)])
def test_a_flag_that_a_message_names_can_be_pasted(option):
    add_read_flags(parser := argparse.ArgumentParser())
    words = shlex.split(flag(option, EXAMPLES[option]).split("`")[1])
    assert read_options_from(parser.parse_args(words)) == ReadOptions(**{option: EXAMPLES[option]})


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"encoding": "hex"}, {"separator": ", "}, {"header_row": 0}, {"sheet": 1}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(MmanovaError):
        ReadOptions(**options)


def test_an_option_that_cannot_apply_is_not_ignored():
    with pytest.raises(MmanovaError, match="`skip_rows` can only apply"):
        read_table(COLUMNS, ReadOptions(skip_rows=2))


def test_a_frame_with_more_columns_than_rows_is_read_as_any_other():
    frame = pd.DataFrame({"n": [1, 2], "a": [0.5, -999], "b": [np.nan, 2.5], "c": [3.5, 4.5]})
    wide = read_table(frame.set_axis(["n", "a", "c", "c"], axis=1), ReadOptions(na="-999"))
    np.testing.assert_array_equal([wide.numbers("n"), wide.numbers("a")], [[1, 2], [0.5, np.nan]])
    with pytest.raises(MmanovaError, match="both called `c`"):
        wide.numbers("c")
    with pytest.raises(MmanovaError, match="`d`"):
        wide.numbers("d")
