import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.table import ReadOptions, read_table

CLEAN = (
    "site,plot,yield,height\n"
    "Zürich,007,1234.5,0.75\n"
    "Zürich,012,1334.25,-0.5\n"
    "Genève,007,934.125,1.25\n"
    "Genève,012,2234.5,\n"
)
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
EXPECTED = {
    "site": ["Zürich", "Zürich", "Genève", "Genève"],
    "plot": ["007", "012", "007", "012"],
    "yield": [1234.5, 1334.25, 934.125, 2234.5],
    "height": [0.75, -0.5, 1.25, None],
}
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=250)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(content), ReadOptions(**options))


def values(table, column):
    if table.is_numeric(column):
        return [None if np.isnan(value) else value for value in table.numbers(column)]
    codes, labels = table.labels(column)
    return [labels[code] if code >= 0 else None for code in codes]


def contents(table):
    return {column: values(table, column) for column in EXPECTED}


def each_line(change):
    return "\n".join(change(line) for line in CLEAN.splitlines())


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


def workbook(*sheets, merge=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {index}")
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


CELLS = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
QUIET = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "combining accents": CLEAN.replace("ü", "u\u0308", 1),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "decimal commas": CONTINENTAL,
    "thousands spaces": CONTINENTAL.replace("1234", "1\u202f234"),
    "thousands points": CONTINENTAL.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typeset minus": CLEAN.replace("-", "−"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "declared separator": "sep=;\n" + CONTINENTAL,
    "code fence": f"```csv\n{CLEAN}```\n",
    "padded": each_line(lambda line: f" {line.replace(',', ' , ')}\u00a0"),
    "quoted after spaces": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "empty rows": f"\n{HEADER}\n\n{ROWS[0]}\n,,,\n  \n" + "\n".join(ROWS[1:]) + "\n,,,\n\n",
    "empty columns": each_line(lambda line: f",{line.replace(',', ',,', 1)},,"),
    "write.csv": "\n".join([f'"",{HEADER}', *(f'"{i}",{row}' for i, row in enumerate(ROWS))]),
    "an unused mess": "\n".join([f"{HEADER},x,x", *(f'{row},"1,234",?' for row in ROWS)]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "excel": workbook(CELLS),
    "excel, offset": workbook([[], *([None, *row] for row in CELLS)]),
    "excel, merged labels": workbook(CELLS, merge="A2:A3"),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n")
        for word in ("NA", "n/a", "NaN", "null", ".", "-", "#N/A", "?")
    },
}


@pytest.mark.parametrize("kind", QUIET)
def test_a_file_as_it_was_saved_reads_like_a_clean_one(kind):
    table, clean = read(QUIET[kind]), read(CLEAN)
    assert contents(table) == contents(clean) == EXPECTED
    assert len(table.notes) == len(clean.notes)
    assert table.numeric_columns(besides=["x"]) == ["yield", "height"]


NOTED = {
    "code page": (CLEAN.encode("cp1252"), "`Zürich` in row 2"),
    "title": (f"Wheat trial\n\n{CLEAN}", "Row 3 of the file was taken as the header"),
    "padded title": (f"Wheat trial, 2024,,\n,,,\n{CLEAN}", "--header-row"),
    "title, semicolons": (f"Weizen, 2024\n{CONTINENTAL}", "Row 2"),
    "title with commas": (f"Wheat, barley, oats, rye\n{CLEAN}", "Row 2"),
    "title with more commas": (f"Wheat, barley, oats, rye, spelt\n{CLEAN}", "Row 2"),
    "comments": (f"# a,b,c,d\n# simulated\n{CLEAN}", "Row 3"),
    "mean and spread": (f"{CLEAN}Mean,,1434.3,0.5\nSD,,560,0.9\n", "From row 6"),
    "export details": (f"Exported,2024-01-31\nRows,4\n\n{CLEAN}", "Row 4"),
    "groups of names": (f"Design,,Harvest,\n{CLEAN}", "Row 2"),
    "units": (f"{HEADER}\n,,kg/ha,m\n{BODY}", "taken as units"),
    "totals": (f"{CLEAN}Total,,5737.375,1.5\n", "--label Total"),
    "footnote": (f"{CLEAN}\nSource: our own plots\n", "From row 7"),
    "short row": (CLEAN.replace(",\n", "\n"), "--skip-rows 5"),
    "spreadsheet error": (CLEAN.replace(",\n", ",#DIV/0!\n"), "`height` has `#DIV/0!` in row 5"),
    "write.table": (
        "\n".join([HEADER, *(f"r{i},{row}" for i, row in enumerate(ROWS))]),
        "row names",
    ),
    "excel, title": (workbook([["Wheat trial"], [], *CELLS]), "Row 3"),
    "excel, sheets": (workbook([["Read me"]] * 4, CELLS, []), "`sheet 1` was read"),
}


@pytest.mark.parametrize("kind", NOTED)
def test_what_was_assumed_is_noted(kind):
    content, note = NOTED[kind]
    table = read(content)
    assert contents(table) == EXPECTED
    assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace("934.125", "lost"), "`yield` has `lost` in row 4.*--na lost", None),
        (CLEAN.replace("934.125", '"934,12"'), "`yield` has `934,12` in row 4.*--decimal", None),
        (CLEAN.replace("934.125", "934,125"), "Row 4 .* more fields", None),
        (CLEAN.replace("-0.5", '"-0.5'), "quote in row 3", None),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "Row 2 .*--encoding", None),
        (CLEAN + "a,b,c,d\n", "in row 6", {"skip_rows": 6}),
        (
            "\n".join([f"{HEADER},yield", *(f"{row},1" for row in ROWS)]),
            "Columns 3 and 5 are both called `yield`.*--duplicates first",
            {"duplicates": "first"},
        ),
        (workbook([["x", "y"], [1, 2], [3, 4]], CELLS), "no column `site`", {"sheet": "sheet 1"}),
        ("", "empty", None),
        (HEADER, "no data below", None),
        (bytes(range(256)), "not a table", None),
        (gzip.compress(CLEAN.encode())[:-9], "cut off", None),
        (workbook(CELLS)[:-200], "cut off", None),
        (pd.DataFrame(EXPECTED).to_parquet()[:-20], "cut off", None),
    ],
    ids=range(14),
)
def test_errors_name_the_place_and_the_flag_that_works(content, message, options):
    with pytest.raises(MmanovaError, match=message):
        contents(read(content))
    if options:
        assert contents(read(content, **options)) == EXPECTED


@pytest.mark.parametrize("kind", ["parquet", "scipy", "h5netcdf"])
def test_typed_formats_are_known_by_their_content(tmp_path, kind):
    frame, path = pd.DataFrame(EXPECTED), tmp_path / "données (copy 2).dat"
    if kind == "parquet":
        frame.to_parquet(path)
    else:
        frame.astype({"site": object, "plot": object}).to_xarray().to_netcdf(path, engine=kind)
    assert contents(read_table(path)) == contents(read_table(str(path))) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Владивосток"]),
        ("cp932", ["北海道", "ひろしま", "コシヒカリ"]),
        ("cp1252", ["créée", "Ação", "Pää"]),
    ],
)
def test_other_code_pages(encoding, names):
    content = "\n".join(["site,y", *(f"{name},1" for name in names)]).encode(encoding)
    assert (
        values(read(content), "site") == values(read(content, encoding=encoding), "site") == names
    )


def column(*cells, separator=",", beside="a", **options):
    rows = (f'"{cell}"{separator}"{beside}"' for cell in cells)
    return read("\n".join([f"x{separator}other", *rows]), **options)


@pytest.mark.parametrize(
    ("cells", "file", "expected", "noted"),
    [
        (["1.234", "2.345"], {}, [1.234, 2.345], False),
        (["1,234", "2,5"], {}, [1.234, 2.5], False),
        (["1,234", "0,345"], {}, [1.234, 0.345], False),
        (["1,234", "2.5"], {}, [1234, 2.5], True),
        (["1,234", "987"], {"beside": "0.5"}, [1234, 987], True),
        (["1,234", "987"], {"separator": ";"}, [1.234, 987], True),
        (["1.234", "987"], {"separator": ";"}, [1.234, 987], True),
        (["1,234", "987"], {"separator": ";", "beside": "0,5"}, [1.234, 987], False),
        (["1,234", "987"], {"decimal": "."}, [1234, 987], False),
        (["1.234", "987"], {"decimal": ","}, [1234, 987], False),
        (["1,234", "987"], {}, None, False),
        (["1.234", "987"], {"separator": ";", "beside": "0,5"}, [1234, 987], True),
        (["1,234", "1.234"], {}, None, False),
    ],
)
def test_a_mark_before_three_digits(cells, file, expected, noted):
    table = column(*cells, **file)
    if expected is None:
        with pytest.raises(MmanovaError, match=r"`x` has `1.234` in row \d .*--decimal"):
            table.numbers("x")
    else:
        assert values(table, "x") == expected
        assert ["--decimal" in note for note in table.notes] == [True] * noted


@pytest.mark.parametrize(
    ("cells", "options", "expected", "note"),
    [
        (["EU", "NA", "AS"], {}, ["EU", "NA", "AS"], "`NA` in row 3.*--na NA"),
        (["EU", "NA", "AS"], {"na": "NA"}, ["EU", None, "AS"], None),
        (["M", "NA", "F"], {}, ["M", None, "F"], "`NA` in row 3.*--label NA"),
        (["M", "NA", "F"], {"label": "NA"}, ["M", "NA", "F"], None),
        (["Ca", "Na"], {}, ["Ca", "Na"], "as a label"),
        (["None", "Low"], {}, ["None", "Low"], "as a label"),
        (["Oat", "oat", "Oat"], {}, ["Oat", "oat", "Oat"], "`oat` in row 3.*--case merge"),
        (["Oat", "oat"], {"case": "merge"}, ["Oat", "Oat"], None),
        (["Oat", "oat"], {"case": "keep"}, ["Oat", "oat"], None),
        (["TRUE", "false", "True"], {}, ["True", "False", "True"], None),
        (["1", "1.0", "0,5"], {}, ["1", "1", "0.5"], None),
        (["1.1", "1.10", "007"], {}, ["1.1", "1.10", "007"], "equal as numbers"),
        (["1E5", "1E6"], {}, ["1E5", "1E6"], None),
        (["a", "Subtotal", "b"], {}, ["a", "Subtotal", "b"], "--na Subtotal"),
        (["31/01/2024", "01/02/2024"], {}, ["2024-01-31", "2024-02-01"], None),
        (["01/02/2024", "01/03/2024"], {}, ["01/02/2024", "01/03/2024"], None),
    ],
)
def test_labels(cells, options, expected, note):
    table = column(*cells, **options)
    codes, labels = table.labels("x")
    assert [labels[code] if code >= 0 else None for code in codes] == expected
    assert len(table.notes) == (note is not None)
    assert note is None or pd.Series(table.notes).str.contains(note).all()


@pytest.mark.parametrize("cells", [["<0.1", "<0.1", "4.5"], ["1.5%", "2%"]])
def test_measurements_that_become_labels_are_noted(cells):
    table = column(*cells)
    assert values(table, "x") == cells
    assert f"`{cells[0]}` in row 2" in table.notes[0]


def test_decimal_commas_that_spill_into_an_unnamed_column_are_noted():
    assert "decimal comma" in read("g,y,\na,7,298\nb,3,846").notes[0]


def test_labels_sort_naturally():
    assert column("p10", "p2", "10", "-1", "9", "Q").labels("x")[1] == (
        ("-1", "9", "10", "p2", "p10", "Q")
    )


def test_a_number_that_stands_for_missing():
    table = column("1.5", "-999.0", "2.5")
    assert values(table, "x") == [1.5, -999, 2.5]
    assert "--na=-999" in table.notes[0]
    assert values(column("1.5", "-999.0", "2.5", na=-999), "x") == [1.5, None, 2.5]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_are_days_since_1970(form):
    dates = [date(2024, 1, 31), date(2024, 2, 1)]
    table = column(*(each.strftime(form) for each in dates), "NA")
    assert values(table, "x") == [19753, 19754, None]
    assert "days since 1970" in table.notes[0]
    assert table.numeric_columns() == []
    assert values(read(workbook([["x"], *zip(dates)])), "x") == [19753, 19754]


def test_doubtful_dates():
    with pytest.raises(MmanovaError, match=r"`01/02/1970` in row 2.*--date-format"):
        values(column("01/02/1970", "01/03/1970"), "x")
    assert values(column("01/02/1970", "01/03/1970", date_format="%m/%d/%Y"), "x") == [1, 2]
    with pytest.raises(MmanovaError, match="`1970-02-30` in row 4"):
        values(column("1970-01-01", "1970-01-02", "1970-02-30"), "x")


def test_names_may_be_numbers_or_repeat():
    assert read("Yields\nsite,2010,2020\na,1,2\nb,3,4").columns == ["site", "2010", "2020"]
    assert read("y,y\n1,2\n3,4", duplicates="number").numbers("y.2").tolist() == [2, 4]
    assert read("y,y\n1,1\n3,3").numbers("y").tolist() == [1, 3]


@pytest.mark.parametrize("first", ["a,oops", "a,NA", "a,", ",1", "NA,NA"])
def test_an_odd_first_row_is_still_data(first):
    table = read(f"g,y\n{first}\na,2\nb,3\nb,4")
    assert (table.columns, len(table)) == (["g", "y"], 4)


def test_rows_are_counted_as_in_the_file():
    table = read('g,y\n\n"two\nlines",1\nb,2\nb,oops\nb,4')
    with pytest.raises(MmanovaError, match="row 6 of the file"):
        table.numbers("y")


@pytest.mark.parametrize("path", ["absent.csv", ".", "nul\0.csv"])
def test_a_path_that_is_no_file(path):
    with pytest.raises(MmanovaError, match="Cannot read"):
        read_table(path)


def use_every_column(content):
    try:
        table = read(content)
    except MmanovaError:
        return
    for name in table.columns:
        for method in (table.is_numeric, table.numbers, table.labels):
            try:
                result = method(name)
            except MmanovaError:
                continue
            if method == table.numbers:
                assert result.shape == (len(table),)
            elif method == table.labels:
                codes, labels = result
                assert len(codes) == len(table)
                assert set(codes) - {-1} == set(range(len(set(labels))))


PIECES = st.sampled_from(
    [*',,,;;\t\n\n\n"\r .-0127ae\0é', "NA", "1,234", "1.5", "Total", "2024-01-31", "1/2/24", "sep="]
)


@SEEDED
@given(st.lists(PIECES, max_size=40).map("".join) | st.binary(max_size=60))
def test_any_bytes_give_a_table_or_an_error(content):
    use_every_column(content)


SAMPLES = [each.encode() if isinstance(each, str) else each for each in QUIET.values()]


@SEEDED
@given(st.sampled_from(SAMPLES), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3))
def test_a_damaged_file_gives_a_table_or_an_error(content, place, lost, inserted):
    at = int(place * len(content))
    use_every_column(content[:at] + inserted + content[at + lost :])


@settings(SEEDED, max_examples=100)
@given(
    st.lists(
        st.tuples(st.sampled_from(["a", "b c", "d,e", "f;g", 'h"i']), st.floats(allow_nan=False)),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_comes_back_exactly(rows, marks, encoding):
    frame = pd.DataFrame(rows, columns=["g", "y"])
    table = read(frame.to_csv(sep=marks[0], decimal=marks[1]).encode(encoding))
    assert list(zip(values(table, "g"), values(table, "y"), strict=True)) == rows
