"""K: a known covariance among a batch's levels, so that they are N(0, K ⊗ Σ_b)."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from scipy import sparse

from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class DenseRelationship:
    """K as a positive semidefinite matrix, (level, level)."""

    matrix: Floats

    has_sparse_inverse: ClassVar[Literal[False]] = False
    origin: ClassVar[str] = "A known matrix"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def among(self, levels: Integers) -> Floats:
        """K for some of the levels."""
        return self.matrix[np.ix_(levels, levels)]

    def has_parents(self, levels: Integers, parents: Integers) -> bool:
        """Whether K is by descent, and gives these levels these (level, 2) parents."""
        return False

    def repeated(self, entries: Integers) -> "DenseRelationship":
        """I ⊗ K, in the order of `entries`. Entry c n + j is level j of copy c."""
        copy, level = np.divmod(entries, len(self.matrix))
        return DenseRelationship(self.among(level) * (copy[:, None] == copy))

    def times(self, values: Floats) -> Floats:
        return self.matrix @ values

    def correlate(self, values: Floats) -> Floats:
        """F @ values with F Fᵀ = K: independent (level, column) values become related ones."""
        variances, directions = np.linalg.eigh(self.matrix)
        return (directions * np.sqrt(variances.clip(0))) @ values


@dataclass(frozen=True, eq=False)
class PedigreeRelationship:
    """K = (I - P)⁻¹ D (I - P)⁻ᵀ: a level is the mean of its parents', plus a part of its own.

    Attributes:
        parents: Each level's two parents, (level, 2), with -1 for an unknown one.
        order: The levels, with parents before their offspring.
        inbreeding: F, so that K's diagonal is 1 + F.
    """

    parents: Integers
    order: Integers
    inbreeding: Floats

    has_sparse_inverse: ClassVar[Literal[True]] = True
    origin: ClassVar[str] = "A pedigree"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.among(np.arange(len(self.parents))), dtype=dtype)

    @property
    def mendelian(self) -> Floats:
        """D's diagonal: the variance of each level given its parents."""
        known = np.where(self.parents >= 0, 1 + self.inbreeding[self.parents], 0)
        return 1 - known.sum(axis=1) / 4

    def diagonal(self) -> Floats:
        return 1 + self.inbreeding

    def _less_parents(self) -> sparse.csr_array:
        n_levels = len(self.parents)
        child, side = np.nonzero(self.parents >= 0)
        halves = np.full(len(child), 0.5), (child, self.parents[child, side])
        return sparse.eye_array(n_levels, format="csr") - sparse.csr_array(halves, (n_levels,) * 2)

    def inverse_factor(self) -> sparse.csr_array:
        """W = D^-½ (I - P), with three entries a row. W @ levels are independent N(0, Σ_b)."""
        return sparse.csr_array(self._less_parents() / np.sqrt(self.mendelian)[:, None])

    def inverse(self) -> sparse.csr_array:
        """K⁻¹ = Wᵀ W."""
        factor = self.inverse_factor()
        return sparse.csr_array(factor.T @ factor)

    def _solve(self, values: Floats, transposed: bool = False) -> Floats:
        """W⁻¹ @ values, or W⁻ᵀ @ values. A level that is fully inbred has no part of its own."""
        from scipy.sparse.linalg import splu

        lower = sparse.csc_matrix(self._less_parents()[self.order][:, self.order])
        factor = splu(lower, permc_spec="NATURAL", diag_pivot_thresh=0)
        deviations = np.sqrt(self.mendelian.clip(0)).reshape(-1, *[1] * (values.ndim - 1))
        values, solution = values if transposed else deviations * values, np.empty(values.shape)
        solution[self.order] = factor.solve(values[self.order], "T" if transposed else "N")
        return deviations * solution if transposed else solution

    def among(self, levels: Integers) -> Floats:
        """K for some of the levels."""
        chosen = np.zeros((len(self.parents), len(levels)))
        chosen[levels, np.arange(len(levels))] = 1
        half = self._solve(chosen, transposed=True)
        return half.T @ half

    def has_parents(self, levels: Integers, parents: Integers) -> bool:
        """Whether K is by descent, and gives these levels these (level, 2) parents."""
        return np.array_equal(np.sort(parents), np.sort(self.parents[levels]))

    def repeated(self, entries: Integers) -> "PedigreeRelationship":
        """I ⊗ K, in the order of `entries`. Entry c n + j is level j of copy c."""
        size = len(self.parents)
        copy, level = np.divmod(entries, size)
        place, parents = np.argsort(entries).reshape(-1, size), self.parents[level]
        parents = np.where(parents < 0, -1, place[copy[:, None], parents])
        return PedigreeRelationship(parents, place[:, self.order].ravel(), self.inbreeding[level])

    def times(self, values: Floats) -> Floats:
        return self._solve(self._solve(values, transposed=True))

    def correlate(self, values: Floats) -> Floats:
        """F @ values with F Fᵀ = K: independent (level, column) values become related ones."""
        return self._solve(values)


Relationship: TypeAlias = DenseRelationship | PedigreeRelationship
