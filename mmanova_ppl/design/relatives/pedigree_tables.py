"""Read a table of animals and their parents, as people keep it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmanova_ppl.design.relatives.animal_labels import is_unknown, matches, plainest, spellings
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.support.notes import Severity, routine, serious, severity_of
from mmanova_ppl.tables.options import flag
from mmanova_ppl.tables.spelling import is_number
from mmanova_ppl.tables.table import ReadOptions, Table, read_table

_ROW_NAMES = re.compile(r"column_1|Unnamed: 0|rownames")
_ANIMAL = "i?id|animal|ind(iv(idual)?)?|progeny|offspring|child|genotype|name|tag"
_SIRE = "sire|father|dad|pat(ernal)?|male(parent)?|parent1"
_DAM = "dam|mother|mum|mom|mat(ernal)?|female(parent)?|parent2"
_NO_PARENT = "sex|gender|gen(eration)?|(birth)?(year|date)|born|dob|yob|cohort|herd|breed|mgs"
_SEXES = ({"m", "f"}, {"male", "female"})


class Line(NamedTuple):
    """One row. An unknown parent is an empty label."""

    animal: str
    sire: str
    dam: str

    @property
    def parents(self) -> tuple[str, str]:
        return self.sire, self.dam


def read_parents(
    data: Any, animal: str | None, parents: Sequence[str] | None, read: ReadOptions | None
) -> tuple[dict[str, tuple[str, str]], list[str]]:
    """The parents of each animal that has a row, and notes."""
    # A code for an unknown parent may also be an animal's label, so `na` is applied here.
    plain = read or ReadOptions()
    if isinstance(plain, ReadOptions):
        plain = replace(plain, na=(), duplicates=plain.duplicates or "number")
    table = read_table(data, plain)
    options, notes = read or table.options, list(table.notes)
    columns = _columns(table, animal, [parents] if isinstance(parents, str) else parents, notes)
    lines = _without_codes(_lines(table, columns, options), options, notes)
    listed = _parents_by_animal(table, _spelled_alike(lines, options.case, notes))
    if not any(map(any, listed.values())):
        raise MmanovaError(
            f"No animal of the pedigree has a parent in {listing(columns[1:])}. "
            "Name the parents' columns with `parents=`."
        )
    # The reader's doubts about missing labels are settled above, but not those about lost digits.
    notes += [note for note in table.notes if severity_of(note) is Severity.SERIOUS]
    return listed, [*dict.fromkeys(notes), *_role_notes(listed)]


def _called(pattern: str, columns: Sequence[str]) -> list[str]:
    """The columns with such a name, as `Sire`, `sire_id` and `ID.sire` are."""
    whole = re.compile(rf"(id)?({pattern})(id|no|number|name|code|tag)?")
    return [name for name in columns if whole.fullmatch(re.sub(r"[\W_]", "", name.casefold()))]


def _holds_sexes(table: Table, column: str) -> bool:
    return {label.casefold() for label in table.quiet().labels(column)[1]} in _SEXES


def _columns(
    table: Table, animal: str | None, parents: Sequence[str] | None, notes: list[str]
) -> list[str]:
    """The animal's column and its parents': as given, or by their names, or by their places."""
    columns = table.columns
    if len(columns) > 3 and _ROW_NAMES.fullmatch(columns[0]):
        columns = columns[1:]
    spare = [name for name in columns if name != animal and name not in (parents or ())]
    named = [*_called(_SIRE, spare)[:1], *_called(_DAM, spare)[:1]] if parents is None else parents
    spare = [name for name in spare if name not in named]
    chosen = [animal] if animal is not None else spare[:1]
    if animal is None and {*named} != {*columns[1:3]}:
        chosen = _called(_ANIMAL, spare)[:1] or chosen
    chosen = [*chosen, *named]
    for name in spare if parents is None else ():
        if len(chosen) < 3 and name not in chosen and not _called(_NO_PARENT, [name]):
            chosen += [] if len(columns) > 3 and _holds_sexes(table, name) else [name]
    if len(set(chosen)) != len(chosen) or len(chosen) not in ((3,) if parents is None else (2, 3)):
        raise MmanovaError(
            "A pedigree needs a column for the animal and one for each of its two parents, and "
            f"this has {listing(columns)}. Name them with `animal=` and `parents=`."
        )
    if len(columns) > 3 and parents is None:
        note = f"The pedigree's animals are `{chosen[0]}`, and their parents {listing(chosen[1:])}."
        notes.append(routine(note) if len(named) == 2 else note)
    return chosen


def _lines(table: Table, columns: Sequence[str], options: ReadOptions) -> list[Line]:
    texts = [
        np.array([*labels, ""], dtype=object)[codes] for codes, labels in map(table.labels, columns)
    ]
    rows = list(zip(*texts, strict=True))
    # Reading gave a repeated name, as in `1 0 0`, the endings .1 and .2.
    names = tuple(re.sub(r"\.[12]$|^column_[23]$", "", name) for name in columns)
    known = {text.casefold() for row in rows for text in row}
    is_data = (
        is_number(n) or is_unknown(n) or n in options.na or n.casefold() in known for n in names[1:]
    )
    if names != ("0", "1", "2") and all(is_data):
        # The file has no header, so its first animal was taken for one.
        rows.append(names)
    return [Line(*(*row, "")[:3]) for row in rows]


def _without_codes(lines: list[Line], options: ReadOptions, notes: list[str]) -> list[Line]:
    """Blank the codes for an unknown parent."""
    labels = dict.fromkeys(label for line in lines for label in line if label)
    given = {plainest(code, keep_case=True) for code in options.na}
    asked = {label for label in labels if given and plainest(label, keep_case=True) in given}
    codes = asked | {label for label in labels if is_unknown(label) and label not in options.label}
    for line in lines:
        if line.animal in codes and plainest(line.animal) not in map(plainest, line.parents):
            # A number with a row is an animal, as when they are counted from 0. One that the
            # user calls missing must have a known parent too.
            has_parent = any(parent and parent not in codes for parent in line.parents)
            if has_parent if line.animal in asked else is_number(line.animal):
                codes.remove(line.animal)
    if codes:
        notes.append(routine(f"In the pedigree, {listing(sorted(codes))} stood for no parent."))
    return [Line(*("" if label in codes else label for label in line)) for line in lines]


def _spelled_alike(lines: list[Line], case: str | None, notes: list[str]) -> list[Line]:
    """Give a parent without a row the spelling of the one animal that it looks like."""
    groups = spellings((label for line in lines for label in line), keep_case=case == "keep")
    same = matches(groups, {line.animal for line in lines})
    if same:
        parent, animal = next(iter(same.items()))
        notes.append(
            f"The pedigree spells {counted(len(same), 'parent')} unlike any animal. Each was taken "
            f"as the one that it looks like, as `{parent}` was as `{animal}`: if it is another, "
            "give it a row of its own."
        )
    apart = [group for group in groups if not same.keys() & set(group)]
    if case == "merge":
        same |= {label: group[0] for group in apart for label in group}
    elif apart:
        notes.append(
            f"The pedigree has {listing(apart[0])}, which were kept as different animals. If they "
            "are one, spell them alike."
        )
    return [Line(*(same.get(label, label) for label in line)) for line in lines] if same else lines


def _parents_by_animal(table: Table, lines: Sequence[Line]) -> dict[str, tuple[str, str]]:
    first_row: dict[str, int] = {}

    def place(row: int) -> str:
        return table.row(row) if row < len(table) else "its first row"

    for row, line in enumerate(lines):
        if not line.animal and any(line.parents):
            raise MmanovaError(
                f"The pedigree has parents but no animal in {place(row)}. Name it. If its name "
                "only looks like a missing value, give that to `--label` (`ReadOptions(label=)`)."
            )
        earlier = first_row.setdefault(line.animal, row)
        if sorted(lines[earlier].parents) != sorted(line.parents):
            raise MmanovaError(
                f"The pedigree lists `{line.animal}` twice with different parents, in "
                f"{place(earlier)} and in {place(row)}. Keep one of the two."
            )
    return {animal: lines[row].parents for animal, row in first_row.items() if animal}


def _role_notes(listed: dict[str, tuple[str, str]]) -> list[str]:
    """A label that is both sire and dam is a plant, a slip, or a code that we do not know."""
    selfed = Counter(sire for sire, dam in listed.values() if sire and sire == dam)
    founders = {animal for animal, parents in listed.items() if not any(parents)}
    for parent, count in selfed.most_common():
        if not any(listed.get(parent, ())) and count > len(founders - {parent}):
            return [
                serious(
                    f"`{parent}` is both sire and dam of {counted(count, 'animal')} at the top of "
                    "the pedigree, so they were taken as its inbred offspring. If it means an "
                    f"unknown parent, give {flag('na', parent)} when the pedigree is read."
                )
            ]
    sires, dams = (dict.fromkeys(filter(None, side)) for side in zip(*listed.values(), strict=True))
    both = [parent for parent in sires if parent in dams]
    return [f"The pedigree has {listing(both, 3)} as both kinds of parent."] if both else []
