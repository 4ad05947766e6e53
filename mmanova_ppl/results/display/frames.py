"""A frame of results as text, each row with the digits that its spread supports."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import pandas as pd

from mmanova_ppl.results.criteria import QUANTILE_NAMES
from mmanova_ppl.results.display.wording import TextTable, number

IN_UNITS = ("mean", "sd", *QUANTILE_NAMES)
MOST_DECIMALS = 6
LEAST_P = 1e-4


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(str, label))
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def _like_spread(row: Mapping[Any, Any]) -> Callable[[float], str]:
    """Round to two digits of the row's interquartile range."""
    spread = row.get("q75", 0) - row.get("q25", 0)
    decimals = 1 - math.floor(math.log10(spread)) if 0 < spread < math.inf else None

    def show(value: float) -> str:
        if decimals is None or decimals > MOST_DECIMALS or abs(value) >= 1e9:
            return number(value, extra=1)
        return f"{value:z,.{max(decimals, 0)}f}"

    return show


def _cell(column: str, value: Any, in_units: Callable[[float], str]) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, Integral):
        return f"{value:,}"
    if column == "p_positive":
        return f"{value:.3f}"
    if column == "p":
        return f"<{LEAST_P}" if value < LEAST_P else f"{value:.4f}"
    return in_units(value) if column in IN_UNITS else number(value, extra=1)


def frame_table(title: str, frame: pd.DataFrame) -> TextTable:
    """The index becomes the leading columns, and `attrs["notes"]` goes beneath."""
    stubs, rows = frame.index.nlevels, []
    for key, row in zip(frame.index, frame.to_dict("records"), strict=True):
        in_units = _like_spread(row)
        labels = map(label_text, key if stubs > 1 else [key])
        rows.append([*labels, *(_cell(str(name), each, in_units) for name, each in row.items())])
    sides = (">" if pd.api.types.is_numeric_dtype(kind) else "<" for kind in frame.dtypes)
    return TextTable(
        title=title,
        header=[*map(str, frame.index.names), *frame.columns],
        rows=rows,
        align="<" * stubs + "".join(sides),
        notes=notes_of(frame),
        stubs=stubs,
    )


def notes_of(result: Any) -> list[str]:
    """The notes of a frame or of labelled draws."""
    notes = result.attrs.get("notes") or []
    return [notes] if isinstance(notes, str) else list(notes)
