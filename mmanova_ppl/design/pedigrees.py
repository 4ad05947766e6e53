"""`pedigree`: from a table of animals and their parents to the additive relationship."""

import graphlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.design.relationships import PedigreeRelationship
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError, counted, listing, unknown
from mmanova_ppl.tables.table import ReadOptions, Table, read_table

_UNKNOWN = frozenset(["0", "-1", ".", "*", "-", "?", "na", "n/a", "nan", "<na>", "none", "unknown"])
_ROW_NAMES = re.compile(r"column_1|Unnamed: 0|rownames")


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree:
    """Animals and their parents, as a value for `relationship=`. `pedigree` makes one."""

    labels: tuple[str, ...]
    relationship: PedigreeRelationship
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        founders = int((self.relationship.parents < 0).all(axis=1).sum())
        inbred = int((self.relationship.inbreeding > 0).sum())
        counts = f"{counted(len(self), 'animal')}, {counted(founders, 'founder')}"
        return f"Pedigree({counts}, {inbred:,} inbred)"

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's coefficient of inbreeding."""
        return pd.Series(self.relationship.inbreeding, self.labels, name="inbreeding", copy=True)

    def matrix(self, animals: Sequence[object] | None = None) -> pd.DataFrame:
        """The additive relationship among some animals, or among all, as a dense matrix."""
        labels = self.labels if animals is None else [str(each) for each in animals]
        places = pd.Index(self.labels).get_indexer(labels)
        if (places < 0).any():
            raise unknown("animal", labels[places.argmin()], self.labels)
        if len(self) * len(labels) > 10**8:
            raise MmanovaError("So dense a matrix would take gigabytes. Name fewer animals.")
        return pd.DataFrame(self.relationship.among(places), labels, labels)


def _columns(table: Table, animal: str | None, parents: Sequence[str] | None) -> list[str]:
    columns = table.columns
    if len(columns) > 3 and _ROW_NAMES.fullmatch(columns[0]):
        columns = columns[1:]
    parents = [parents] if isinstance(parents, str) else parents
    spare = [name for name in columns if name != animal and name not in (parents or ())]
    chosen = spare[:1] if animal is None else [animal]
    chosen += [name for name in spare if name not in chosen][:2] if parents is None else parents
    if len(set(chosen)) != len(chosen) or len(chosen) not in ((3,) if parents is None else (2, 3)):
        raise MmanovaError(
            "A pedigree needs a column for the animal and one for each of its two parents, and "
            f"this has {listing(chosen)}. Name them with `animal=` and `parents=`."
        )
    return chosen


def _lines(table: Table, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """Each row's animal and two parents, with an empty label for an unknown one."""
    texts = [
        np.array([*labels, ""], dtype=object)[codes] for codes, labels in map(table.labels, columns)
    ]
    lines = list(zip(*texts, strict=True))
    # Reading gave a repeated name, as in `1 0 0`, the endings .1 and .2.
    names = tuple(re.sub(r"\.[12]$|^column_[23]$", "", name) for name in columns)
    known = {text.casefold() for line in lines for text in line} | _UNKNOWN | {""}
    if names != ("0", "1", "2") and all(n.isdecimal() or n.casefold() in known for n in names[1:]):
        # The file has no header, so its first animal was taken for one.
        lines.append(names)
    lines = [(*line, "")[:3] for line in lines]
    # A 0 that is listed with parents other than 0 is an animal, as when they are counted from 0.
    real = {line[0] for line in lines if line[0] in ("0", "-1") and line[0] not in line[1:]}
    return [
        tuple("" if text.casefold() in _UNKNOWN and text not in real else text for text in line)
        for line in lines
    ]


def _parents_by_animal(
    table: Table, lines: Sequence[tuple[str, ...]]
) -> dict[str, tuple[str, ...]]:
    first_row: dict[str, int] = {}

    def place(row: int) -> str:
        return table.row(row) if row < len(table) else "its first row"

    for row, (animal, *parents) in enumerate(lines):
        if not animal and any(parents):
            raise MmanovaError(f"The pedigree has parents but no animal in {place(row)}. Name it.")
        earlier = first_row.setdefault(animal, row)
        if sorted(lines[earlier][1:]) != sorted(parents):
            raise MmanovaError(
                f"The pedigree lists `{animal}` twice with different parents, in "
                f"{place(earlier)} and in {place(row)}. Keep one of the two."
            )
    return {animal: lines[row][1:] for animal, row in first_row.items() if animal}


def _generations(labels: Sequence[str], parents: Integers) -> list[Integers]:
    """The founders, then at each step the animals whose parents have both come before."""
    sorter = graphlib.TopologicalSorter(
        {
            animal: [each for each in pair if each >= 0]
            for animal, pair in enumerate(parents.tolist())
        }
    )
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        loop = [labels[animal] for animal in error.args[1][1:]]
        through = f", through {listing(loop[:-1])}" if len(loop) > 1 else ""
        raise MmanovaError(
            f"The pedigree has a loop: `{loop[-1]}` is its own ancestor{through}. "
            "Correct their parents."
        ) from None
    generations = []
    while ready := sorter.get_ready():
        generations.append(np.sort(ready))
        sorter.done(*ready)
    return generations


def pedigree(
    table: Any,
    *,
    animal: str | None = None,
    parents: Sequence[str] | None = None,
    read: ReadOptions | None = None,
) -> Pedigree:
    """Read a pedigree, for `relationship=`.

    The rows may be in any order. An unknown parent is 0, NA or blank, and a parent that has no
    row of its own is a founder.

    Args:
        table: A frame, or the path of a table.
        animal: The column of animals. By default, the first.
        parents: The columns of their parents. By default, the next two.
        read: How to read a file that is ambiguous.
    """
    from mmanova_ppl.design.inbreeding import inbreeding

    table = read_table(table, ReadOptions(duplicates="number") if read is None else read)
    notes = list(table.notes)
    columns = _columns(table, animal, parents)
    listed = _parents_by_animal(table, _lines(table, columns))
    named = [parent for pair in listed.values() for parent in pair if parent]
    if not named:
        raise MmanovaError(
            f"No animal of the pedigree has a parent in {listing(columns[1:])}. "
            "Name the parents' columns with `parents=`."
        )
    labels = tuple(dict.fromkeys([*listed, *named]))
    places = {label: place for place, label in enumerate(labels)} | {"": -1}
    codes = np.array([[places[each] for each in listed.get(label, ("", ""))] for label in labels])
    generations = _generations(labels, codes)
    related = PedigreeRelationship(
        codes, np.concatenate(generations), inbreeding(codes, generations)
    )
    if len(table.columns) > 3 and parents is None:
        notes.append(f"The pedigree's parents were taken from {listing(columns[1:])}.")
    if both := [labels[each] for each in np.intersect1d(*codes.T) if each >= 0]:
        notes.append(f"The pedigree has {listing(both, 3)} as both kinds of parent.")
    return Pedigree(labels, related, tuple(notes))
