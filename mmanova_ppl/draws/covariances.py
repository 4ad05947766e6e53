"""Draws of one population's d × d covariances."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats


def log_determinant_over(served: Booleans, matrices: Floats, rank: int) -> Floats:
    """Over the rows and columns that are `served`, since the others are zero by the formula."""
    if rank < served.sum():
        return np.full(matrices.shape[:-2], -np.inf)
    own = matrices if served.all() else matrices[..., served, :][..., served]
    return np.linalg.slogdet(own).logabsdet


class CovarianceDraws(Protocol):
    """Draws of one population's covariances. Arrays start with (chain, draw, batch)."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def ranks(self) -> tuple[int, ...]:
        """Each batch's rank. Below the responses that it has, its determinant is zero."""

    @property
    def log_determinants(self) -> Floats: ...

    def matrices(self) -> Floats:
        """The matrices. Raises `MmanovaError` if they are not kept or would be too large."""

    def variances(self) -> Floats:
        """The diagonals, (chain, draw, batch, response)."""

    def traces(self) -> Floats: ...

    def totals(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class DenseCovariances:
    """A d × d matrix for each draw.

    Log determinants come from the sampler's triangular factors, because a matrix with very
    unequal eigenvalues has lost the small ones by the time it is formed.
    """

    names: tuple[str, ...]
    ranks: tuple[int, ...]
    log_determinants: Floats
    values: Floats

    def matrices(self) -> Floats:
        return self.values

    def variances(self) -> Floats:
        return np.diagonal(self.values, axis1=-2, axis2=-1)

    def traces(self) -> Floats:
        return np.einsum("...ii->...", self.values)

    def totals(self) -> Floats:
        return self.values.sum(axis=(-2, -1))
