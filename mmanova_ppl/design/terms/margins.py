"""P_b: the projection of a term's levels that removes its margins."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import Cells
from mmanova_ppl.design.rows.gram import GramSolver
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


def probe(n_levels: int) -> Floats:
    """A fixed, generic column. A linear map that is not zero does not send it to zero."""
    return np.random.default_rng(n_levels).standard_normal((n_levels, 1))


def refines(fine: Integers, coarse: Integers) -> bool:
    """Whether each group of `fine` lies within one group of `coarse`."""
    parent = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    parent[fine] = coarse
    return bool((parent[fine] == coarse).all())


class _Grouping:
    """Levels gathered into the levels of one margin."""

    def __init__(self, groups: Integers) -> None:
        _, self.groups, members = np.unique(groups, return_inverse=True, return_counts=True)
        self.count = len(members)
        order = np.argsort(self.groups, kind="stable")
        starts = np.concatenate([[0], np.cumsum(members)])
        self.mean = sparse.csr_array((np.repeat(1 / members, members), order, starts))

    def remove(self, values: Floats) -> Floats:
        means = self.mean @ values
        return values - (means if self.count == 1 else means[self.groups])


def _commute(first: _Grouping, second: _Grouping) -> bool:
    values = probe(len(first.groups))
    gap = first.remove(second.remove(values)) - second.remove(first.remove(values))
    return bool(np.abs(gap).max() < 1e-11)


def _join(first: Integers, second: Integers) -> Integers:
    """The finest grouping that both refine, for groupings that commute.

    Each group is named by its lowest member, so that equal groupings are equal arrays.
    """
    lowest = np.arange(len(first))
    for groups in (first, second):
        least = np.full(len(first), len(first))
        np.minimum.at(least, groups, lowest)
        lowest = least[groups]
    return lowest


def _rank_left(groupings: Sequence[_Grouping], n_levels: int) -> int:
    """The trace of Π (I - H), expanded into means over joined groupings."""
    singletons = np.arange(n_levels)
    expansion = {singletons.tobytes(): 1}
    for grouping in groupings:
        for key, coefficient in list(expansion.items()):
            joined = _join(np.frombuffer(key, singletons.dtype), grouping.groups).tobytes()
            expansion[joined] = expansion.get(joined, 0) - coefficient
    return sum(
        coefficient * len(np.unique(np.frombuffer(key, singletons.dtype)))
        for key, coefficient in expansion.items()
    )


class Contrasts:
    """The projection of the observed levels on what no margin explains, and its rank."""

    def __init__(self, observed: Booleans, margins: Sequence[Integers]) -> None:
        self._observed = observed
        n_levels = int(observed.sum())
        self._groupings: list[_Grouping] = []
        for grouping in sorted(map(_Grouping, margins), key=lambda each: -each.count):
            if not any(refines(kept.groups, grouping.groups) for kept in self._groupings):
                self._groupings.append(grouping)
        self._solver = None
        if all(_commute(*pair) for pair in combinations(self._groupings, 2)):
            self.rank = _rank_left(self._groupings, n_levels)
            return
        self._means = sparse.vstack([each.mean for each in self._groupings], format="csr")
        self._solver = GramSolver(self._means @ self._means.T, self._groupings[0].count)
        # Margins too large to factor are taken to share the mean alone.
        connected = self._means.shape[0] - len(self._groupings) + 1
        self.rank = max(n_levels - (self._solver.rank or connected), 0)

    def project(self, values: Floats) -> Floats:
        """Apply P_b along the first axis. Latent levels become zero."""
        columns = values.reshape(len(values), -1)
        if self._observed.all():
            return self._project_observed(columns).reshape(values.shape)
        projected = np.zeros(columns.shape)
        projected[self._observed] = self._project_observed(columns[self._observed])
        return projected.reshape(values.shape)

    def _project_observed(self, values: Floats) -> Floats:
        if self._solver is not None:
            return values - self._means.T @ self._solver.solve(self._means @ values)
        for grouping in self._groupings:
            values = grouping.remove(values)
        return values

    def basis(self) -> Floats:
        """Orthonormal columns that span the contrasts, (level, rank)."""
        n_levels = len(self._observed)
        return linalg.eigh(self.project(np.eye(n_levels)), driver="evd")[1][
            :, n_levels - self.rank :
        ]


def parent_levels(term: Term, margin: Term, cells: Cells) -> Integers:
    """The level of `margin` that holds each observed level of `term`."""
    parent = np.zeros(term.n_levels, dtype=np.intp)
    parent[cells.memberships(term)] = cells.levels(margin)
    return parent[term.observed]


def contrasts_of(term: Term, margins: Sequence[Term], cells: Cells) -> Contrasts:
    return Contrasts(term.observed, [parent_levels(term, margin, cells) for margin in margins])
