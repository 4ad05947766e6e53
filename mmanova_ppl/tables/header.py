"""Which of a file's first rows name the columns."""

from collections import Counter
from itertools import islice

import numpy as np

from mmanova_ppl.tables.grid import Grid
from mmanova_ppl.tables.spelling import is_number, is_word

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 300
_SAMPLE_CELLS = 20_000
_MOST_ROWS = 5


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

    def extent(self, at: int, may_prefix: bool) -> tuple[int, int]:
        """The first and last rows of the header: those next to `at` that complete its names."""
        first = last = at
        while last - first < _MOST_ROWS - 1 and last < len(self.rows):
            names = joined_names(self.rows[first : last + 1])
            lacking = [
                index
                for index, name in enumerate(names)
                if not name and any(row[index] for row in self.rows[last + 1 :])
            ]
            repeats = may_prefix and len(set(names) - {""}) < sum(map(bool, names))
            if self._adjoins(last + 1) and self._continues(last + 1, names, lacking, repeats):
                last += 1
            elif self._adjoins(first) and self._leads(first - 1, names, lacking, repeats):
                first -= 1
            else:
                break
        return first, last

    def _adjoins(self, at: int) -> bool:
        numbers = self._grid.numbers
        return 0 < at < len(self.rows) - 1 and numbers[at] == numbers[at - 1] + 1

    def _is_merged(self, at: int) -> bool:
        """Whether a cell is merged from the row above into this one."""
        number = self._grid.numbers[at]
        return any(first < number <= last for _, first, last in self._grid.merges)

    def _continues(self, at: int, names: list[str], lacking: list[int], repeats: bool) -> bool:
        """Whether a row below the names gives more of them, and is no row of data."""
        row = self.rows[at]
        if self._is_merged(at):
            return repeats or any(row[index] for index in lacking)
        named = [index for index, name in enumerate(names) if name and row[index]]
        if not all(index in self.numeric and is_word(row[index]) for index in named):
            return False
        return any(is_word(row[index]) for index in lacking) or (repeats and len(named) > 1)

    def _leads(self, at: int, names: list[str], lacking: list[int], repeats: bool) -> bool:
        """Whether a row above the names gives more of them, and is no title."""
        row = self.rows[at]
        if not any(row[1:]) or row[0].startswith("#"):
            return False
        if repeats:
            joined = joined_names([row, names])
            return len(set(joined) - {""}) == sum(map(bool, joined))
        # Numbers without a name in the first column are row names.
        may_be_named = self._is_merged(at + 1) or 0 not in self.numeric
        return any(is_word(row[index]) for index in lacking if index or may_be_named)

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


def joined_names(rows: list[list[str]]) -> list[str]:
    """One name for each column from a header of several rows.

    A cell that spans columns names their group. A column is called by its first cell of its own,
    since what follows that is a unit. Its groups go in front where that name would repeat, or is
    a number.
    """
    if len(rows) == 1:
        return rows[0]
    width = len(rows[0])
    groups: list[list[str]] = [[] for _ in range(width)]
    names = [""] * width
    for depth, row in enumerate(rows):
        for start, stop in _spans(row, rows[depth + 1 :], names):
            for index in range(start, stop):
                if stop - start > 1:
                    groups[index].append(row[start])
                else:
                    names[index] = row[start]
    counts = Counter(names)
    unclear = {
        tuple(above)
        for above, name in zip(groups, names, strict=True)
        if counts[name] > 1 or is_number(name)
    }
    return [
        " ".join([*above, name]) if name and tuple(above) in unclear else name
        for above, name in zip(groups, names, strict=True)
    ]


def _spans(row: list[str], below: list[list[str]], names: list[str]) -> list[tuple[int, int]]:
    """The columns of each cell. It runs on over blanks and repeats that have a name below."""
    has_more = [any(cells) for cells in zip(*below, strict=True)] or [False] * len(row)
    spans: list[tuple[int, int]] = []
    for index, cell in enumerate(row):
        if names[index]:
            continue
        start, stop = spans[-1] if spans else (0, -1)
        if stop == index and cell in ("", row[start]) and has_more[start] and has_more[index]:
            spans[-1] = (start, index + 1)
        elif cell:
            spans.append((index, index + 1))
    return spans


def _are_numbers(cells: tuple[str, ...]) -> bool:
    return sum(map(is_number, cells)) > sum(map(is_word, cells))
