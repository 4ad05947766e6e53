"""A column as its distinct values, so that each is interpreted only once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.tables.options import ReadOptions
from mmanova_ppl.tables.source import Source
from mmanova_ppl.tables.spelling import shown

_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Context:
    """Where a column comes from, and where its notes go."""

    name: str
    source: Source
    options: ReadOptions
    notes: list[str]

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


@dataclass(frozen=True, eq=False)
class Distinct:
    """Codes into `texts`, with -1 for a missing value. Unused texts are empty."""

    context: Context
    codes: Integers
    texts: list[str]

    def first(self, indices: Iterable[int]) -> tuple[str, str]:
        """The first cell with one of these texts, and a phrase that says where it is."""
        position = int(np.isin(self.codes, list(indices)).argmax())
        text = self.texts[self.codes[position]]
        row = self.context.source.row(position)
        return text, f"`{self.context.name}` has {shown(text)} in {row}"

    def count(self, indices: Iterable[int]) -> int:
        return int(np.isin(self.codes, list(indices)).sum())

    def spread(self, values: Iterable[float]) -> Floats:
        """One value for each text, to one for each row."""
        return np.array([*values, np.nan], dtype=float)[self.codes]


def occurring(codes: Integers, count: int) -> Booleans:
    """Which codes occur. A thin sample of a long column usually shows that all do."""
    seen = np.zeros(count + 1, dtype=bool)
    seen[codes[:: len(codes) // _CHUNK + 1]] = True
    for start in range(0, len(codes), _CHUNK):
        if seen[:-1].all():
            break
        seen[codes[start : start + _CHUNK]] = True
    return seen[:-1]
