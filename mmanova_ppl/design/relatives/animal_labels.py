"""What a pedigree's labels may mean: an unknown parent, or an animal that is spelled two ways."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal

from mmanova_ppl.tables.spelling import MISSING_NUMBERS

_UNKNOWN_NUMBER = re.compile(r"(-?0+|-1|-9+)([.,]0+)?")
_UNKNOWN_WORD = re.compile(r"nil|unk(nown)?([ _.-]?(sire|dam|father|mother|parent))?")
# Wells and tags such as 1E3 are no numbers, so an exponent needs its sign.
_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?(e\+[0-9]{1,2})?")


def is_unknown(label: str) -> bool:
    """Whether it is one of the usual codes for an unknown parent."""
    text = label.casefold()
    matches = _UNKNOWN_NUMBER.fullmatch(text) or _UNKNOWN_WORD.fullmatch(text)
    return text in MISSING_NUMBERS or bool(matches)


def plainest(label: str, *, keep_case: bool = False) -> str:
    """One spelling for `007`, `7.0` and `7E+00`, and one for `Bo` and `BO`."""
    text = label.casefold()
    if _NUMBER.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == int(value):
        return str(int(value))
    return label if keep_case else text


def spellings(labels: Iterable[str], *, keep_case: bool = False) -> list[list[str]]:
    """The groups of distinct labels that have one plainest spelling."""
    groups: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        groups.setdefault(plainest(label, keep_case=keep_case), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def matches(groups: Iterable[list[str]], right: Collection[str]) -> dict[str, str]:
    """In each group of `spellings` that has just one `right` label, the others with that one."""
    found: dict[str, str] = {}
    for group in groups:
        if len(chosen := [label for label in group if label in right]) == 1:
            found |= {label: chosen[0] for label in group if label not in right}
    return found
