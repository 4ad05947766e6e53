"""`pedigree`: from a table of animals and their parents to the additive relationship."""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.design.relatives.animal_labels import matches, spellings
from mmanova_ppl.design.relatives.pedigree_tables import read_parents
from mmanova_ppl.design.relatives.relationships import PedigreeRelationship
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError, counted, listing, unknown
from mmanova_ppl.support.notes import Severity, severity_of
from mmanova_ppl.tables.spelling import label_of
from mmanova_ppl.tables.table import ReadOptions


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
        doubts = [note for note in self.notes if severity_of(note) is Severity.SERIOUS]
        return "\n".join([f"Pedigree({counts}, {inbred:,} inbred)", *doubts])

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's coefficient of inbreeding."""
        return pd.Series(self.relationship.inbreeding, self.labels, name="inbreeding", copy=True)

    def spelled_as(self, labels: Sequence[str]) -> "Pedigree":
        """The pedigree with `0062` called `62`, if it lacks that one of these labels."""
        own, wanted = set(self.labels), set(labels)
        if wanted <= own:
            return self
        pairs = [group for group in spellings([*self.labels, *labels]) if len(group) == 2]
        same = {old: new for old, new in matches(pairs, wanted).items() if new not in own}
        if not same:
            return self
        old, new = next(iter(same.items()))
        note = (
            f"The table spells {counted(len(same), 'animal')} unlike the pedigree. Each was taken "
            f"as the one that it looks like, as `{new}` was as `{old}`."
        )
        respelled = tuple(same.get(label, label) for label in self.labels)
        return replace(self, labels=respelled, notes=(*self.notes, note))

    def matrix(self, animals: Sequence[object] | None = None) -> pd.DataFrame:
        """The additive relationship among some animals, or among all, as a dense matrix."""
        labels = self.labels if animals is None else [label_of(each) for each in animals]
        places = pd.Index(self.spelled_as(labels).labels).get_indexer(labels)
        if (places < 0).any():
            raise unknown("animal", labels[places.argmin()], self.labels)
        if len(self) * len(labels) > 10**8:
            raise MmanovaError("So dense a matrix would take gigabytes. Name fewer animals.")
        return pd.DataFrame(self.relationship.among(places), labels, labels)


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

    The rows may be in any order. An unknown parent is 0, NA, blank or another usual code, and a
    parent that has no row of its own is a founder.

    Args:
        table: A frame, or the path of a table.
        animal: The column of animals. By default the one called so, or else the first.
        parents: The columns of their parents. By default those called so, or else the next two.
        read: How to read a file that is ambiguous. Its `na` adds codes for an unknown parent.
    """
    from mmanova_ppl.design.relatives.inbreeding import inbreeding

    listed, notes = read_parents(table, animal, parents, read)
    named = [parent for pair in listed.values() for parent in pair if parent]
    labels = tuple(dict.fromkeys([*listed, *named]))
    places = {label: place for place, label in enumerate(labels)} | {"": -1}
    codes = np.array([[places[each] for each in listed.get(label, ("", ""))] for label in labels])
    generations = _generations(labels, codes)
    related = PedigreeRelationship(
        codes, np.concatenate(generations), inbreeding(codes, generations)
    )
    return Pedigree(labels, related, tuple(notes))
