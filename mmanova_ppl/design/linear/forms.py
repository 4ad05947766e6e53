"""The forms of a covariance among responses: Σ = A Ω Aᵀ, with A known and Ω positive definite."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Form:
    """Which matrices Σ may be. A prior is a density of the free entries of Ω.

    Attributes:
        order: The number of rows of Σ: the responses, once for each term of a block.
        estimates_correlations: Whether Ω has free entries off its diagonal.
    """

    order: int

    estimates_correlations: ClassVar[bool] = True

    @property
    def span(self) -> Floats:
        """A, (order, rank). Levels vary in no direction outside it."""
        return np.eye(self.order)

    @property
    def rank(self) -> int:
        return self.order

    @property
    def n_parameters(self) -> int:
        return self.rank * (self.rank + 1) // 2

    @property
    def pattern(self) -> Booleans:
        """Where Ω and its inverse may differ from zero."""
        return np.ones((self.rank, self.rank), bool)

    @property
    def known_matrix(self) -> Floats | None:
        """The matrix that Σ is a multiple of, if it is known."""
        return None

    def factor(self, parameters: Floats) -> Floats:
        """The lower triangular T in Ω = C T Tᵀ Cᵀ, where C is the root of some other such Ω.

        Of (..., `n_parameters`) `parameters`, the first are its diagonal and the rest lie below.
        """
        lower = parameters[..., : self.rank, None] * np.eye(self.rank)
        if self.n_parameters > self.rank:
            lower[..., np.tri(self.rank, k=-1, dtype=bool)] = parameters[..., self.rank :]
        return lower

    def whole(self, omega: Floats) -> Floats:
        """Σ from Ω, or from a stack of them."""
        return omega if self.rank == self.order else self.span @ omega @ self.span.T

    def whole_root(self, root: Floats) -> Floats:
        """A square root of Σ from one of Ω, or from a stack of them."""
        return self.span @ root @ np.eye(self.rank, self.order)

    def within(self, covariance: Floats) -> Floats:
        """Ω from Σ."""
        if self.rank == self.order:
            return covariance
        inverse = np.linalg.pinv(self.span)
        return inverse @ covariance @ inverse.T

    def alike(self, matrix: Floats) -> Floats:
        """An Ω that stands in for any positive definite matrix of its order."""
        return matrix if self.estimates_correlations else self.nearest(matrix)

    def nearest(self, covariance: Floats) -> Floats:
        """A matrix of this form that stands in for a positive definite estimate of Σ."""
        return covariance


@dataclass(frozen=True, eq=False)
class Full(Form):
    """Any positive definite Σ."""


@dataclass(frozen=True, eq=False)
class Diagonal(Form):
    """Σ = diag(σ²_1, ..., σ²_d)."""

    estimates_correlations = False

    @property
    def n_parameters(self) -> int:
        return self.order

    @property
    def pattern(self) -> Booleans:
        return np.eye(self.order, dtype=bool)

    def nearest(self, covariance: Floats) -> Floats:
        return np.diag(covariance.diagonal())


@dataclass(frozen=True, eq=False)
class Scaled(Form):
    """Σ = σ² `matrix`."""

    matrix: Floats

    estimates_correlations = False

    @property
    def n_parameters(self) -> int:
        return 1

    @property
    def known_matrix(self) -> Floats:
        return self.matrix

    def nearest(self, covariance: Floats) -> Floats:
        return self.matrix * np.trace(np.linalg.solve(self.matrix, covariance)) / self.order


@dataclass(frozen=True, eq=False)
class Confined(Form):
    """Σ = `basis` Ω `basis`ᵀ, for any positive definite Ω of a lower order."""

    basis: Floats

    @property
    def span(self) -> Floats:
        return self.basis

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def nearest(self, covariance: Floats) -> Floats:
        within = self.basis.T @ np.linalg.solve(covariance, self.basis)
        return self.basis @ np.linalg.solve(within, self.basis.T)


@dataclass(frozen=True, eq=False)
class Embedded(Form):
    """Σ has the form `inner` in its `served` rows and columns, and is zero in the others."""

    inner: Form
    served: Booleans

    @property
    def _columns(self) -> Floats:
        return np.eye(self.order)[:, self.served]

    @property
    def estimates_correlations(self) -> bool:  # type: ignore[override]
        return self.inner.estimates_correlations

    @property
    def span(self) -> Floats:
        return self._columns @ self.inner.span

    @property
    def rank(self) -> int:
        return self.inner.rank

    @property
    def n_parameters(self) -> int:
        return self.inner.n_parameters

    @property
    def pattern(self) -> Booleans:
        return self.inner.pattern

    def nearest(self, covariance: Floats) -> Floats:
        columns = self._columns
        return columns @ self.inner.nearest(columns.T @ covariance @ columns) @ columns.T
