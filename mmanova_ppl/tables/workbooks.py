"""A sheet of an Excel or OpenDocument workbook, as a grid of cells."""

import io
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.limits import memory_limit
from mmanova_ppl.tables.grid import Grid, grid_of_rows
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.sheet_xml import SheetDetails, column_letters, details_of
from mmanova_ppl.tables.spelling import decimal_mark, read_number, text_of, tidy
from mmanova_ppl.tables.unpacking import ZIP, unpacking

# calamine holds every cell up to the last one in use, empty or not.
_MOST_CELLS = 100_000_000
_BYTES_FOR_A_CELL = 40
_SAMPLE_ROWS = 1000
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def read_sheet(content: bytes, options: ReadOptions, notes: list[str]) -> Grid:
    book = _Workbook(content)
    if options.sheet is not None:
        if options.sheet not in book.names:
            raise unknown("sheet", options.sheet, book.names)
        return book.grid(options.sheet, options)
    offered = book.visible or book.names
    # A cover sheet is usually one column of remarks.
    grids = ((name, book.grid(name, options)) for name in offered)
    tables = (each for each in grids if len(each[1]) > 2 and each[1].cells.num_columns > 1)
    name, grid = next(tables, None) or (offered[0], book.grid(offered[0], options))
    if others := [other for other in book.names if other != name]:
        remark = " Hidden sheets are read only by name." if offered != book.names else ""
        notes.append(
            f"The sheet `{name}` was read, and not {listing(others)}.{remark} To choose, give "
            f"{flag('sheet', others[0])}."
        )
    return grid


class _Workbook:
    def __init__(self, content: bytes) -> None:
        self._archive = None
        if content.startswith(ZIP):
            content = _repacked(content)
            self._archive = zipfile.ZipFile(io.BytesIO(content))
        elif "EncryptedPackage".encode("utf-16-le") in content:
            raise MmanovaError("The workbook has a password. Save a copy without one.")
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [
            each for each in self._book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet
        ]
        self.names = [each.name for each in sheets]
        self.visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]

    def grid(self, name: str, options: ReadOptions) -> Grid:
        details = SheetDetails() if self._archive is None else details_of(self._archive, name)
        _check_extent(name, *details.corner)
        sheet = self._book.get_sheet_by_name(name)
        if sheet.end is not None:
            _check_extent(name, sheet.end[1], sheet.end[0] + 1)
        cells = enumerate(sheet.to_python(skip_empty_area=False), start=1)
        filled = {number: row for number, row in cells if row.count("") < len(row)}
        decimal = options.decimal or _mark_of_text(filled.values())
        rows = [[_text(value, decimal) for value in row] for row in filled.values()]
        merges = [
            (left, top + 1, bottom + 1)
            for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()
            if bottom > top
        ]
        grid = grid_of_rows(rows, list(filled), None)
        return replace(
            grid, merges=merges or details.merges, unsaved=details.unsaved, decimal=decimal
        )


def _repacked(content: bytes) -> bytes:
    """The same parts in a plain archive. calamine refuses quirks that Excel and Python accept."""
    buffer = io.BytesIO()
    with unpacking(), zipfile.ZipFile(io.BytesIO(content)) as old:
        names = list(dict.fromkeys(old.namelist()))
        kind = old.read("mimetype") if "mimetype" in names else b"spreadsheet"
        if b"spreadsheet" not in kind or not _WORKBOOK_PARTS & {name.lower() for name in names}:
            raise MmanovaError("The file is a document, not a workbook. Export its table as CSV.")
        with zipfile.ZipFile(buffer, "w") as new:
            for name in names:
                new.writestr(name, old.read(name))
    return buffer.getvalue()


def _check_extent(sheet: str, column: int, row: int) -> None:
    most = min(_MOST_CELLS, int(memory_limit() / _BYTES_FOR_A_CELL))
    if (column + 1) * row > most:
        raise MmanovaError(
            f"The sheet `{sheet}` has values as far as column {column_letters(column)} and row "
            f"{row}, which spans over {most:,} cells. Delete any stray cell there (Ctrl+End goes "
            "to it), or export the table as CSV."
        )


def _mark_of_text(rows: Iterable[Sequence[object]]) -> str:
    """A comma if numbers that are stored as text need one, and it settles some such as `3.750`."""
    sample = (cell for row in islice(rows, _SAMPLE_ROWS) for cell in row[:1000])
    texts = {tidy(cell) for cell in sample if isinstance(cell, str)}
    is_open = any(
        None not in (both := {read_number(text, "."), read_number(text, ",")}) and len(both) == 2
        for text in texts
    )
    return "," if is_open and decimal_mark(texts) == "," else "."


def _text(value: object, decimal: str) -> str:
    return text_of(value).replace(".", decimal) if isinstance(value, float) else text_of(value)
