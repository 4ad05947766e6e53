"""Finds the table in a grid: its header, and the rows that are data."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmanova_ppl.support.arrays import Booleans
from mmanova_ppl.support.errors import MmanovaError, counted
from mmanova_ppl.tables.grid import Grid
from mmanova_ppl.tables.header import Head
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import is_number, is_word, read_number, shown

TOTALS = re.compile(
    r"(grand |sub-?)?(total[se]?|totaal|sum|summe|somme|gesamt|mean|average|合計|合计|итого):?",
    re.IGNORECASE,
)
_BELOW_TOTALS = re.compile(r"s\.?[de]\.?m?|std|stdev|cv|median|min|max|count|n", re.IGNORECASE)
_UNIT = re.compile(r"|-|\(.*\)|\[.*\]")


class FileSource(Source):
    """The table that a grid holds."""

    def __init__(self, grid: Grid, options: ReadOptions, notes: list[str]) -> None:
        self.notes: list[str] = notes
        grid = _wanted_rows(grid, options)
        head = Head(grid)
        if at := 0 if options.header_row else head.find_header():
            self.notes.append(
                f"Row {grid.numbers[at]} of the file was taken as the header, and what is above "
                f"it was left out. To choose another, give {flag('header_row', 1)} or its number."
            )
        body = grid.select(np.arange(at + 1, len(grid)))
        header = self._aligned(grid.select(np.array([at])), body)
        named = [column for name, column in zip(header, body.cells.columns, strict=True) if name]
        body = body.select(np.flatnonzero(_filled(named)))
        body = self._without_footer(self._without_units(body, head.numeric), options)
        if not len(body):
            raise MmanovaError(
                f"The file has no data below its header, row {grid.numbers[at]}. Export the "
                f"table again, or name the header's row, as in {flag('header_row', 1)}."
            )
        self._note_short_rows(body, max(index for index, name in enumerate(header) if name) + 1)
        kept = [i for i, name in enumerate(header) if name or _filled([body.cells[i]]).any()]
        self._note_split_decimals(body, [index for index in kept[1:] if not header[index]])
        self._cells, self._numbers = body.cells.select(kept), body.numbers
        self.names = [header[index] for index in kept]
        self.length = len(body)
        self.decimal = "." if grid.separator is None else _decimal_mark(head.rows[at + 1 :])
        self.semicolons = grid.separator == ";"

    def column(self, index: int) -> pa.ChunkedArray:
        return self._cells.column(index)

    def row(self, position: int) -> str:
        return f"row {self._numbers[position]} of the file"

    def _aligned(self, header: Grid, body: Grid) -> list[str]:
        """The header's names, moved right if R wrote none for its row names."""
        names = header.rows(0, 1)[0]
        if not any(names):
            raise MmanovaError(f"Row {header.numbers[0]} names no column. Check `--header-row`.")
        if header.separator is None or header.widths is None:
            return names
        width = int(header.widths[0])
        too_long = np.flatnonzero(_filled(body.cells.columns[width:]))
        if not too_long.size:
            return names
        if _starts_with_row_names(body, width):
            self.notes.append(
                "The header is one name short, so the file's first column was taken as row "
                "names, as R writes them. If it is not, add the missing name."
            )
            return ["", *names[:-1]]
        row = int(body.numbers[too_long[0]])
        raise MmanovaError(
            f"Row {row} of the file has more fields than the header's {width}. Put quotes around "
            f"a cell that holds {header.separator!r}, as a decimal comma may, or give "
            f"{flag('skip_rows', row)}, `--separator` or `--header-row`."
        )

    def _without_units(self, body: Grid, numeric: list[int]) -> Grid:
        if len(body) < 3:
            return body
        first = body.rows(0, 1)[0]
        if not any(first[index] for index in numeric) or any(map(is_number, first)):
            return body
        others = [cell for index, cell in enumerate(first) if index not in numeric]
        if not all(map(_UNIT.fullmatch, others)):
            return body
        self.notes.append(
            f"Row {body.numbers[0]} of the file has neither labels nor numbers, "
            "so it was taken as units and left out. If it names the columns, give "
            f"{flag('header_row', int(body.numbers[0]))}."
        )
        return body.select(np.arange(1, len(body)))

    def _without_footer(self, body: Grid, options: ReadOptions) -> Grid:
        """Leave out totals, and remarks that stand apart below the table."""
        end = len(body)
        for at in range(len(body) - 1, max(len(body) - 10, 1), -1):
            row = body.rows(at, 1)[0]
            filled = [cell for cell in row if cell]
            words = [cell for cell in filled if is_word(cell)]
            if len(words) != 1 or words[0] in options.label:
                break
            column = body.cells[row.index(words[0])]
            is_total = bool(TOTALS.fullmatch(words[0])) and pc.index(column, words[0]).as_py() == at
            if is_total or (len(filled) == 1 and body.numbers[at] > body.numbers[at - 1] + 1):
                end, word = at, words[0]
            elif len(filled) > 1 and not _BELOW_TOTALS.fullmatch(words[0]):
                break
        if end == len(body):
            return body
        self.notes.append(
            f"From row {body.numbers[end]} ({shown(word)}) the file holds totals or remarks, "
            f"which were left out. If they are data, give {flag('label', word)}."
        )
        return body.select(np.arange(end))

    def _note_split_decimals(self, body: Grid, unnamed: list[int]) -> None:
        if body.separator != "," or not unnamed:
            return
        digits = pc.ascii_is_decimal(body.cells[unnamed[-1]]).to_numpy()
        if digits.any():
            self.notes.append(
                f"Row {body.numbers[digits.argmax()]} of the file has digits in column "
                f"{unnamed[-1] + 1}, which has no name. If a decimal comma split a number, save "
                "the file with semicolons."
            )

    def _note_short_rows(self, body: Grid, width: int) -> None:
        if body.widths is not None and (short := body.numbers[body.widths < width]).size:
            self.notes.append(
                f"The file has {counted(short.size, 'row')} with fewer fields than the header, "
                f"first row {short[0]}. The last columns there count as missing. If the row is "
                f"cut off or shifted, correct it or give {flag('skip_rows', int(short[0]))}."
            )


def _wanted_rows(grid: Grid, options: ReadOptions) -> Grid:
    """The rows that are neither empty, skipped, nor above a header that the user named."""
    if beyond := [row for row in options.skip_rows if row > int(grid.numbers.max(initial=0))]:
        raise MmanovaError(f"The file has no row {beyond[0]} to skip. Check `--skip-rows`.")
    wanted = _filled(grid.cells.columns) & ~np.isin(grid.numbers, options.skip_rows)
    if not wanted.any():
        raise MmanovaError("The file is empty. Export the table again.")
    if (header := options.header_row) is not None:
        if header not in grid.numbers[wanted]:
            raise MmanovaError(f"Row {header} of the file is empty. Check `--header-row`.")
        wanted &= grid.numbers >= header
    return grid.select(np.flatnonzero(wanted))


def _filled(columns: Sequence[pa.ChunkedArray]) -> Booleans:
    """Which rows have something in one of these columns."""
    filled = np.zeros(len(columns[0]) if columns else 0, dtype=bool)
    for column in columns:
        filled |= pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() > 0
        if filled.all():
            break
    return filled


def _starts_with_row_names(body: Grid, named: int) -> bool:
    if body.widths is None or np.any(body.widths != named + 1):
        return False
    first, last = body.cells[0], body.cells[named]
    # An unquoted decimal comma also adds one field to every row.
    split_decimals = body.separator == "," and pc.all(pc.ascii_is_decimal(last)).as_py()
    return not split_decimals and len(first.unique()) == len(first)


def _decimal_mark(rows: list[list[str]]) -> str | None:
    """The mark that some cell can only be read with, unless cells disagree."""
    cells = {cell for row in rows for cell in row[:1000]}
    marks = [
        mark
        for mark, other in (".,", ",.")
        if any(
            read_number(cell, mark) is not None and read_number(cell, other) is None
            for cell in cells
            if mark in cell
        )
    ]
    return marks[0] if len(marks) == 1 else None
