"""Which of a file's first rows names the columns."""

from itertools import islice

import numpy as np

from mmanova_ppl.tables.grid import Grid
from mmanova_ppl.tables.spelling import is_number, is_word

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 300
_SAMPLE_CELLS = 20_000


class Head:
    """The first rows of a grid. The later of them show what the data look like.

    Attributes:
        numeric: Those of the first columns that hold more numbers than words.
    """

    def __init__(self, grid: Grid) -> None:
        count = int(np.clip(_SAMPLE_CELLS // grid.cells.num_columns, 12, _SAMPLE_ROWS))
        self._grid = grid
        self.rows = grid.rows(0, count)
        self._fills = [sum(map(bool, row)) for row in self.rows]
        half = len(self.rows) // 2
        self._usual_fill = sorted(self._fills[half:])[half // 2]
        columns = islice(zip(*self.rows[half:][-20:], strict=True), _SAMPLE_COLUMNS)
        self.numeric = [index for index, cells in enumerate(columns) if _are_numbers(cells)]

    def find_header(self) -> int:
        """The row with the most names, above the first rows that look like data."""
        full = [at for at, fill in enumerate(self._fills) if 2 * fill > self._usual_fill]
        start = next((at for at in full if self._starts_data(at)), 0)
        candidates = [at for at in range(start) if self._could_be_header(at)]
        # Without a candidate, the names are themselves numbers, such as years.
        return max(candidates, key=self._merit, default=min(full, default=0))

    def _above_numbers(self, at: int) -> tuple[str, ...]:
        return tuple(self.rows[at][index] for index in self.numeric)

    def _starts_data(self, at: int) -> bool:
        following = range(at + 1, min(at + 3, len(self.rows)))
        words = (is_word(cell) for later in following for cell in self._above_numbers(later))
        return _are_numbers(self._above_numbers(at)) and not any(words)

    def _could_be_header(self, at: int) -> bool:
        # The first name is empty above row names.
        is_full = 2 * (self._fills[at] + (not self.rows[at][0])) > self._usual_fill
        cells = self._above_numbers(at)
        return is_full and any(map(is_word, cells)) and not _are_numbers(cells)

    def _merit(self, at: int) -> tuple[int, bool, bool, bool]:
        """More names win. The rest tells a header from a title that its own commas split."""
        grid, row = self._grid, self.rows[at]
        width = len(row) if grid.widths is None else grid.widths[at + 1 :].max()
        names = len(set(filter(is_word, row[:width])))
        is_remark = row[0].startswith("# ") or any(row[width:])
        after_gap = at > 0 and grid.numbers[at] > grid.numbers[at - 1] + 1
        is_prose = any(column[at].as_py().startswith(" ") for column in grid.cells.columns[1:2])
        return names, not is_remark, bool(after_gap), not is_prose


def _are_numbers(cells: tuple[str, ...]) -> bool:
    return sum(map(is_number, cells)) > sum(map(is_word, cells))
