"""Any table that a user brings, as numbers and labels."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, counted, unknown
from mmanova_ppl.tables.columns import TextColumn, TypedColumn
from mmanova_ppl.tables.distinct import Context
from mmanova_ppl.tables.files import open_source
from mmanova_ppl.tables.numerals import without_codes
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.source import Source

__all__ = ["ReadOptions", "Table", "read_table"]

# What pandas, polars and R's readers call a column of row names.
_ROW_NAMES = re.compile(r"|Unnamed: \d+|rownames|\.\.\.1")


class Table:
    """Columns that are interpreted when first used, so an unused one is never a problem.

    Attributes:
        columns: The names.
        notes: What was assumed so far.
    """

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        self.options = options
        self._places = _places(source, options.duplicates)
        self._read: dict[str, TextColumn | TypedColumn] = {}
        self.columns = list(self._places)
        self.notes = list(source.notes)

    def __len__(self) -> int:
        return self._source.length

    def row(self, position: int) -> str:
        """A row as the user would find it, for a message."""
        return self._source.row(int(position))

    def row_labels(self) -> pd.Index:
        """A frame's index, or a Dataset's dims. Other rows are only counted, from zero."""
        return self._source.row_labels()

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def quiet(self) -> "Table":
        """The same table with notes of its own, to look at columns that the model does not use."""
        return Table(self._source, self.options)

    def is_numeric(self, column: str) -> bool:
        """Whether the column is a covariate unless it is wrapped in `C()`."""
        return self._column(column).is_numeric()

    def numbers(self, column: str) -> Floats:
        """The column as float64, with NaN where it is missing. It may be a view."""
        places = self._places.get(column, [])
        if len(places) == 1 and (floats := self._source.floats(places[0])) is not None:
            return without_codes(floats, self._context(column))
        return self._column(column).numbers()

    def measurements(self, column: str) -> Floats:
        """`numbers` for a response: a cell merged over several rows was measured only once."""
        values = self.numbers(column)
        repeats = self._source.merged(self._places[column][0])
        if repeats is None or not (repeats := repeats & ~np.isnan(values)).any():
            return values
        self._context(column).note(
            f"`{column}` is merged with the cell above in {counted(int(repeats.sum()), 'row')}, "
            f"first {self.row(int(repeats.argmax()))}. Each merged value counts once, in its "
            "first row, and is missing in the others."
        )
        return np.where(repeats, np.nan, values)

    def labels(self, column: str) -> tuple[Integers, tuple[str, ...]]:
        """Codes, with -1 where the column is missing, and the labels that they index."""
        return self._column(column).labels()

    def numeric_columns(self, besides: Collection[str] = ()) -> list[str]:
        """The columns that a lone dot stands for: not dates, row names or those `besides`."""
        return [
            name
            for name, places in self._places.items()
            if name not in besides
            and not _ROW_NAMES.fullmatch(self._source.names[places[0]])
            and self._source.is_measured(places[0])
            and (
                self._source.is_number_typed(places[0])
                or (not self._column(name).is_dates() and self.is_numeric(name))
            )
        ]

    def text_columns(self) -> list[str]:
        """The columns that may hold text, as far as is known without reading them."""
        typed = self._source.is_number_typed
        return [name for name, at in self._places.items() if len(at) == 1 and not typed(at[0])]

    def spanning(self, columns: Collection[str]) -> "Table":
        """The table for a model of these columns: a Dataset loses the dims that they lack."""
        source = self._source.spanning(columns)
        return self if source is self._source else Table(source, self.options)

    def like(self, data: object) -> "Table":
        """Other rows, whose cells mean what this table's do."""
        return read_table(data, self.options.for_new_rows())

    def _context(self, name: str) -> Context:
        return Context(name, self._source, self.options, self.notes)

    def _column(self, name: str) -> TextColumn | TypedColumn:
        if name not in self._read:
            if name not in self._places:
                raise unknown("column", name, self.columns)
            first, *others = places = self._places[name]
            values = self._source.column(first)
            if not all(values.equals(self._source.column(other)) for other in others):
                raise MmanovaError(
                    f"Columns {' and '.join(str(place + 1) for place in places[:2])} are both "
                    f"called `{name}` in the header row. Give {flag('duplicates', 'first')} or "
                    f"`last`, or `number` to call them `{name}.1` and `{name}.2`."
                )
            for note in self._source.notes:
                self._context(name).note(note)
            kind = TypedColumn if isinstance(values, pd.Series) else TextColumn
            self._read[name] = kind(values, self._context(name))
        return self._read[name]


def _places(source: Source, duplicates: str | None) -> dict[str, list[int]]:
    """The positions of the columns that each name may mean."""
    places: dict[str, list[int]] = {}
    for index, name in enumerate(source.names):
        places.setdefault(name or f"column_{index + 1}", []).append(index)
    if duplicates in ("first", "last"):
        return {name: [each[0 if duplicates == "first" else -1]] for name, each in places.items()}
    if duplicates is None:
        return places
    numbered: dict[str, list[int]] = {}
    for name, each in places.items():
        for count, index in enumerate(each, start=1):
            numbered.setdefault(f"{name}.{count}" if len(each) > 1 else name, []).append(index)
    return numbered


def read_table(data: object, options: ReadOptions | None = None) -> Table:
    """A frame, a Dataset or a file as a `Table`."""
    if isinstance(data, Table):
        return data
    if options is None:
        options = ReadOptions()
    elif not isinstance(options, ReadOptions):
        raise MmanovaError("`read` takes a `ReadOptions`, as in `read=ReadOptions(decimal=',')`.")
    return Table(open_source(data, options), options)
