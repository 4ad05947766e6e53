"""How much a note matters to its reader. A note is text, so plain strings are notes too."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Self


class Severity(IntEnum):
    """In the order in which notes are read."""

    SERIOUS = 0
    CAUTION = 1
    ROUTINE = 2


class Note(str):
    """A sentence or two, with its `severity`."""

    severity: Severity

    def __new__(cls, text: str, severity: int = Severity.CAUTION) -> Self:
        note = super().__new__(cls, text)
        note.severity = Severity(severity)
        return note

    @property
    def text(self) -> str:
        return str(self)


def serious(text: str) -> Note:
    """The numbers are probably wrong, or are not what they seem."""
    return Note(text, Severity.SERIOUS)


def routine(text: str) -> Note:
    """A fact for the record, which could not change the conclusion."""
    return Note(text, Severity.ROUTINE)


def severity_of(note: str) -> Severity:
    """A plain string is a caution: it could change the conclusion."""
    return note.severity if isinstance(note, Note) else Severity.CAUTION


def most_serious_first(notes: Iterable[str]) -> list[str]:
    return sorted(notes, key=severity_of)


def to_print(notes: Iterable[str], verbose: bool = False) -> list[str]:
    """Those that could change the conclusion, or all if `verbose`, most serious first."""
    return most_serious_first(n for n in notes if verbose or severity_of(n) < Severity.ROUTINE)
