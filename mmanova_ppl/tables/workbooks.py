"""A sheet of an Excel or OpenDocument workbook, as a grid of cells."""

import io

from python_calamine import CalamineSheet, CalamineWorkbook

from mmanova_ppl.support.errors import listing, unknown
from mmanova_ppl.tables.grid import Grid, grid_of_rows
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.spelling import text_of


def read_sheet(content: bytes, options: ReadOptions, notes: list[str]) -> Grid:
    sheet = _choose(CalamineWorkbook.from_filelike(io.BytesIO(content)), options.sheet, notes)
    rows = [
        [_text(value, options.decimal or ".") for value in row]
        for row in sheet.to_python(skip_empty_area=False)
    ]
    # A label in cells merged down a column belongs to each of those rows.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left == right < len(row):
                row[left] = rows[top][left]
    return grid_of_rows(rows, range(1, len(rows) + 1), None)


def _choose(workbook: CalamineWorkbook, name: str | None, notes: list[str]) -> CalamineSheet:
    names = workbook.sheet_names
    if name is not None:
        if name not in names:
            raise unknown("sheet", name, names)
        return workbook.get_sheet_by_name(name)
    # A cover sheet is usually one column of remarks.
    sheets = map(workbook.get_sheet_by_name, names)
    tables = (sheet for sheet in sheets if sheet.height > 2 and sheet.width > 1)
    sheet = next(tables, None) or workbook.get_sheet_by_name(names[0])
    if others := [other for other in names if other != sheet.name]:
        notes.append(
            f"The sheet `{sheet.name}` was read, and not {listing(others)}. To choose, give "
            f"{flag('sheet', others[0])}."
        )
    return sheet


def _text(value: object, decimal: str) -> str:
    return text_of(value).replace(".", decimal) if isinstance(value, float) else text_of(value)
