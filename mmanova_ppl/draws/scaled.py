"""Covariance draws for many responses, without a d × d matrix for each draw."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError

# `ScaledCovariances.matrices` refuses to build more numbers than this, which take 1 GB.
MOST_ENTRIES = 125_000_000
# Up to this many responses the finite-population matrices themselves are kept.
MOST_DENSE = 12


@dataclass(frozen=True, eq=False)
class ScaledCovariances:
    """Σ_b = σ²_b R_b with R_b known.

    Attributes:
        scales: σ²_b, (chain, draw, batch).
        correlations: The distinct known matrices, (matrix, response, response).
        which: Each batch's position in `correlations`.
    """

    names: tuple[str, ...]
    ranks: tuple[int, ...]
    log_determinants: Floats
    scales: Floats
    correlations: Floats
    which: Integers

    def matrices(self) -> Floats:
        size = self.correlations.shape[-1]
        entries = self.scales.size * size**2
        if entries > MOST_ENTRIES:
            raise MmanovaError(
                f"A {size:,} × {size:,} matrix for each draw would take {entries * 8e-9:,.1f} GB. "
                "Each is the known matrix times a number: use a named criterion, or fewer draws."
            )
        return self.scales[..., None, None] * self.correlations[self.which]

    def variances(self) -> Floats:
        return self.scales[..., None] * np.einsum("mii->mi", self.correlations)[self.which]

    def traces(self) -> Floats:
        return self.scales * np.einsum("mii->m", self.correlations)[self.which]

    def totals(self) -> Floats:
        return self.scales * self.correlations.sum(axis=(1, 2))[self.which]


@dataclass(frozen=True, eq=False)
class CovarianceCriteria:
    """What is kept of finite-population covariances whose matrices are too large to keep.

    Attributes:
        trace_draws, total_draws: (chain, draw, batch).
        diagonals: (chain, draw, batch, response). The last axis is empty if they were not kept.
    """

    names: tuple[str, ...]
    ranks: tuple[int, ...]
    log_determinants: Floats
    trace_draws: Floats
    total_draws: Floats
    diagonals: Floats

    def matrices(self) -> Floats:
        raise MmanovaError(
            "With so many responses the finite-population matrices are not kept. "
            "Use a named criterion, or work from `fit.levels(batch)`."
        )

    def variances(self) -> Floats:
        if not self.diagonals.size:
            raise MmanovaError(
                "With so many responses their finite-population variances are not kept. "
                'Use population="super", or fit again with levels=True.'
            )
        return self.diagonals

    def traces(self) -> Floats:
        return self.trace_draws

    def totals(self) -> Floats:
        return self.total_draws


def distinct_matrices(matrices: list[Floats]) -> tuple[list[Floats], Integers]:
    """The different matrices in order of appearance, and each one's position among them."""
    distinct: list[Floats] = []
    which = []
    for matrix in matrices:
        same = (seen is matrix or np.array_equal(seen, matrix) for seen in distinct)
        position = next((index for index, found in enumerate(same) if found), len(distinct))
        if position == len(distinct):
            distinct.append(matrix)
        which.append(position)
    return distinct, np.array(which)


def scaled_covariances(
    names: tuple[str, ...], scales: Floats, matrices: list[Floats], logs: Floats | None = None
) -> ScaledCovariances:
    """The record for (chain, draw, batch) draws of σ²_b, given each batch's known matrix.

    `logs` are those matrices' log determinants, if they are at hand.
    """
    distinct, which = distinct_matrices(matrices)
    size = len(distinct[0])
    if logs is None:
        logs = np.array([np.linalg.slogdet(each)[1] for each in distinct])[which]
    log_determinants = size * np.log(scales) + logs
    ranks = (size,) * len(names)
    stacked = np.stack(distinct) if len(distinct) > 1 else distinct[0][None]
    return ScaledCovariances(names, ranks, log_determinants, scales, stacked, which)
