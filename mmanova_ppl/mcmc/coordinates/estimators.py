"""Linear estimates of one term's coefficients, with the later terms integrated out."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc.coordinates.regression import Regression
from mmanova_ppl.mcmc.coordinates.ridge import solve
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# Matrices to apply in turn.
Coupling: TypeAlias = tuple[sparse.csr_array, ...]


@dataclass(frozen=True, eq=False)
class Estimator:
    """All terms as one ridge regression for a single response, on the rows that have it.

    Attributes:
        gram: The levels' cross-products.
        basis: (level, coefficient), with the terms down its diagonal.
        owner: Each coefficient's term. `level_owner` is each level's.
        diagonal: About each coefficient's sum of squares in the design.
        ratios: Each term's variance over the residual's, as the regression assumes it.
    """

    gram: sparse.csr_array
    basis: sparse.csr_array
    owner: Integers
    level_owner: Integers
    diagonal: Floats
    ratios: Floats

    @property
    def penalties(self) -> Floats:
        return 1 / self.ratios[self.owner]

    def _floor(self, index: int) -> float:
        """The precision given to latent levels, about which the rows say nothing."""
        return 1e-13 * self.diagonal[self.owner == index].max()

    def moves(self, index: int, probes: Floats) -> Floats:
        """Each probe moves one term, and the later terms make up for it as best they can."""
        later = self.owner > index
        moves = np.zeros((len(later), probes.shape[1]))
        moves[self.owner == index] = probes
        targets = self.basis[:, later].T @ (self.gram @ (self.basis @ moves))
        moves[later] = -self._solve(later, targets)
        return moves

    def _solve(self, chosen: Booleans, targets: Floats) -> Floats:
        """The ridge regression's equations for some of the coefficients."""
        basis, penalties = self.basis[:, chosen], self.penalties[chosen]
        transpose = basis.T

        def apply(values: Floats) -> Floats:
            return transpose @ (self.gram @ (basis @ values)) + penalties[:, None] * values

        return solve(apply, self.diagonal[chosen] + penalties, targets)

    def precision(self, index: int, moves: Floats) -> Floats:
        """The joint precision of the moves' estimates."""
        levels, penalties = self.basis @ moves, self.penalties * (self.owner > index)
        return levels.T @ (self.gram @ levels) + (moves.T * penalties) @ moves

    def noise_weights(self, index: int, moves: Floats) -> Floats:
        """(move, term and then residual): each covariance's weight in an estimate's noise."""
        levels = self.basis @ moves
        costs = np.zeros((len(self.ratios) + 1, moves.shape[1]))
        for later in range(index + 1, len(self.ratios)):
            costs[later] = (moves[self.owner == later] ** 2).sum(axis=0) / self.ratios[later]
        costs[-1] = np.maximum((levels * (self.gram @ levels)).sum(axis=0), self._floor(index))
        return (costs / np.append(self.ratios, 1)[:, None] / costs.sum(axis=0) ** 2).T

    def noise(self, weights: Floats) -> Floats:
        """The variance that `noise_weights` imply here, in units of the residual's."""
        return weights @ np.append(np.where(np.isinf(self.ratios), 0, self.ratios), 1)

    def dense_coupling(self, index: int, moves: Floats) -> Coupling:
        """How the moves' estimates change with the earlier levels."""
        earlier, precision = self.level_owner < index, self.precision(index, moves)
        precision += self._floor(index) * np.eye(len(precision))
        scores = (self.gram @ (self.basis @ moves))[earlier].T
        shifts = -np.linalg.solve(precision, scores)
        sizes = shifts**2 * precision.diagonal()[:, None]
        return (sparse.csr_array(shifts * (sizes > 1e-16 * self.gram.diagonal()[earlier])),)

    def ridge_coupling(self, index: int, noise: Floats) -> Coupling:
        """The same for coefficients that share rows, as relatives' do, and so share a shift."""
        rest, earlier = self.owner >= index, self.level_owner < index
        targets = (self.basis[:, rest].T @ self.gram[:, earlier]).toarray()
        shrunk = self._solve(rest, targets)[self.owner[rest] == index]
        return (sparse.csr_array(-shrunk * (1 + noise / self.ratios[index])[:, None]),)

    def sparse_coupling(self, index: int) -> Coupling:
        """The same for plain level means: two steps or their product, whichever is less work."""
        levels, own = self.level_owner == index, self.owner == index
        first = self.gram[levels][:, self.level_owner < index]
        second = (
            sparse.diags_array(-1 / self.diagonal[own]) @ self.basis[levels][:, own].T
        ).tocsr()
        product = second @ first
        product = product.multiply(abs(product) > 1e-8 * (abs(second) @ abs(first))).tocsr()
        product.eliminate_zeros()
        return (product,) if product.nnz <= first.nnz + second.nnz else (first, second)


def estimators_of(
    regression: Regression, bases: list[sparse.csr_array], ratios: Floats
) -> list[Estimator]:
    """One for each response, or one for all if none is ever missing."""
    # With few levels Σ_b has no scale to speak of. Taking such a batch as nearly flat keeps its
    # heavy tail out of the noise of every estimate that can do without it.
    level_counts, counts = np.array([each.shape for each in bases]).T
    few = counts < len(regression.whitener) + 4
    owner, level_owner = (np.repeat(np.arange(len(bases)), each) for each in (counts, level_counts))
    basis = sparse.block_diag(bases, format="csr")
    present = regression.observed.T[: 1 if regression.observed.all() else None]
    grams = [_level_gram(regression, each[regression.row_pattern]) for each in present]
    diagonals = np.array([basis.power(2).T @ gram.diagonal() for gram in grams])
    typical = np.bincount(owner, diagonals.mean(axis=0)) / counts
    ratios = np.where(few, np.maximum(ratios, 1e6 / typical), ratios)
    return [
        Estimator(gram, basis, owner, level_owner, diagonal + 1e-9 * typical[owner], ratios)
        for gram, diagonal in zip(grams, diagonals, strict=True)
    ]


def _level_gram(regression: Regression, rows: Booleans) -> sparse.csr_array:
    """A matrix covariate mixes the responses, so here it stands apart from the other terms."""
    parts, alone = [], []
    for part in regression.terms:
        scalar = part.information is None
        parts.append(part.matrix if scalar else sparse.csr_array((len(rows), part.term.n_levels)))
        alone.append(np.zeros(part.term.n_levels) if part.information is None else part.information)
    matrix = sparse.hstack(parts, format="csr")[rows]
    return (matrix.T @ matrix + sparse.diags_array(np.concatenate(alone))).tocsr()
