"""The options that settle an ambiguous table, and their command-line flags."""

import argparse
import io
import numbers
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from mmanova_ppl.support.errors import MmanovaError, check_choice

_CHOICES = {
    "decimal": (".", ","),
    "case": ("keep", "merge"),
    "duplicates": ("first", "last", "number"),
}
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left out is detected.

    Attributes:
        encoding: A text file's encoding, such as "cp1250".
        separator: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one then groups thousands.
        sheet: The name of a workbook's sheet.
        group: The group of a netCDF file.
        header_row: The row of a file that names the columns, counted from 1.
        skip_rows: Rows of a file to leave out, counted in the same way.
        na: More spellings of a missing value, such as "-999".
        label: Words that are real labels although they look missing, such as "NA".
        case: "keep" or "merge" labels that differ only in case.
        duplicates: Of columns with one name, use the "first" or the "last", or "number" them.
        date_format: How dates are written, such as "%d/%m/%Y".
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    group: str | None = None
    header_row: int | None = None
    skip_rows: Sequence[int] = ()
    na: Sequence[str] = ()
    label: Sequence[str] = ()
    case: str | None = None
    duplicates: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            if getattr(self, option) is not None:
                check_choice(option, getattr(self, option), choices)
        for option in ("encoding", "separator", "sheet", "group", "date_format"):
            if not isinstance(getattr(self, option), str | None):
                raise MmanovaError(f"`{option}` takes text, not {getattr(self, option)!r}.")
        tidied = {
            "separator": self.separator and _separator(self.separator),
            "header_row": None if self.header_row is None else _row_number(self.header_row),
            "skip_rows": tuple(map(_row_number, _several(self.skip_rows))),
            "na": tuple(str(word).strip() for word in _several(self.na)),
            "label": tuple(str(word).strip() for word in _several(self.label)),
        }
        for option, value in tidied.items():
            object.__setattr__(self, option, value)
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def for_new_rows(self) -> "ReadOptions":
        """The options that say what cells mean, without those about one file's layout."""
        return ReadOptions(
            decimal=self.decimal,
            na=self.na,
            label=self.label,
            case=self.case,
            date_format=self.date_format,
        )


def _several(value: Any) -> Iterable[Any]:
    return value if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _row_number(value: object) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise MmanovaError(f"A file's rows are counted from 1, so {value!r} is not one.")
    return int(value)


def _separator(name: str) -> str:
    separator = _NAMED_SEPARATORS.get(name, name)
    if len(separator) != 1 or separator in '"\r\n\0':
        raise MmanovaError(f"`separator` cannot be {name!r}. Give one character, tab or space.")
    return separator


def _check_encoding(name: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=name)
    except (LookupError, ValueError):
        raise MmanovaError(f"There is no encoding {name!r}. Try utf-8 or cp1252.") from None


def flag(option: str, value: object) -> str:
    """An option as a message names it, for the command line and for Python."""
    word = shlex.quote(str(value))
    joint = "=" if word.startswith("-") else " "
    return f"`--{option.replace('_', '-')}{joint}{word}` (`ReadOptions({option}={value!r})`)"


def add_read_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`."""
    add = parser.add_argument_group("reading the table (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--separator", metavar="CHAR", help="the character between fields, or tab or space")
    add("--decimal", choices=_CHOICES["decimal"], metavar="MARK", help="a point or a comma")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--group", metavar="PATH", help="the group of a netCDF file")
    add("--header-row", type=int, metavar="N", help="the row that names the columns, from 1")
    add("--skip-rows", type=_rows, action="extend", metavar="N,M", help="rows to leave out")
    add("--na", action="append", metavar="TEXT", help="means a missing value; repeatable")
    add("--label", action="append", metavar="TEXT", help="is a real label, as NA may be")
    add("--case", choices=_CHOICES["case"], help="labels that differ only in case")
    add("--duplicates", choices=_CHOICES["duplicates"], help="columns that share a name")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def _rows(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give row numbers, such as 2,31") from None


def read_options_from(namespace: argparse.Namespace) -> ReadOptions:
    """The options that the flags of `add_read_flags` gave."""
    given = {field.name: getattr(namespace, field.name) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})
