"""Finds the table in a grid: its header, and the rows that are data."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmanova_ppl.support.arrays import Booleans
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.tables.footer import without_footer
from mmanova_ppl.tables.grid import Grid
from mmanova_ppl.tables.header import Head, joined_names
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import decimal_mark, is_number

_UNIT = re.compile(r"|-|\(.*\)|\[.*\]")


class FileSource(Source):
    """The table that a grid holds."""

    def __init__(self, grid: Grid, options: ReadOptions, notes: list[str]) -> None:
        self.notes: list[str] = notes
        grid = _wanted_rows(grid, options)
        head = Head(grid)
        at = 0 if options.header_row else head.find_header()
        first, last = head.extent(at, options.duplicates is None)
        if first:
            self.notes.append(
                f"Row {grid.numbers[first]} of the file was taken as the header, and what is above "
                f"it was left out. To choose another, give {flag('header_row', 1)} or its number."
            )
        body = grid.select(np.arange(last + 1, len(grid)))
        if first == last:
            header = self._aligned(grid.select(np.array([at])), body)
        else:
            header = joined_names(head.rows[first : last + 1])
            self.notes.append(
                f"Rows {grid.numbers[first]} to {grid.numbers[last]} of the file were taken as "
                f"the header, which gives the columns {listing(filter(None, header))}."
            )
        named = [column for name, column in zip(header, body.cells.columns, strict=True) if name]
        body = self._without_units(body.select(np.flatnonzero(_filled(named))), head.numeric)
        body = without_footer(body, head.numeric, options, self.notes)
        body, merged = body.unmerged()
        if not len(body):
            raise MmanovaError(
                f"The file has no data below its header, row {grid.numbers[at]}. Export the "
                f"table again, or name the header's row, as in {flag('header_row', 1)}."
            )
        self._note_short_rows(body, max(index for index, name in enumerate(header) if name) + 1)
        kept = [i for i, name in enumerate(header) if name or _filled([body.cells[i]]).any()]
        self._note_split_decimals(body, [index for index in kept[1:] if not header[index]])
        self._cells, self._numbers = body.cells.select(kept), body.numbers
        self._merged = [merged.get(index) for index in kept]
        self._unsaved = [body.unsaved.get(index, []) for index in kept]
        self.names = [header[index] for index in kept]
        self.length = len(body)
        sample = {cell for row in head.rows[last + 1 :] for cell in row[:1000]}
        self.decimal = grid.decimal or decimal_mark(sample)
        self.semicolons = grid.separator == ";"

    def column(self, index: int) -> pa.ChunkedArray:
        if (
            self._unsaved[index]
            and (rows := np.intersect1d(self._unsaved[index], self._numbers)).size
        ):
            raise MmanovaError(
                f"`{self.names[index]}` has formulas with no saved values, as in row {rows[0]} of "
                "the file. Open the workbook in a spreadsheet program, and save it again."
            )
        return self._cells.column(index)

    def merged(self, index: int) -> Booleans | None:
        return self._merged[index]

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
