"""Levels and errors given σ², in a basis where a stratum's coordinates are independent."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from mmanova_ppl.analytic.known.bases import Basis, Root
from mmanova_ppl.analytic.levels import LevelSampler, Split, less
from mmanova_ppl.design.design import Design
from mmanova_ppl.support.arrays import Floats

# Up to this many responses it costs little to turn every draw back into the responses' own axes.
FEW_RESPONSES = 200


def is_detailed(design: Design, keep_levels: bool) -> bool:
    """Whether every part of a draw is wanted in the responses' own axes."""
    return keep_levels or len(design.responses) <= max(FEW_RESPONSES, len(design.rows))


@dataclass(frozen=True, eq=False)
class _KnownSplit(Split):
    """Its `estimates` are `observed` in `basis`, where its parts stay unless `turned_back`."""

    observed: Floats
    basis: Basis
    detailed: bool

    @property
    def turned_back(self) -> bool:
        return self.detailed or not self.basis.orthonormal

    def parts(self, rng: np.random.Generator, roots: Floats) -> list[Floats]:
        scales = roots[list(self.members), 0] ** 2 / self.term.replication
        variances = [*(scale * self.basis.ratios[:, None] for scale in scales[:-1]), scales[-1]]
        count = len(variances) if self.term.flat else len(variances) - 1
        left, parts = self.estimates, []
        for place, part in enumerate(self._noises(rng, count, roots.shape[-1])):
            if self.term.flat:
                self.basis.colour(part, np.sqrt(variances[place]))
            else:
                rest = sum(variances[place + 2 :], variances[place + 1])
                share = variances[place] / (variances[place] + rest)
                self.basis.colour(part, np.sqrt(share * rest))
                for row, total in zip(part, left, strict=False):
                    row += share * total
            parts.append(part)
            left = less(left, part)
        if self.detailed:
            parts = [self.basis.vectors.times(part, precisely=True) for part in parts]
            left = reduce(less, parts, self.observed)
        elif self.turned_back:
            # In single precision, a difference would lose a part far smaller than the others.
            left, *parts = (self.basis.vectors.times(p, False) for p in [left, *parts])
        return [left, *parts] if self.term.flat else [*parts, left]


class KnownLevelSampler(LevelSampler):
    """A `LevelSampler` whose roots are 1 × 1: each multiplies a known matrix.

    It takes a basis and a root of that matrix for each of `design.super_names`.

    Traces and totals can be read off in any orthonormal basis. So where nothing else is wanted,
    the parts stay in theirs, which saves a d × d product for each row of each draw.

    Attributes:
        ones: For each term whose parts stay in their basis, the vector of ones there.
        error_names: The term that each array of `Realised.errors` comes from.
    """

    def __init__(
        self,
        design: Design,
        keep_levels: bool,
        bases: list[Basis],
        roots: list[Root],
        residuals: Floats,
    ) -> None:
        super().__init__(design, keep_levels)
        self.design, self.residuals = design, residuals
        self._bases, self._roots = bases, roots
        size = len(design.responses)
        self.detailed = is_detailed(design, keep_levels)
        splits = list(map(self._in_basis, self._splits))
        self._splits = list(splits)
        self.ones = {
            split.term.name: split.basis.coordinates(np.ones((1, size)))[0]
            for split in splits
            if not split.turned_back
        }
        self.error_names = [*(split.term.name for split in splits), ""]

    def _in_basis(self, split: Split) -> _KnownSplit:
        basis = self._bases[split.members[0]]
        fields: dict[str, Any] = vars(split) | {
            "estimates": basis.coordinates(split.estimates[..., 0])[..., None]
        }
        return _KnownSplit(**fields, observed=split.estimates, basis=basis, detailed=self.detailed)

    def _coloured(self, roots: Floats, place: int, noise: Floats) -> Floats:
        return self._roots[place].times(noise, self.detailed) * roots[place, 0]
