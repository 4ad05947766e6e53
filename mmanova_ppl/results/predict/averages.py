"""Equal weights over a term's cells, given the labels of some factors.

Crossed factors are averaged over all their combinations, whether or not the table has them. A
factor that is nested in others is averaged within each of their combinations.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import locate, number_combinations
from mmanova_ppl.design.terms.margins import refines
from mmanova_ppl.support.arrays import Booleans, Integers

# Columns of the frames here are factors' names, which are text, and this.
_WEIGHT = 0


@dataclass(frozen=True, eq=False)
class Averages:
    """`weights` is (average, cell). `of_row` is each row's average, or -1 if it has none."""

    cells: Integers
    weights: sparse.csr_array
    of_row: Integers


class Layout:
    """Which factors of a design are nested in which."""

    def __init__(self, design: Design) -> None:
        self.factors = list(dict.fromkeys(name for term in design.terms for name in term.factors))
        self._design, self._cells = design, design.cells.by_member(self.factors)
        self._codes = self._cells.codes

    def _is_within(self, inner: str, outer: str) -> bool:
        """By the labels, as a pupil is in one school, or by the formula, as in `outer/inner`."""
        codes, terms = self._codes, self._design.terms
        return refines(codes[inner], codes[outer]) or all(
            outer in term.factors for term in terms if inner in term.factors
        )

    @cached_property
    def parents(self) -> dict[str, list[str]]:
        """Each factor's parents, which come before it. Of two within each other, the first is."""
        within = {
            inner: [name for name in self.factors if name != inner and self._is_within(inner, name)]
            for inner in self.factors
        }
        order = sorted(self.factors, key=lambda name: len(within[name]))
        return {
            name: [each for each in order[:place] if each in within[name]]
            for place, name in enumerate(order)
        }

    def _with_ancestors(self, names: Iterable[str]) -> set[str]:
        found = set(names)
        for name in reversed(self.parents):
            if name in found:
                found |= set(self.parents[name])
        return found

    def settled_by(self, given: Iterable[str]) -> set[str]:
        """The factors that have one label wherever the given ones do."""
        columns = [self._codes[name] for name in given]
        groups = number_combinations(columns, len(self._cells.counts))[0]
        ancestors = self._with_ancestors(given)
        return {name for name in ancestors if refines(groups, self._codes[name])}

    def _grid(self, names: set[str]) -> pd.DataFrame:
        """Every combination of these factors, which include their parents, with its weight."""
        grid = pd.DataFrame({_WEIGHT: [1.0]})
        for name, parents in self.parents.items():
            if name not in names:
                continue
            own = pd.DataFrame({each: self._codes[each] for each in (*parents, name)})
            own = own.drop_duplicates()
            grid = grid.merge(own, on=parents) if parents else grid.merge(own, how="cross")
            siblings = grid.groupby([each for each in grid if each != name])[name]
            grid[_WEIGHT] /= siblings.transform("size")
        return grid

    def occurs(self, given: Mapping[str, Integers], count: int) -> Booleans:
        """Whether each row's labels can go together: a nested label has its own parent's."""
        grid = self._grid(self._with_ancestors(given))
        return locate(grid[list(given)].to_numpy(dtype=np.intp), list(given.values()), count) >= 0

    def averages(self, term: Term, given: Mapping[str, Integers], count: int) -> Averages:
        """A batch is averaged over the cells that it has, unless it has none."""
        own = self._with_ancestors(term.factors)
        relevant = [name for name in given if own & self._with_ancestors([name])]
        grid = self._grid(self._with_ancestors([*own, *relevant]))
        average, conditions = number_combinations([grid[f].to_numpy() for f in relevant], len(grid))
        cell, cells = number_combinations([grid[f].to_numpy() for f in term.factors], len(grid))
        weights = grid[_WEIGHT].to_numpy()
        if not term.flat:
            fitted = (locate(term.levels, list(cells.T), len(cells)) >= 0)[cell]
            weights = weights * (fitted | (np.bincount(average, fitted) == 0)[average])
        weights = weights / np.bincount(average, weights)[average]
        of_row = locate(conditions, [given[name] for name in relevant], count)
        used = (weights > 0) & np.isin(average, of_row)
        kept, cell = np.unique(cell[used], return_inverse=True)
        shape = len(conditions), len(kept)
        return Averages(
            cells[kept], sparse.csr_array((weights[used], (average[used], cell)), shape), of_row
        )
