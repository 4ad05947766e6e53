"""Text as numbers. The whole column settles which mark is the decimal one."""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted
from mmanova_ppl.tables.distinct import Context, Distinct
from mmanova_ppl.tables.options import flag
from mmanova_ppl.tables.spelling import (
    MISSING_NUMBERS,
    SPREADSHEET_ERRORS,
    read_number,
    text_of,
)

_FEW = 1000
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)


def plain_numbers(text: pa.ChunkedArray, context: Context) -> Floats | None:
    """The quick way, for a column of ordinary numbers. None if it needs a closer look."""
    source, decimal = context.source, context.options.decimal
    if (decimal or source.decimal or ("," if source.semicolons else ".")) == ",":
        return None
    if len(text) <= _FEW and (values := _cast(text)) is not None:
        return values
    text = pc.if_else(pc.is_in(text, pa.array(["", "NA"])), None, text)
    # Arrow is slow to fail on a long column of words, so a few cells go first.
    return None if _cast(text[:_FEW]) is None else _cast(text)


def _cast(text: pa.ChunkedArray) -> Floats | None:
    try:
        return text.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def without_codes(values: Floats, context: Context) -> Floats:
    """Blank the numbers that the user says stand for a missing value."""
    marks = (context.options.decimal or ".", ",")
    readings = [read_number(word, mark) for word in context.options.na for mark in marks]
    codes = [code for code in readings if code is not None]
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def note_sentinels(values: Floats, context: Context) -> None:
    """Point out a value such as -999 that lies far from all the others."""
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if extreme in _SENTINELS:
            others = values[np.isfinite(values) & (values != extreme)]
            if others.size and np.abs(others - extreme).min() > np.ptp(others):
                row = context.source.row(int(np.argmax(values == extreme)))
                context.note(
                    f"`{context.name}` has {text_of(extreme)} in {row}, which was read as a "
                    f"number. If it means a missing value, give {flag('na', text_of(extreme))}."
                )


class Numerals:
    """A column's texts, read with each decimal mark.

    Attributes:
        numbers: The texts that spell a number with some mark.
        words: The texts that spell neither a number nor a missing value.
    """

    def __init__(self, cells: Distinct) -> None:
        self._cells = cells
        options = cells.context.options
        present = {
            index: text
            for index, text in enumerate(cells.texts)
            if text not in options.na
            and (text.casefold() not in MISSING_NUMBERS or text in options.label)
        }
        self._readings = {
            mark: {
                index: value
                for index, text in present.items()
                if (value := read_number(text, mark)) is not None
            }
            for mark in ".,"
        }
        self.numbers = self._readings["."].keys() | self._readings[","].keys()
        self.words = present.keys() - self.numbers

    def are_most(self) -> bool:
        """Whether more rows hold numbers than words."""
        cells = self._cells
        return bool(self.numbers) and cells.count(self.numbers) > cells.count(self.words)

    def stray_word(self, alternative: str = "") -> MmanovaError:
        word, where = self._cells.first(self.words)
        if not self.numbers:
            return MmanovaError(f"{where}: it is text, where numbers are needed. Recode it.")
        count = self._cells.count(self.words)
        return MmanovaError(
            f"{where}, which is not a number{f' ({count:,} such cells)' if count > 1 else ''}. "
            f"Write it as a plain number, or give {flag('na', word)} if it means a missing "
            f"value.{alternative}"
        )

    def values(self) -> Floats:
        cells = self._cells
        if self.words:
            raise self.stray_word()
        errors = [i for i, text in enumerate(cells.texts) if text.casefold() in SPREADSHEET_ERRORS]
        if errors:
            cells.context.note(
                f"{cells.first(errors)[1]}. Such spreadsheet errors count as missing, in "
                f"{counted(cells.count(errors), 'row')}."
            )
        reading = self._readings[self._decimal_mark()]
        return cells.spread(reading.get(index, math.nan) for index in range(len(cells.texts)))

    def _decimal_mark(self) -> str:
        cells, context = self._cells, self._cells.context
        point, comma = self._readings["."], self._readings[","]
        mark = context.options.decimal or ("," if len(comma) > len(point) else ".")
        if unread := self.numbers - self._readings[mark].keys():
            raise MmanovaError(
                f"{cells.first(unread)[1]}, but its decimal mark is {mark!r}. Write all its "
                f"numbers in one way, or give {flag('decimal', ',' if mark == '.' else '.')}."
            )
        twofold = [index for index in point.keys() & comma.keys() if point[index] != comma[index]]
        if context.options.decimal or not twofold:
            return mark
        is_shown = len(point) != len(comma)
        if not is_shown:
            mark = context.source.decimal or ""
        grouped = [index for index in twofold if mark not in cells.texts[index]]
        text, where = cells.first(grouped or twofold)
        if not mark and ("." in text or context.source.semicolons):
            mark = "." if "." in text else ","
            if not context.source.semicolons and not any("," in each for each in cells.texts):
                return mark
        elif mark and not grouped:
            return mark
        elif not mark:
            raise MmanovaError(
                f"{where}, which may mean {text_of(read_number(text, '.'))} or "
                f"{text_of(read_number(text, ','))}. Give {flag('decimal', '.')} for the first, "
                f"or {flag('decimal', ',')} for the second."
            )
        other = "," if mark == "." else "."
        context.note(
            f"{where}, which was read as {text_of(read_number(text, mark))}. If it means "
            f"{text_of(read_number(text, other))}, give {flag('decimal', other)}."
        )
        return mark
