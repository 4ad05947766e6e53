"""Coefficients of inbreeding, by Colleau's indirect method: A is multiplied, and never formed."""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.compiling import kernel

# Columns of A that share one pass over the pedigree.
_COLUMNS = 32


@kernel
def _multiply(parents: Integers, mendelian: Floats, columns: Floats) -> None:
    """columns ← (I - P)⁻¹ D (I - P)⁻ᵀ columns. Its last row stands for an unknown parent."""
    n_animals, width = len(columns) - 1, columns.shape[1]
    for animal in range(n_animals - 1, -1, -1):
        own = columns[animal]
        for side in range(2):
            if parents[animal, side] >= 0:
                parent = columns[parents[animal, side]]
                for column in range(width):
                    parent[column] += 0.5 * own[column]
    for animal in range(n_animals):
        own, sire, dam = columns[animal], columns[parents[animal, 0]], columns[parents[animal, 1]]
        for column in range(width):
            own[column] = mendelian[animal] * own[column] + 0.5 * (sire[column] + dam[column])


def inbreeding(parents: Integers, generations: Sequence[Integers]) -> Floats:
    """F of each animal: half the relationship between its two parents."""
    order = np.concatenate(generations)
    # Only parents take part, numbered in order. The last entry maps an unknown one to itself.
    order = order[np.isin(order, parents)]
    place = np.full(len(parents) + 1, -1)
    place[order] = np.arange(len(order))
    ordered = place[parents[order]]
    coefficients, mendelian = np.zeros(len(parents)), np.ones(len(order))
    for generation in generations[1:]:
        breeders = generation[place[generation] >= 0]
        known = np.where(parents[breeders] >= 0, 1 + coefficients[parents[breeders]], 0)
        mendelian[place[breeders]] = 1 - known.sum(axis=1) / 4
        offspring = generation[(parents[generation] >= 0).all(axis=1)]
        # One column for each parent of the sex that has fewer.
        sires, dams = sorted(place[parents[offspring]].T, key=lambda side: len(np.unique(side)))
        distinct, column_of = np.unique(sires, return_inverse=True)
        for start in range(0, len(distinct), _COLUMNS):
            chosen = distinct[start : start + _COLUMNS]
            theirs = np.flatnonzero((column_of >= start) & (column_of < start + _COLUMNS))
            columns = np.zeros((max(chosen[-1], dams[theirs].max()) + 2, len(chosen)))
            columns[chosen, np.arange(len(chosen))] = 1
            _multiply(ordered, mendelian, columns)
            coefficients[offspring[theirs]] = columns[dams[theirs], column_of[theirs] - start] / 2
    return coefficients
