"""How much a note matters to its reader. A note is text, so plain strings are notes too."""

from collections.abc import Iterable
from enum import IntEnum


class Severity(IntEnum):
    """In the order in which notes are read."""

    SERIOUS = 0
    CAUTION = 1
    ROUTINE = 2


class Note(str):
    """A sentence or two, with its `severity`."""

    severity: Severity = Severity.CAUTION


def with_severity(text: str, severity: Severity) -> Note:
    note = Note(text)
    note.severity = severity
    return note


def serious(text: str) -> Note:
    """The numbers are probably wrong, or are not what they seem."""
    return with_severity(text, Severity.SERIOUS)


def routine(text: str) -> Note:
    """A fact for the record, which could not change the conclusion."""
    return with_severity(text, Severity.ROUTINE)


def severity_of(note: str) -> Severity:
    """A plain string is a caution: it could change the conclusion."""
    return note.severity if isinstance(note, Note) else Severity.CAUTION


def most_serious_first(notes: Iterable[str]) -> list[str]:
    return sorted(notes, key=severity_of)
