"""Solve sparse normal equations of any rank."""

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.support.arrays import Floats

# A column that keeps less than this share of its sum of squares depends on the others.
DEPENDENT = 1e-10
# Past this many columns outside the diagonal block, a dense factor costs too much.
MOST_DENSE = 4000


def _whitener(gram: sparse.csr_array, n_levels: int, n_terms: int) -> sparse.csr_array:
    """T that scales every column to length one or zero, and makes the leading ones orthogonal."""
    diagonal = gram.diagonal()
    scale = np.divide(1, np.sqrt(diagonal), np.zeros(len(diagonal)), where=diagonal > 0)
    whitener = sparse.diags_array(scale, format="csr")
    if n_terms == 1:
        return whitener
    places = np.arange(n_levels * n_terms).reshape(n_terms, n_levels).T
    left, right = np.repeat(places, n_terms, axis=1).ravel(), np.tile(places, n_terms).ravel()
    within = (gram[left, right] * scale[left] * scale[right]).reshape(n_levels, n_terms, n_terms)
    values, vectors = np.linalg.eigh(within)
    vectors /= np.sqrt(np.where(values > DEPENDENT, values, np.inf))[:, None]
    rotation = sparse.csr_array((vectors.ravel(), (left, right)))
    rest = sparse.eye_array(len(diagonal) - places.size)
    return whitener @ sparse.block_diag([rotation, rest], format="csr")


class GramSolver:
    """Least squares from a Gram matrix that starts with `n_terms` terms on the same `n_levels`.

    Those columns, on the factor with most levels, are eliminated level by level. The rest is
    factored with pivoting, which gives the rank. If the rest is too large, `solve` iterates and
    `rank` is None.
    """

    def __init__(self, gram: sparse.csr_array, n_levels: int, n_terms: int = 1) -> None:
        self._whitener = _whitener(gram, n_levels, n_terms)
        self._gram = sparse.csr_array(self._whitener.T @ gram @ self._whitener)
        diagonal, n_diagonal = self._gram.diagonal(), n_levels * n_terms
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
        self.rank = int((diagonal[:n_diagonal] > 0.5).sum()) + len(self._kept)

    def solve(self, right: Floats) -> Floats:
        """One of the solutions, for each column of `right`."""
        right = self._whitener.T @ right
        if self.rank is None:
            return self._whitener @ self._iterate(right)
        first, rest = right[: self._split], right[self._split :]
        solution = np.zeros(rest.shape)
        if len(self._kept):
            reduced = (rest - self._cross.T @ first)[self._kept]
            solution[self._kept] = linalg.cho_solve((self._factor, False), reduced)
        return self._whitener @ np.vstack([first - self._cross @ solution, solution])

    def _iterate(self, right: Floats) -> Floats:
        from scipy.sparse.linalg import cg

        return np.column_stack([cg(self._gram, column, rtol=1e-10)[0] for column in right.T])
