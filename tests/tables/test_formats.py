"""Files from other statistical software, and files that are too large."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pyreadstat
import pytest

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.table import read_table

FRAME = pd.DataFrame({"site": ["a", "a", "b"], "sex": [1, 2, 1], "y": [0.0, 2.5, 99.0]})
LABELS = {"sex": {1: "male", 2: "female"}, "y": {99: "refused"}}


def labels(table, column):
    codes, names = table.labels(column)
    return [names[code] for code in codes]


@pytest.mark.parametrize("separator", [" ", "\t", ";"])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("decimal", [".", ","])
def test_write_table_of_r(separator, quote, decimal):
    rows = ["'x'|'y'|'g'", "'1'|5.1|3.5|'a'", "'2'|4.9|3.25|'b'", "'3'|4.5|0.2|'b'"]
    marks = str.maketrans({"|": separator, "'": quote, ".": decimal})
    table = read_table(io.StringIO("\n".join(rows).translate(marks)))
    assert table.numbers("y").tolist() == [3.5, 3.25, 0.2]
    assert labels(table, "g") == ["a", "b", "b"]


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize(
    ("written", "meant"),
    [(r"6\" pot", '6" pot'), (r"pot 6\"", 'pot 6"'), (r"\"A\"", '"A"'), ("C:\\a\\", "C:\\a\\")],
)
def test_a_backslash_before_a_quote(separator, written, meant):
    text = f'"g"|"h"|"y"\n"{written}"|"u"|1.5\n"b"|"v"|2.5\n'.replace("|", separator)
    table = read_table(io.StringIO(text))
    assert (labels(table, "g"), table.numbers("y").tolist()) == ([meant, "b"], [1.5, 2.5])


WRITERS = {
    "stata 114": lambda path: FRAME.to_stata(path, value_labels=LABELS, version=114),
    "stata 118": lambda path: FRAME.to_stata(path, value_labels=LABELS, version=118),
    "spss": lambda path: pyreadstat.write_sav(FRAME, path, variable_value_labels=LABELS),
    "sas": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "feather": FRAME.to_feather,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_other_programs_files_are_known_by_their_content(tmp_path, kind):
    WRITERS[kind](str(path := tmp_path / "table"))
    table = read_table(path)
    assert (labels(table, "site"), table.numbers("y").tolist()) == (["a", "a", "b"], [0, 2.5, 99])
    if kind.startswith(("stata", "spss")):
        assert labels(table, "sex") == ["male", "female", "male"]
        assert "`refused` for 99" in table.notes[0]


def test_a_format_that_cannot_be_read_is_named_with_the_way_out(tmp_path, monkeypatch):
    WRITERS["spss"](str(tmp_path / "table"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MmanovaError, match=r"SPSS.*pip install pyreadstat"):
        read_table(tmp_path / "table")
    with pytest.raises(MmanovaError, match=r"R data file.*write\.csv"):
        read_table(io.BytesIO(gzip.compress(b"X\n\0\0\0\x03\0\x04")))


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setenv("MMANOVA_MEMORY_GB", "0.001")
    (tmp_path / "large").write_bytes(pack(b"g,y\n" + b"a,1\n" * 100_000))
    with pytest.raises(MmanovaError, match=r"over 0\.00025 GB when unpacked"):
        read_table(tmp_path / "large")
