"""Text as the labels of a factor."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np

from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import counted
from mmanova_ppl.support.notes import serious
from mmanova_ppl.tables.distinct import Distinct
from mmanova_ppl.tables.footer import TOTALS
from mmanova_ppl.tables.options import flag
from mmanova_ppl.tables.spelling import (
    MISSING_LABELS,
    MISSING_NUMBERS,
    natural_key,
    shown,
)

_DECIMAL = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
# How a spreadsheet writes a whole number of twelve digits or more.
_ROUNDED = re.compile(r"[1-9][.,][0-9]+[eE]\+(?:1[1-9]|[23][0-9])")


def coded(cells: Distinct, *, sort: bool) -> tuple[Integers, tuple[str, ...]]:
    """Codes and distinct labels. The codes are not copied unless they change."""
    texts = ["" if text in cells.context.options.na else text for text in cells.texts]
    labels = [text for text in dict.fromkeys(texts) if text]
    if sort:
        labels.sort(key=natural_key)
    if labels == texts:
        return cells.codes, tuple(labels)
    places = {label: place for place, label in enumerate(labels)}
    smallest = np.min_scalar_type(-len(labels) - 1)
    recode = np.array([*(places.get(text, -1) for text in texts), -1], dtype=smallest)
    return recode[cells.codes], tuple(labels)


def as_file_labels(cells: Distinct) -> Distinct:
    """Settle what a file cannot mark: which cells are missing, booleans or numbers."""
    cells = _without_missing(cells)
    present = {text for text in cells.texts if text}
    totals = [index for index, text in enumerate(cells.texts) if TOTALS.fullmatch(text)]
    if totals and not present & set(cells.context.options.label):
        text, where = cells.first(totals)
        cells.context.note(
            f"{where}, which was read as a label. If such rows sum up others, give "
            f"{flag('na', text)} to leave them out."
        )
    if rounded := [index for index, text in enumerate(cells.texts) if _ROUNDED.fullmatch(text)]:
        note_lost_digits(cells, rounded)
    if {text.casefold() for text in present} <= {"true", "false"}:
        return replace(cells, texts=[text.capitalize() for text in cells.texts])
    if all(map(_DECIMAL.fullmatch, present)):
        return _as_numerals(cells)
    return cells


def note_lost_digits(cells: Distinct, rounded: Iterable[int]) -> None:
    cells.context.note(
        serious(
            f"{cells.first(rounded)[1]}, a long label that may have lost its last digits, so that "
            "different levels became one. Keep such labels as text from the start."
        )
    )


def _without_missing(cells: Distinct) -> Distinct:
    options = cells.context.options
    doubtful = {
        index: text
        for index, text in enumerate(cells.texts)
        if text and text.casefold() in MISSING_NUMBERS
        if text not in options.label and text not in options.na
    }
    if not doubtful:
        return cells
    others = [text for index, text in enumerate(cells.texts) if text and index not in doubtful]
    among_numbers = bool(others) and all(map(_DECIMAL.fullmatch, others))
    # Beside EU and AS it is North America, and beside Ca and Mg, Na is sodium.
    among_codes = bool(others) and all(re.fullmatch("[A-Z]{2,4}", text) for text in others)
    texts = list(cells.texts)
    for index, text in doubtful.items():
        is_label = (text == "NA" and among_codes) or text in ("Na", "Nan", "Nat")
        where = f"{cells.first([index])[1]} ({counted(cells.count([index]), 'row')} in all)"
        if among_numbers or (text.casefold() in MISSING_LABELS and not is_label):
            texts[index] = ""
            cells.context.note(
                f"{where}, which was read as missing. If it is a label, give {flag('label', text)}."
            )
        else:
            cells.context.note(
                f"{where}, which was read as a label. If it means a missing value, give "
                f"{flag('na', text)}."
            )
    return replace(cells, texts=texts)


def _as_numerals(cells: Distinct) -> Distinct:
    """Spell 12.0 and 0,5 as a frame would. 007 and 1.10 may be names, so they stay."""
    texts = [re.sub(r"\.0{1,2}$", "", text.replace(",", ".")) for text in cells.texts]
    cells = replace(cells, texts=texts)
    if alike := _alike(texts, float):
        cells.context.note(
            f"{_both(cells, alike[0])}. They are equal as numbers, but were kept as two labels. "
            "If they are one, spell them alike."
        )
    return cells


def settle_case(cells: Distinct) -> Distinct:
    """Merge labels that differ only in case if asked to, and else point them out."""
    case = cells.context.options.case
    alike = [] if case == "keep" else _alike(cells.texts, str.casefold)
    if not alike:
        return cells
    if case is None:
        cells.context.note(
            f"{_both(cells, alike[0])}. Labels that differ only in case were kept apart. Give "
            f"{flag('case', 'merge')} to join them, or `--case keep`."
        )
        return cells
    spelling = {text: min(group) for group in alike for text in group}
    return replace(cells, texts=[spelling.get(text, text) for text in cells.texts])


def _alike(texts: list[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    """Groups of different texts that have the same key."""
    groups: dict[Hashable, list[str]] = {}
    for text in dict.fromkeys(filter(None, texts)):
        groups.setdefault(key(text), []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def _both(cells: Distinct, group: list[str]) -> str:
    rarer, commoner = sorted(group[:2], key=lambda text: cells.count([cells.texts.index(text)]))
    return f"{cells.first([cells.texts.index(rarer)])[1]}, and {shown(commoner)} elsewhere"
