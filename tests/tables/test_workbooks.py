"""Workbooks as people keep them, each written in all three formats by that format's library."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, style, table, text

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.table import ReadOptions, read_table

NAMES = ["site", "year", "mass", "height"]
ROWS = [
    [site, year, 10.5 + row, 0.25 * row]
    for row, (site, year) in enumerate((s, y) for s in ("Ames", "Bath") for y in (1, 1, 2, 2))
]
_ = None


def xlsx(sheets, merges):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    for top, bottom, left, right in merges:
        sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.active = len(sheets) - 1
    return book.save


def xls(sheets, merges):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        sheet.visibility = int(name == "hidden")
        for (row, column), cell in _cells(rows):
            sheet.write(row, column, cell)
    for merge in merges:
        sheet.merge(*merge)
    return book.save


def ods(sheets, merges):
    book = opendocument.OpenDocumentSpreadsheet()
    hidden = style.Style(name="hidden", family="table")
    hidden.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(hidden)
    spans = {(top, left): (low - top + 1, right - left + 1) for top, low, left, right in merges}
    for name, rows in sheets.items():
        sheet = table.Table(name=name, **({"stylename": hidden} if name == "hidden" else {}))
        book.spreadsheet.addElement(sheet)
        for number, row in enumerate(rows):
            sheet.addElement(line := table.TableRow())
            for column, value in enumerate(row or [_]):
                line.addElement(_ods_cell(value, spans.get((number, column), (1, 1))))
    return book.write


def _ods_cell(value, span):
    if value is None:
        return table.CoveredTableCell()
    kind = (
        {"valuetype": "string"}
        if isinstance(value, str)
        else {"valuetype": "float", "value": value}
    )
    cell = table.TableCell(numberrowsspanned=span[0], numbercolumnsspanned=span[1], **kind)
    cell.addElement(text.P(text=str(value)))
    return cell


def _cells(rows):
    places = (((r, c), cell) for r, row in enumerate(rows) for c, cell in enumerate(row))
    return [(place, cell) for place, cell in places if cell is not None]


def saved(write, rows, merges=(), **before):
    """`merges` are (top, bottom, left, right), from 0. The cells that they cover are blanked."""
    rows = [list(row) for row in rows]
    for top, bottom, left, right in merges:
        for row, column in np.ndindex(bottom - top + 1, right - left + 1):
            if row or column:
                rows[top + row][left + column] = None
    write(before | {"trial": rows}, merges)(buffer := io.BytesIO())
    return buffer.getvalue()


def read(content, **options):
    return read_table(io.BytesIO(content), ReadOptions(**options))


def rows_of(found, names=NAMES):
    codes, labels = found.labels(names[0])
    columns = [np.array(labels)[codes], *map(found.numbers, names[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


DOWN = [(0, 1, 0, 0), (0, 1, 1, 1)]
KINDS = {
    "plain": ([NAMES, *ROWS], [], None),
    "merged labels": ([NAMES, *ROWS], [(1, 4, 0, 0), (5, 8, 0, 0), (7, 8, 1, 1)], None),
    "units under merged names": ([NAMES, [_, _, "g", "cm"], *ROWS], DOWN, "units"),
    "names under a group": (
        [["site", "year", "harvest", _], [_, _, "mass", "height"], *ROWS],
        [*DOWN, (0, 0, 2, 3)],
        "Rows 1 to 2",
    ),
    "group, names and units": (
        [["site", "year", "harvest", _], [_, _, "mass", "height"], [_, _, "g", "cm"], *ROWS],
        [(0, 2, 0, 0), (0, 2, 1, 1), (0, 0, 2, 3)],
        "Rows 1 to 2",
    ),
    "as pandas writes levels": (
        [[_, _, "harvest", _], [_, _, "mass", "height"], ["site", "year"], *ROWS],
        [(0, 0, 2, 3)],
        "Rows 2 to 3",
    ),
    "summary rows": (
        [NAMES, *ROWS, ["Mean", _, 1, 2], ["St. dev.", _, 1, 2], ["LSD (5%)", _, 1, 2]],
        [],
        "From row 10",
    ),
    "spread first": ([NAMES, *ROWS, [], ["SD", _, 1, 2], ["CV %", _, 1, 2]], [], "From row 11"),
    "summary and remarks": (
        [NAMES, *ROWS, [_, "Overall mean:", 1, 2], [], ["Weighed by", "Ann"]],
        [],
        "From row 10",
    ),
    "scattered remarks": (
        [NAMES, *ROWS, ["Some"], [_, "like to write"], [_, _, "at the", "bottom"]],
        [],
        "From row 10",
    ),
}
each_format = pytest.mark.parametrize("write", [xlsx, xls, ods])


@each_format
@pytest.mark.parametrize("kind", KINDS)
def test_a_workbook_gives_its_table(write, kind):
    rows, merges, note = KINDS[kind]
    found = read(saved(write, rows, merges))
    assert (found.columns, rows_of(found)) == (NAMES, ROWS)
    assert note in " ".join(found.notes) if note else not found.notes


@each_format
@pytest.mark.parametrize("below", [["dry", "wet", "dry", "wet"], [2019, 2020, 2019, 2020]])
def test_groups_tell_repeated_names_apart(write, below):
    header = [["site", "mass", _, "height", _], [_, *below]]
    body = [[*row, 7.5] for row in ROWS]
    found = read(saved(write, [*header, *body], [DOWN[0], (0, 0, 1, 2), (0, 0, 3, 4)]))
    names = ["site", *(f"{group} {name}" for group in ("mass", "height") for name in below[:2])]
    assert (found.columns, rows_of(found, names)) == (names, body)


@each_format
def test_a_merged_response_counts_once_and_a_merged_covariate_in_each_row(write):
    found = read(saved(write, [NAMES, *ROWS], [(1, 2, 2, 2)]))
    assert found.numbers("mass")[:3].tolist() == [10.5, 10.5, 12.5]
    assert not found.notes
    np.testing.assert_array_equal(found.measurements("mass")[:3], [10.5, np.nan, 12.5])
    assert "`mass` is merged with the cell above in 1 row, first row 3" in found.notes[0]


@each_format
def test_a_hidden_sheet_is_read_only_by_name(write):
    content = saved(write, [NAMES, *ROWS], hidden=[NAMES, *ROWS[:3]])
    assert rows_of(read(content)) == ROWS
    assert rows_of(read(content, sheet="hidden")) == ROWS[:3]


@pytest.mark.parametrize("last", [["SD", 2, 1.5, 2.5], ["Cork", _, _, _], ["Ames", 2, "lost", _]])
def test_a_last_row_that_may_be_data_stays(last):
    assert len(read(saved(xlsx, [NAMES, *ROWS, last]))) == len(ROWS) + 1


def test_several_header_rows_in_text():
    frame = pd.DataFrame(ROWS, columns=NAMES).set_index(["site", "year"])
    frame.columns = pd.MultiIndex.from_product([["harvest"], frame.columns])
    assert rows_of(read(frame.to_csv().encode())) == ROWS


def test_formulas_without_saved_values_are_named():
    rows = [[*NAMES, "ratio"], *([*row, "=C2/D2"] for row in ROWS), ["Total", _, "=SUM(C2:C9)"]]
    found = read(saved(xlsx, rows))
    assert rows_of(found) == ROWS
    with pytest.raises(MmanovaError, match=r"`ratio` has formulas with no saved values.* row 2"):
        found.numbers("ratio")


def test_a_stray_cell_in_the_far_corner_is_named():
    book = openpyxl.load_workbook(io.BytesIO(saved(xlsx, [NAMES, *ROWS])))
    book.active["XFD1048576"] = "x"
    book.save(buffer := io.BytesIO())
    with pytest.raises(MmanovaError, match="column XFD and row 1048576"):
        read(buffer.getvalue())


def test_an_archive_whose_headers_disagree_on_the_time_is_not_damaged():
    content = bytearray(saved(xlsx, [NAMES, *ROWS]))
    for member in zipfile.ZipFile(io.BytesIO(content)).infolist():
        content[member.header_offset + 10] ^= 1
    assert rows_of(read(bytes(content))) == ROWS


def test_other_office_files_are_named_for_what_they_are():
    opendocument.OpenDocumentText().write(buffer := io.BytesIO())
    with pytest.raises(MmanovaError, match="a document, not a workbook"):
        read(buffer.getvalue())
    with pytest.raises(MmanovaError, match="password"):
        read(b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"))


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_numbers_stored_as_text_settle_their_mark_as_in_a_text_file(write):
    rows = [["length", "mass", "ratio"], ["39,1", "3.750", 1.125], [36.5, "4.050", 2.375]]
    as_text = b"length;mass;ratio\n39,1;3.750;1,125\n36,5;4.050;2,375\n"
    for found in (read(saved(write, rows)), read(as_text)):
        columns = [list(found.numbers(name)) for name in rows[0]]
        assert columns == [[39.1, 36.5], [3750, 4050], [1.125, 2.375]]
        assert any("read as 3750" in note for note in found.notes)
    rows[1][0] = "39.1"
    assert list(read(saved(write, rows)).numbers("mass")) == [3.75, 4.05]
