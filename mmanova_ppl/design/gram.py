"""Solve sparse normal equations of any rank."""

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.support.arrays import Floats

# A column that keeps less than this share of its sum of squares depends on the others.
DEPENDENT = 1e-10
# Past this many columns outside the diagonal block, a dense factor costs too much.
MOST_DENSE = 4000


class GramSolver:
    """Least squares from a Gram matrix whose first `n_diagonal` columns are orthogonal.

    That block, the term with most levels, is eliminated for nothing. The rest is factored with
    pivoting, which gives the rank. If the rest is too large, `solve` iterates and `rank` is None.
    """

    def __init__(self, gram: sparse.csr_array, n_diagonal: int) -> None:
        diagonal = gram.diagonal()
        self._scale = np.divide(1, np.sqrt(diagonal), np.zeros(len(diagonal)), where=diagonal > 0)
        self._gram = sparse.csr_array(gram * self._scale[:, None] * self._scale)
        self._split = n_diagonal
        self.rank: int | None = None
        if len(diagonal) - n_diagonal > MOST_DENSE:
            return
        self._cross = self._gram[:n_diagonal, n_diagonal:]
        rest = (self._gram[n_diagonal:, n_diagonal:] - self._cross.T @ self._cross).toarray()
        self._kept = np.zeros(0, dtype=int)
        if rest.diagonal().max(initial=0) > DEPENDENT:
            factor, pivots, rank, _ = linalg.lapack.dpstrf(rest, tol=DEPENDENT)
            self._factor, self._kept = factor[:rank, :rank], pivots[:rank] - 1
        self.rank = int((diagonal[:n_diagonal] > 0).sum()) + len(self._kept)

    def solve(self, right: Floats) -> Floats:
        """One of the solutions, for each column of `right`."""
        right = right * self._scale[:, None]
        if self.rank is None:
            return self._iterate(right) * self._scale[:, None]
        first, rest = right[: self._split], right[self._split :]
        solution = np.zeros(rest.shape)
        if len(self._kept):
            reduced = (rest - self._cross.T @ first)[self._kept]
            solution[self._kept] = linalg.cho_solve((self._factor, False), reduced)
        return np.vstack([first - self._cross @ solution, solution]) * self._scale[:, None]

    def _iterate(self, right: Floats) -> Floats:
        from scipy.sparse.linalg import cg

        return np.column_stack([cg(self._gram, column, rtol=1e-10)[0] for column in right.T])
