"""A file's cells, before anyone knows which row is the header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from mmanova_ppl.support.arrays import Booleans, Integers
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.spelling import tidy

_MOST_PADDING = 10_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Text in rows and columns.

    Attributes:
        numbers: Each row's number in the file, from 1.
        separator: None for a workbook.
        widths: How many fields each row had, if they were padded to one length.
        merges: Cells merged down a column, as (column, first row's number, last row's number).
        unsaved: By column, the numbers of the rows whose formula has no saved value.
        decimal: The mark that a workbook's numeric cells were spelled with.
    """

    cells: pa.Table
    numbers: Integers
    separator: str | None
    widths: Integers | None = None
    merges: Sequence[tuple[int, int, int]] = ()
    unsaved: Mapping[int, list[int]] = field(default_factory=dict)
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def rows(self, start: int, count: int) -> list[list[str]]:
        columns = (column.to_pylist() for column in self.cells.slice(start, count).columns)
        return [list(map(tidy, row)) for row in zip(*columns, strict=True)]

    def select(self, chosen: Integers) -> "Grid":
        """The rows at these increasing positions."""
        if len(chosen) and chosen[-1] - chosen[0] + 1 == len(chosen):
            cells = self.cells.slice(chosen[0], len(chosen))
        else:
            cells = self.cells.take(chosen)
        widths = None if self.widths is None else self.widths[chosen]
        return replace(self, cells=cells, numbers=self.numbers[chosen], widths=widths)

    def unmerged(self) -> tuple["Grid", dict[int, Booleans]]:
        """The grid with a merged cell's text in each of its rows, and by column which got it."""
        origins: dict[int, Integers] = {}
        own = np.arange(len(self))
        for column, first, last in self.merges:
            start, stop = np.searchsorted(self.numbers, [first, last + 1])
            if column < self.cells.num_columns and start < stop and self.numbers[start] == first:
                if column not in origins:
                    origins[column] = own.copy()
                origins[column][start:stop] = start
        cells = self.cells
        for column, origin in origins.items():
            cells = cells.set_column(column, str(column), cells[column].take(origin))
        return replace(self, cells=cells), {column: each != own for column, each in origins.items()}


def grid_of_rows(rows: list[list[str]], numbers: Sequence[int], separator: str | None) -> Grid:
    widths = np.array([len(row) for row in rows], dtype=int)
    width = int(widths.max(initial=1))
    if width * len(rows) > _MOST_PADDING + 10 * widths.sum():
        raise MmanovaError(
            f"Row {numbers[int(widths.argmax())]} of the file has {width:,} fields, far more than "
            "the others. Correct or delete it."
        )
    columns = {
        str(index): pa.array([row[index] if index < len(row) else "" for row in rows], pa.string())
        for index in range(width)
    }
    return Grid(pa.table(columns), np.array(numbers, dtype=int), separator, widths)
