"""Identifiers with more digits than a float holds."""

import io
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from mmanova_ppl.support.notes import Severity, severity_of
from mmanova_ppl.tables.table import read_table

TAGS = [None, *range(123456789012345601, 123456789012345606)]
DECIMALS = [tag and Decimal(tag) for tag in TAGS]


def parquet(values, kind):
    pyarrow.parquet.write_table(pa.table({"k": pa.array(values, kind)}), buffer := io.BytesIO())
    return io.BytesIO(buffer.getvalue())


@pytest.mark.parametrize(
    "data",
    [
        parquet(TAGS, pa.int64()),
        parquet(TAGS, pa.uint64()),
        parquet(DECIMALS, pa.decimal128(18, 0)),
        {"k": TAGS},
        [{"k": tag} for tag in TAGS],
        pd.DataFrame({"k": DECIMALS}),
    ],
    ids=["int64", "uint64", "decimal", "columns", "records", "frame"],
)
def test_a_gap_does_not_merge_them(data):
    table = read_table(data)
    codes, labels = table.labels("k")
    assert (list(codes), labels) == ([-1, 0, 1, 2, 3, 4], tuple(map(str, TAGS[1:])))
    assert table.notes == []


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"k": TAGS}),
        pd.DataFrame({"k": [20240001, 20240002]}, dtype="float32"),
        io.StringIO("k,y\n1.23457E+17,1\n1.23458E+17,2\n"),
    ],
    ids=["float64", "float32", "spreadsheet"],
)
def test_digits_that_were_lost_before_get_a_warning(data):
    table = read_table(data)
    table.labels("k")
    [note] = table.notes
    assert "lost its last digits" in note
    assert severity_of(note) is Severity.SERIOUS
