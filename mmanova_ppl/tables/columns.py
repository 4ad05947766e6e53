"""One column of a table, as numbers or as labels."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.dates import WrittenDates, are_model_dates, days
from mmanova_ppl.tables.distinct import Context, Distinct, occurring
from mmanova_ppl.tables.frames import is_beyond_whole_numbers
from mmanova_ppl.tables.labels import as_file_labels, coded, note_lost_digits, settle_case
from mmanova_ppl.tables.numerals import (
    Numerals,
    note_sentinels,
    plain_numbers,
    without_codes,
)
from mmanova_ppl.tables.spelling import is_number, is_whole, text_of, tidy

_PADDED = "0[0-9]+"
_MEASUREMENT = re.compile(r"[<>≤≥$€£] ?[0-9.,]+|-?[0-9.,]+ ?[%€]")
_AS_FACTOR = " For a factor, wrap the column in `C()`."


class TextColumn:
    """The cells of a file, which have no type."""

    def __init__(self, text: pa.ChunkedArray, context: Context) -> None:
        self._text = text
        self._context = context

    @cached_property
    def _cells(self) -> Distinct:
        encoded = self._text.dictionary_encode().combine_chunks()
        texts = [tidy(text) for text in encoded.dictionary.to_pylist()]
        return Distinct(self._context, encoded.indices.to_numpy(), texts)

    @cached_property
    def _plain(self) -> Floats | None:
        return plain_numbers(self._text, self._context)

    @cached_property
    def _numerals(self) -> Numerals:
        return Numerals(self._cells)

    @cached_property
    def _dates(self) -> WrittenDates:
        return WrittenDates(self._cells)

    def is_dates(self) -> bool:
        return (self._plain is None or bool(self._context.options.date_format)) and bool(
            self._dates
        )

    def is_numeric(self) -> bool:
        if self.is_dates():
            return True
        if self._plain is None and self._numerals.words:
            if self._numerals.are_most():
                raise self._numerals.stray_word(_AS_FACTOR)
            self._note_measurements()
            return False
        return not self._is_padded()

    def _note_measurements(self) -> None:
        texts = self._cells.texts
        if marked := [i for i in self._numerals.words if _MEASUREMENT.fullmatch(texts[i])]:
            self._context.note(
                f"{self._cells.first(marked)[1]}, so it was read as labels. For a covariate, "
                "write plain numbers."
            )

    def _is_padded(self) -> bool:
        """Whole numbers with leading zeros are names."""
        if self._plain is not None and self._plain[0] > np.floor(self._plain[0]):
            return False
        if not pc.any(pc.match_substring_regex(self._text, rf"^\s*{_PADDED}\s*$")).as_py():
            return False
        texts = self._cells.texts
        if not all(texts[index].isdigit() for index in self._numerals.numbers):
            return False
        padded = [index for index, text in enumerate(texts) if re.fullmatch(_PADDED, text)]
        self._context.note(
            f"{self._cells.first(padded)[1]}, so it was read as labels. For numbers, remove the "
            "leading zeros."
        )
        return True

    def numbers(self) -> Floats:
        if self.is_dates():
            return self._dates.values()
        values = self._numerals.values() if self._plain is None else self._plain
        values = without_codes(values, self._context)
        note_sentinels(values, self._context)
        return values

    def labels(self) -> tuple[Integers, tuple[str, ...]]:
        cells = replace(self._cells, texts=self._dates.labels())
        return coded(settle_case(as_file_labels(cells)), sort=True)


class TypedColumn:
    """A column of a frame, whose type says what it is."""

    def __init__(self, values: pd.Series, context: Context) -> None:
        self._values = _natively_typed(values)
        self._context = context
        self._kind = self._values.dtype.kind
        self._is_categorical = isinstance(self._values.dtype, pd.CategoricalDtype)
        self._is_period = isinstance(self._values.dtype, pd.PeriodDtype)

    @cached_property
    def _cells(self) -> Distinct:
        values = self._values.array
        if self._is_categorical:
            codes, distinct = values.codes, values.categories
            used = occurring(codes, len(distinct))
        else:
            try:
                codes, distinct = values.factorize()
            except (TypeError, NotImplementedError, ArithmeticError) as error:
                raise MmanovaError(
                    f"`{self._context.name}` holds lists or other values that cannot be compared. "
                    "Give each cell one number or label."
                ) from error
            used = np.ones(len(distinct), dtype=bool)
        # Python's floats would show the rounding of a float32.
        items = np.asarray(distinct) if distinct.dtype.kind == "f" else distinct.tolist()
        texts = [
            text_of(item) if is_used else "" for item, is_used in zip(items, used, strict=True)
        ]
        return Distinct(self._context, codes, texts)

    def _tidy_cells(self) -> Distinct:
        return replace(self._cells, texts=[tidy(text) for text in self._cells.texts])

    def is_dates(self) -> bool:
        return self._kind in "mM" or self._is_period or are_model_dates(self._values)

    def is_numeric(self) -> bool:
        if self._kind in "fiuc" or self.is_dates():
            return True
        return self._kind != "b" and not self._is_categorical and self._is_spoilt_numbers()

    def _is_spoilt_numbers(self) -> bool:
        """Text is a factor, but one stray word is how a column of numbers becomes text."""
        if not any(is_number(tidy(text)) for text in self._cells.texts[:20]):
            return False
        cells, options = self._tidy_cells(), self._context.options
        numerals = Numerals(cells)
        if not numerals.are_most():
            return False
        if not numerals.words and (options.decimal or set(options.na) & set(cells.texts)):
            return True
        fractions = [index for index in numerals.numbers if not cells.texts[index].isdigit()]
        if numerals.words and fractions:
            raise numerals.stray_word(_AS_FACTOR)
        self._context.note(
            f"{cells.first(numerals.words or numerals.numbers)[1]}, and is stored as text, so it "
            "is a factor. For a covariate, convert it with `pd.to_numeric`."
        )
        return False

    def numbers(self) -> Floats:
        values, context = self._values, self._context
        if self._is_period:
            # In pandas 2, `start_time` ends in the year 2262.
            values = pd.Series(values.array.asfreq("us", "start").asi8.view("datetime64[us]"))
        if self.is_dates():
            return days(values, context)
        if self._kind == "c":
            raise MmanovaError(f"`{context.name}` is complex. Split it into two real columns.")
        if self._kind in "fiu":
            if isinstance(values.dtype, np.dtype):
                return without_codes(values.to_numpy(dtype=float), context)
            return without_codes(values.to_numpy(dtype=float, na_value=np.nan), context)
        cells = self._tidy_cells()
        if dates := WrittenDates(cells):
            return dates.values()
        return without_codes(Numerals(cells).values(), context)

    def labels(self) -> tuple[Integers, tuple[str, ...]]:
        cells = self._tidy_cells()
        if (rounded := is_beyond_whole_numbers(self._values)).any():
            note_lost_digits(cells, cells.codes[rounded][:1])
        if len(set(cells.texts) - {""}) < len(set(self._cells.texts) - {""}):
            changed = [i for i, text in enumerate(cells.texts) if text != self._cells.texts[i]]
            self._context.note(
                f"{self._cells.first(changed)[1]}. Labels that differ only in spaces or "
                "invisible characters were joined, and blank ones are missing."
            )
        return coded(settle_case(cells), sort=not self._is_categorical)


def _natively_typed(values: pd.Series) -> pd.Series:
    """Bring numbers and dates out of object, Arrow and sparse columns."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    elif isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiub":
        values = pa.chunked_array(pa.array(values)).to_pandas()
    elif isinstance(dtype, np.dtype) and (not dtype.isnative or dtype == np.float16):
        values = values.astype(np.promote_types(dtype.newbyteorder("="), np.float16))
    if values.dtype != object:
        return values
    kind = infer_dtype(values, skipna=True)
    try:
        if kind == "integer":
            return values.astype("Int64")
        if kind == "decimal" and all(is_whole(x) and abs(x) < 2**63 for x in values.dropna()):
            return pd.Series(
                [None if pd.isna(each) else int(each) for each in values], dtype="Int64"
            )
        if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
            return values.where(values.notna(), np.nan).astype(float)
        if kind in ("date", "datetime", "datetime64"):
            return _as_dates(values)
        if kind == "timedelta":
            return pd.to_timedelta(values)
    except (TypeError, ValueError, ArithmeticError):
        # Huge integers and mixed time zones are read from their text.
        pass
    return values


def _as_dates(values: pd.Series) -> pd.Series:
    try:
        return pd.to_datetime(values)
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 tries nanoseconds, which span only the years 1677 to 2262.
        return pd.Series(values.where(values.notna(), None).to_numpy().astype("datetime64[us]"))
