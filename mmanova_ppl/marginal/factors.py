"""Factorise Q for many values of θ: in dense blocks where that is cheap, or else by QDLDL."""

import threading
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import qdldl
from scipy import sparse

from mmanova_ppl.marginal.equations import Equations
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats, Integers

# Costs are in nanoseconds on a usual core. Only their ratios matter, and none comes from a clock.
SPARSE_CALL = 90_000.0


@dataclass(frozen=True, eq=False)
class Solution:
    """For each θ: log |Q|, bᵀQ⁻¹b, and Q⁻¹b plus any noise times a root of Q⁻¹."""

    log_determinants: Floats
    explained: Floats
    unknowns: Floats | None


class Factor(Protocol):
    """Attributes: `cost` of one θ, and `at_once`, how many are best solved in one call."""

    cost: float
    at_once: int

    def solve(self, weights: Floats, noise: Floats | None) -> Solution:
        """`weights` is (θ, weight), and `noise` is (θ, unknown, replicate)."""


class _Map:
    """A fixed matrix that multiplies rows of weights, in its faster form."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.is_dense = matrix.shape[0] * matrix.shape[1] < 20_000 + 10 * matrix.nnz
        self._matrix = matrix.T.toarray() if self.is_dense else matrix

    def __call__(self, weights: Floats) -> Floats:
        return weights @ self._matrix if self.is_dense else (self._matrix @ weights.T).T


def _leading(equations: Equations) -> tuple[int, int, int]:
    """The start, count and width of the largest effect whose own part of Q is block diagonal."""
    best, rows, columns = (0, 0, 1), equations.rows, equations.columns
    for start, stop, width in zip(
        equations.starts, equations.starts[1:], equations.widths, strict=False
    ):
        own = (rows >= start) & (columns < stop)
        if stop - start > best[1] * best[2] and np.array_equal(
            (rows[own] - start) // width, (columns[own] - start) // width
        ):
            best = int(start), int((stop - start) // width), int(width)
    return best


class Blocked:
    """Q = [[A, Bᵀ], [B, C]] with A block diagonal, so only C − B A⁻¹ Bᵀ is factorised whole."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._start, self._count, self._width = _leading(equations)
        first, width = self._count * self._width, self._width
        self._rest = rest = equations.order - first
        self._sizes = np.cumsum([first * width, first * rest, rest * rest])
        across = rest + equations.replicates
        self.cost = (
            4.0 * self._sizes[-1]
            + (12 + 2 * width) * self._count * width * (width + across / 4)
            + (0.06 * first + 0.03 * rest + 4 + equations.replicates) * rest * across
            + equations.entries.nnz
        )
        self.at_once = int(np.clip(400_000 / (self._sizes[-1] + first * across), 4, 1024))
        self._maps: tuple[_Map, _Map, Integers] | None = None

    def _prepared(self) -> tuple[_Map, _Map, Integers]:
        """Not before it is chosen, since a large Q has no room in this form."""
        if self._maps is None:
            equations, width, rest = self._equations, self._width, self._rest
            first, places = self._count * width, np.arange(equations.order)
            leads = (places >= self._start) & (places < self._start + first)
            self._order = np.argsort(~leads, kind="stable")
            self._back = np.argsort(self._order)
            low, high = np.sort([self._back[equations.rows], self._back[equations.columns]], axis=0)
            stored = np.select(
                [high < first, low < first],
                [high * width + low % width, self._sizes[0] + low * rest + high - first],
                self._sizes[1] + (high - first) * rest + low - first,
            )
            self._maps = _Map(equations.entries), _Map(equations.scores), stored
        return self._maps

    def solve(self, weights: Floats, noise: Floats | None) -> Solution:
        entries, scores, stored = self._prepared()
        n, count, width, rest = len(weights), self._count, self._width, self._rest
        first, replicates = count * width, self._equations.replicates
        values = np.zeros((n, self._sizes[-1]))
        values[:, stored] = entries(weights)
        a, b, c = np.split(values, self._sizes[:2], axis=1)
        right = scores(weights).reshape(n, -1, replicates)[:, self._order]

        small = triangles.cholesky(a.reshape(n, count, width, width))
        both = np.concatenate([b.reshape(n, first, rest), right[:, :first]], axis=2)
        both = triangles.solve_lower(small, both.reshape(n, count, width, rest + replicates))
        both = both.reshape(n, first, rest + replicates)
        cross, leading = both[..., :rest], both[..., rest:]
        taken = cross.mT @ both
        large = triangles.cholesky(c.reshape(n, rest, rest) - taken[..., :rest])
        trailing = triangles.solve_lower(large, right[:, first:] - taken[..., rest:])

        logs = triangles.log_determinant(small).sum(axis=1) + triangles.log_determinant(large)
        explained = (leading**2).sum(axis=(1, 2)) + (trailing**2).sum(axis=(1, 2))
        if noise is None:
            return Solution(logs, explained, None)
        trailing = triangles.solve_transposed(large, trailing + noise[:, first:])
        leading = leading + noise[:, :first] - cross @ trailing
        leading = triangles.solve_transposed(small, leading.reshape(n, count, width, replicates))
        unknowns = np.concatenate([leading.reshape(n, first, replicates), trailing], axis=1)
        return Solution(logs, explained, unknowns[:, self._back])


class Sparse:
    """Q = P L D Lᵀ Pᵀ. Its pattern is ordered once on each thread, and then only updated."""

    at_once = 8

    def __init__(self, equations: Equations) -> None:
        self._equations, self._own = equations, threading.local()
        self._entries, self._scores = _Map(equations.entries), _Map(equations.scores)
        lower = self._solver()[0].factors()[0]
        heights = np.diff(lower.indptr).astype(float)
        solves = (20_000 + 3 * lower.nnz) * equations.replicates
        self.cost = SPARSE_CALL + 0.5 * (heights**2).sum() + 10 * lower.nnz + solves
        self.cost += equations.entries.nnz + 60 * equations.order

    def _solver(self) -> tuple[Any, sparse.csc_matrix]:
        if not hasattr(self._own, "solver"):
            rows, columns, order = (
                self._equations.rows,
                self._equations.columns,
                self._equations.order,
            )
            starts = np.searchsorted(columns, np.arange(order + 1))
            values = np.where(rows == columns, float(order), 1.0)
            self._own.matrix = sparse.csc_matrix((values, rows, starts), (order, order))
            self._own.solver = qdldl.Solver(self._own.matrix, upper=True)
        return self._own.solver, self._own.matrix

    def solve(self, weights: Floats, noise: Floats | None) -> Solution:
        solver, matrix = self._solver()
        right = self._scores(weights).reshape(len(weights), -1, self._equations.replicates)
        logs, explained = np.full((2, len(weights)), np.nan)
        unknowns = None if noise is None else np.zeros(noise.shape)
        for at, values in enumerate(self._entries(weights)):
            matrix.data[:] = values
            solver.update(matrix, upper=True)
            lower, pivots, order = solver.factors()
            if not (pivots > 0).all():
                continue
            means = np.column_stack([solver.solve(column) for column in right[at].T])
            logs[at], explained[at] = np.log(pivots).sum(), np.vdot(means, right[at])
            if noise is not None and unknowns is not None:
                # Q⁻¹ times a draw from N(0, Q) is one from N(0, Q⁻¹).
                scaled, drawn = np.sqrt(pivots)[:, None] * noise[at], np.empty(means.shape)
                drawn[order] = scaled + lower @ scaled
                unknowns[at] = means + np.column_stack([solver.solve(each) for each in drawn.T])
        return Solution(logs, explained, unknowns)


def factor_for(equations: Equations) -> Factor:
    """The cheaper. Ordering a sparse Q takes a factorisation, so it is tried only if it may win."""
    blocked = Blocked(equations)
    if blocked.cost < 1.5 * SPARSE_CALL + 20 * len(equations.rows):
        return blocked
    ordered = Sparse(equations)
    return ordered if ordered.cost < blocked.cost else blocked
