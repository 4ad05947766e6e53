"""Equation (15) given σ², in a basis where a subspace's coordinates are independent."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from mmanova_ppl.analytic.flat import FlatTerms
from mmanova_ppl.analytic.known.bases import Basis, Root
from mmanova_ppl.analytic.levels import LevelSampler, Split, less
from mmanova_ppl.design.design import Design
from mmanova_ppl.support.arrays import Floats

# Up to this many responses it costs little to turn every draw back into the responses' own axes.
FEW_RESPONSES = 200


def is_detailed(design: Design, keep_levels: bool) -> bool:
    """Whether every part of a draw is wanted in the responses' own axes."""
    return keep_levels or len(design.responses) <= max(FEW_RESPONSES, len(design.rows))


class _KnownSplit(Split):
    """Its parts are drawn in `basis`, where they stay unless they are `turned_back`."""

    def __init__(self, split: Split, estimates: Floats, basis: Basis, detailed: bool) -> None:
        vars(self).update(vars(split))
        self.basis, self._detailed = basis, detailed
        self.turned_back = detailed or not basis.orthonormal
        self._coordinates = basis.coordinates(estimates[..., 0])[..., None]

    def parts(self, normals: Floats, roots: Sequence[Floats], estimates: Floats) -> list[Floats]:
        scales = [roots[member][0] ** 2 / self.term.replication for member in self.subspace.members]
        variances = [*(scale * self.basis.ratios[:, None] for scale in scales[:-1]), scales[-1]]
        left, parts = self._coordinates, np.split(normals, len(self.widths), axis=1)
        for place, part in enumerate(parts):
            if self.term.flat:
                self.basis.colour(part, np.sqrt(variances[place]))
            else:
                rest = sum(variances[place + 2 :], variances[place + 1])
                share = variances[place] / (variances[place] + rest)
                self.basis.colour(part, np.sqrt(share * rest))
                for row, total in zip(part, left, strict=False):
                    row += share * total
            left = less(left, part)
        if self._detailed:
            parts = [self.basis.vectors.times(part, precisely=True) for part in parts]
            left = reduce(less, parts, estimates)
        elif self.turned_back:
            # In single precision, a difference would lose a part far smaller than the others.
            left, *parts = (self.basis.vectors.times(p, False) for p in [left, *parts])
        return [left, *parts] if self.term.flat else [*parts, left]


class _KnownFlatTerms(FlatTerms):
    def __init__(self, design: Design, roots: list[Root], detailed: bool) -> None:
        super().__init__(design)
        self._roots, self._detailed = roots, detailed

    def coloured(self, roots: Sequence[Floats], place: int, normals: Floats) -> Floats:
        return self._roots[place].times(normals, self._detailed) * roots[place][0]


class KnownLevelSampler(LevelSampler):
    """A `LevelSampler` whose roots are 1 × 1: each multiplies a known matrix.

    It takes a basis and a root of that matrix for each covariance. Traces and totals can be read
    off in any orthonormal basis. So where nothing else is wanted the parts stay in theirs, which
    saves a d × d product for each row of each draw.

    Attributes:
        ones: The vector of ones, in the axes of each subspace's parts.
    """

    def __init__(
        self, design: Design, keep_levels: bool, bases: list[Basis], roots: list[Root]
    ) -> None:
        super().__init__(design, keep_levels)
        self.detailed, ones = is_detailed(design, keep_levels), np.ones((1, len(design.responses)))
        splits = [
            _KnownSplit(split, estimates, bases[split.subspace.members[0]], self.detailed)
            for split, estimates in zip(self.splits, self.table.contrasts, strict=True)
        ]
        self.splits, self.flats = list(splits), _KnownFlatTerms(design, roots, self.detailed)
        self.ones = {
            each.term.name: (ones if each.turned_back else each.basis.coordinates(ones))[0]
            for each in splits
        }
