"""Related levels, rotated so that they are independent both beforehand and in the rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from mmanova_ppl.design.relatives.relationships import Relationship
from mmanova_ppl.support.arrays import Floats

# An eigenvalue below this share of the largest is a direction in which levels do not vary.
NULL = 1e-10


class Rotation:
    """The eigenvectors of W^½ K W^½ among the levels that have rows, whose weights W holds.

    With W^½ K W^½ = Q Λ Qᵀ, the basis is W^-½ Q Λ^½, and in it ZᵀZ = Λ. The other levels say
    nothing of any covariance, so the chain leaves them out.

    Attributes:
        basis: (level with rows, coefficient). Independent coefficients give it the covariance K.
        inverse: Takes those levels back to the coefficients.
    """

    def __init__(self, relationship: Relationship, weights: Floats, observed: np.ndarray) -> None:
        self.relationship, self.observed = relationship, observed
        roots = np.sqrt(np.where(weights > 0, weights, weights.max() / 100)[observed])
        weighted = relationship.among(np.flatnonzero(observed)) * roots * roots[:, None]
        values, vectors = linalg.eigh(weighted, driver="evd", overwrite_a=True)
        kept = values > NULL * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        self.basis: Floats = vectors * np.sqrt(values) / roots[:, None]
        self.inverse: Floats = (vectors / np.sqrt(values) * roots[:, None]).T

    @cached_property
    def _kriging(self) -> tuple[Callable[[Floats], Floats], Floats]:
        """Multiplication by a root of K, and the other levels' regression on the coefficients."""
        from scipy.sparse.linalg import splu

        related = self.relationship
        if related.has_sparse_inverse:
            # Given the levels with rows, the others' mean solves their rows of K⁻¹ a = 0.
            latent = related.inverse()[~self.observed]
            solver = splu(latent[:, ~self.observed].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            return related.correlate, -solver.solve(latent[:, self.observed] @ self.basis)
        factor = related.correlate(np.eye(len(self.observed)))
        cross = related.matrix[~self.observed][:, self.observed]
        return factor.__matmul__, cross @ self.inverse.T

    def relatives(self, coefficients: Floats, independent: Floats) -> Floats:
        """The levels without rows: a draw from the prior, corrected by kriging.

        Args:
            coefficients: (coefficient, column).
            independent: (level, column) draws with the batch's covariance and no relationship.
        """
        correlate, regression = self._kriging
        fresh = correlate(independent)
        deviation = coefficients - self.inverse @ fresh[self.observed]
        return fresh[~self.observed] + regression @ deviation
