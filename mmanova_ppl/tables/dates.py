"""Dates. As covariates they are days since 1970, so new rows always get the same scale."""

import re
import sys
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.distinct import Context, Distinct
from mmanova_ppl.tables.options import flag
from mmanova_ppl.tables.spelling import MISSING_NUMBERS, text_of

_SHAPES = {
    r"\d{4}-\d\d-\d\d": ["ISO8601"],
    r"\d{4}/\d\d?/\d\d?": ["%Y/%m/%d"],
    r"\d\d?/\d\d?/\d{4}": ["%d/%m/%Y", "%m/%d/%Y"],
    r"\d\d?/\d\d?/\d\d": ["%d/%m/%y", "%m/%d/%y"],
    r"\d\d?-\d\d?-\d{4}": ["%d-%m-%Y", "%m-%d-%Y"],
    r"\d\d?\.\d\d?\.\d{4}": ["%d.%m.%Y"],
    r"\d\d? [A-Za-z]{3,9} \d{4}": ["%d %b %Y", "%d %B %Y"],
    r"\d\d?-[A-Za-z]{3}-\d\d(\d\d)?": ["%d-%b-%Y", "%d-%b-%y"],
    r"[A-Za-z]{3,9} \d\d?, \d{4}": ["%b %d, %Y", "%B %d, %Y"],
}
_SHAPE = re.compile(f"(?:{'|'.join(_SHAPES)})(?:[ T]\\d.*)?")
_DAY = np.timedelta64(1, "D")


def days(values: pd.Series, context: Context) -> Floats:
    """Dates as days since 1970, and durations as days."""
    if values.dtype.kind == "m":
        unit, elapsed = "durations, in days", values.to_numpy() / _DAY
    elif values.dtype == object:
        unit, elapsed = _in_model_calendar(values, context)
    else:
        unit = "dates, in days since 1970-01-01"
        naive = values if values.dt.tz is None else values.dt.tz_convert(None)
        elapsed = (naive.to_numpy() - np.datetime64(0, "s")) / _DAY
    context.note(
        f"`{context.name}` holds {unit}, so a slope is per day. To make it a factor, wrap it "
        "in `C()`."
    )
    return elapsed


def are_model_dates(values: pd.Series) -> bool:
    """Whether these are cftime's dates, which xarray uses for calendars such as 360_day."""
    if values.dtype != object or "cftime" not in sys.modules:
        return False
    kind = sys.modules["cftime"].datetime
    dates = (isinstance(cell, kind) for cell in values if not isinstance(cell, float | None))
    return next(dates, False) and all(dates)


def _in_model_calendar(values: pd.Series, context: Context) -> tuple[str, Floats]:
    import cftime

    calendars = {value.calendar for value in values.dropna()}
    if len(calendars) > 1:
        raise MmanovaError(
            f"`{context.name}` mixes the calendars {listing(sorted(calendars))}, whose days do not "
            "match. Bring them to one with xarray's `convert_calendar`, or use the year."
        )
    codes, distinct = values.factorize()
    calendar = calendars.pop()
    elapsed = cftime.date2num(list(distinct), "days since 1970-01-01", calendar)
    unit = f"dates, in days since 1970-01-01 of the {calendar} calendar"
    return unit, np.append(elapsed, np.nan)[codes]


class WrittenDates:
    """A column's texts, read with each date format that suits most of them."""

    def __init__(self, cells: Distinct) -> None:
        self._cells = cells
        options = cells.context.options
        self._present = [
            index
            for index, text in enumerate(cells.texts)
            if text.casefold() not in MISSING_NUMBERS and text not in options.na
        ]
        texts = [cells.texts[index] for index in self._present]
        readings = {form: _parse(texts, form) for form in _formats(texts, options.date_format)}
        most = max((dates.count() for dates in readings.values()), default=0)
        self._readings = {
            form: dates
            for form, dates in readings.items()
            if dates.count() == most and 2 * most > len(texts)
        }

    def __bool__(self) -> bool:
        return bool(self._readings)

    def labels(self) -> list[str]:
        """The texts in ISO form, or as they were written if the dates are in doubt."""
        texts = list(self._cells.texts)
        if self and self._doubt() is None:
            for index, date in zip(self._present, next(iter(self._readings.values())), strict=True):
                texts[index] = text_of(date)
        return texts

    def values(self) -> Floats:
        if doubt := self._doubt():
            raise MmanovaError(doubt)
        values = np.full(len(self._cells.texts), np.nan)
        values[self._present] = days(next(iter(self._readings.values())), self._cells.context)
        return self._cells.spread(values)

    def _doubt(self) -> str | None:
        (form, dates), *others = self._readings.items()
        present = np.array(self._present)
        if dates.hasnans:
            text, where = self._cells.first(present[dates.isna()])
            return (
                f"{where}, which is not a date like the others. Correct it, give "
                f"{flag('na', text)} if it means a missing value, or wrap the column in `C()`."
            )
        for other_form, other in others:
            if not other.equals(dates):
                return (
                    f"{self._cells.first(present[other != dates])[1]}, where the day or the month "
                    f"may come first. Give {flag('date_format', form)} or "
                    f"`--date-format {other_form}`, or wrap the column in `C()`."
                )
        return None


def _formats(texts: list[str], given: str | None) -> list[str]:
    example = next(filter(_SHAPE.fullmatch, texts[:20]), None)
    clock = ["", " %H:%M", " %H:%M:%S"] if example and ":" in example else [""]
    usual = [
        form + time
        for shape, forms in _SHAPES.items()
        if example and re.match(shape, example)
        for form in forms
        for time in ([""] if form == "ISO8601" else clock)
    ]
    return [given] if given and _parse(texts[:20], given).count() else usual


def _parse(texts: list[str], form: str) -> pd.Series:
    try:
        dates = pd.to_datetime(pd.Series(texts, dtype=str), format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise MmanovaError(f"`date_format` cannot be {form!r}. Write it like %d/%m/%Y.") from error
    dates = dates.dt.tz_convert(None)
    if dates.dtype == "datetime64[ns]" and dates.hasnans:
        # pandas 2 parses into nanoseconds, which span only the years 1677 to 2262.
        dates = dates.astype("datetime64[us]")
        for place in np.flatnonzero(dates.isna()):
            with suppress(ValueError, OverflowError):
                dates.iloc[place] = _parse_one(texts[place], form)
    return dates


def _parse_one(text: str, form: str) -> np.datetime64:
    date = datetime.fromisoformat(text) if form == "ISO8601" else datetime.strptime(text, form)
    return np.datetime64(date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date, "us")
