"""How one cell may spell a number, a missing value or a label."""

import re
import unicodedata
from collections.abc import Collection
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd

SPREADSHEET_ERRORS = frozenset(
    ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#wert!", "#zahl!"]
)
# Among labels only these are missing: `None` and `-` are often treatments.
MISSING_LABELS = SPREADSHEET_ERRORS | {"na", "n/a", "#n/a", "#nv", "<na>", "nan", "nat", "."}
MISSING_NUMBERS = MISSING_LABELS | {
    *("", "-", "--", "---", "–", "—", "?", "*", "..", "...", "-nan", "\\n"),
    *("null", "none", "missing", "n.a.", "n.a", "#na"),
}

# Unicode's joiners stay, because they change how words and emoji are written.
_INVISIBLE = dict.fromkeys([0x00, 0x1A, 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_SIGNS = str.maketrans("−–’", "--'")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def tidy(text: str) -> str:
    """Text without the differences that cannot be seen."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
        text = text.encode(errors="replace").decode()
    return " ".join(text.split())


def read_number(text: str, decimal: str) -> float | None:
    """The number that tidy text spells with this decimal mark, if it spells one."""
    if not text.isascii():
        text = text.translate(_FULL_WIDTH).translate(_SIGNS)
    if _NUMBERS[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return None


def is_number(text: str) -> bool:
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def decimal_mark(cells: Collection[str]) -> str | None:
    """The mark that some cell can only be read with, unless cells disagree."""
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


def is_word(text: str) -> bool:
    """Whether tidy text is neither a number nor a missing one."""
    return text.casefold() not in MISSING_NUMBERS and not is_number(text)


def is_whole(value: Decimal) -> bool:
    return value.is_finite() and value == value.to_integral_value()


def text_of(value: object) -> str:
    """A value as a label, spelled the same whatever type holds it."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, Decimal):
        value = int(value) if is_whole(value) else float(value)
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() and abs(float(value)) < 1e16 else str(value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if hasattr(value, "calendar"):
        return str(value).removesuffix(" 00:00:00")
    return value.isoformat() if isinstance(value, date) else str(value)


def label_of(value: object) -> str:
    """A label from outside the table, as the table would spell it."""
    return tidy(text_of(value))


def shown(text: str) -> str:
    """A cell as a message quotes it."""
    printable = "".join(char if char.isprintable() else "?" for char in text[:40])
    return f"`{printable}{'...' if len(text) > 40 else ''}`"


def natural_key(label: str) -> tuple[object, ...]:
    """Sorts numbers by value, and `plot 2` before `plot 10`."""
    value = read_number(label, ".")
    if value is not None:
        return (0, value, label)
    parts = re.split(r"([0-9]{1,30})", label.casefold())
    return (1, [int(part) if index % 2 else part for index, part in enumerate(parts)], label)
