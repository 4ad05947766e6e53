"""Henderson's mixed model equations for one response, and a term's estimates from them.

    (M + Λ) c = Bᵀ Zᵀ y,    M = Bᵀ Zᵀ Z B,    Λ = diag(1 / variance ratio)

To estimate the combination pᵀ c_b of term b, take the earlier terms as known and absorb the later
ones, l. That extends p to the direction v = (0, p, -(M_ll + Λ_l)⁻¹ M_lb p), and gives

    the precision  q = vᵀ M v + v_lᵀ Λ_l v_l
    the estimate   vᵀ Bᵀ Zᵀ (y - the earlier terms) / q
    its noise      (‖Z B v‖² Σ_ε + Σ_k ‖Λ_k v_k‖² Σ_k) / q², over the later terms k

For a balanced design, the weights in that sum are those of the expected mean squares.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc.coordinates.regression import Regression
from mmanova_ppl.mcmc.coordinates.ridge import conjugate_gradients
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# The derivative of a term's estimates by the earlier levels, as matrices to apply in turn.
Adjustment: TypeAlias = tuple[sparse.csr_array, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """On the rows that have the response. A method's `term` is a place in the order of the terms.

    Attributes:
        gram: Zᵀ Z.
        basis: B, (level, coefficient), with the terms down its diagonal.
        diagonal: About that of M.
        variance_ratios: Each term's variance over the residual's. Infinite for a flat term.
    """

    gram: sparse.csr_array
    basis: sparse.csr_array
    term_of_coefficient: Integers
    term_of_level: Integers
    diagonal: Floats
    variance_ratios: Floats

    @property
    def penalties(self) -> Floats:
        """The diagonal of Λ."""
        return 1 / self.variance_ratios[self.term_of_coefficient]

    def diagonal_of(self, term: int) -> Floats:
        return self.diagonal[self.term_of_coefficient == term]

    def _least_precision(self, term: int) -> float:
        """What latent levels are given, about which the rows say nothing."""
        return 1e-13 * self.diagonal_of(term).max()

    def _solve(self, chosen: Booleans, targets: Floats) -> Floats:
        """(M + Λ)⁻¹ `targets`, among some of the coefficients."""
        basis, penalties = self.basis[:, chosen], self.penalties[chosen]
        transpose = basis.T

        def times(values: Floats) -> Floats:
            return transpose @ (self.gram @ (basis @ values)) + penalties[:, None] * values

        return conjugate_gradients(times, self.diagonal[chosen] + penalties, targets)

    def directions(self, term: int, combinations: Floats) -> Floats:
        """v for each column p of `combinations`."""
        later = self.term_of_coefficient > term
        directions = np.zeros((len(later), combinations.shape[1]))
        directions[self.term_of_coefficient == term] = combinations
        targets = self.basis[:, later].T @ (self.gram @ (self.basis @ directions))
        directions[later] = -self._solve(later, targets)
        return directions

    def precision(self, term: int, directions: Floats) -> Floats:
        """q, as a matrix among the directions."""
        levels = self.basis @ directions
        penalties = self.penalties * (self.term_of_coefficient > term)
        return levels.T @ (self.gram @ levels) + (directions.T * penalties) @ directions

    def noise_weights(self, term: int, directions: Floats) -> Floats:
        """Each Σ's weight in an estimate's noise, (direction, term and then residual)."""
        levels, ratios = self.basis @ directions, self.variance_ratios
        parts_of_q = np.zeros((len(ratios) + 1, directions.shape[1]))
        for later in range(term + 1, len(ratios)):
            own = directions[self.term_of_coefficient == later]
            parts_of_q[later] = (own**2).sum(axis=0) / ratios[later]
        squares = (levels * (self.gram @ levels)).sum(axis=0)
        parts_of_q[-1] = np.maximum(squares, self._least_precision(term))
        return (parts_of_q / np.append(ratios, 1)[:, None] / parts_of_q.sum(axis=0) ** 2).T

    def noise(self, weights: Floats) -> Floats:
        """The variance that `noise_weights` give at these ratios, over the residual's."""
        ratios = self.variance_ratios
        return weights @ np.append(np.where(np.isinf(ratios), 0, ratios), 1)

    def dense_adjustment(self, term: int, directions: Floats) -> Adjustment:
        """-q⁻¹ vᵀ Bᵀ Zᵀ Z_earlier, without the entries that are only rounding."""
        earlier, precision = self.term_of_level < term, self.precision(term, directions)
        precision += self._least_precision(term) * np.eye(len(precision))
        products = (self.gram @ (self.basis @ directions))[earlier].T
        slopes = -np.linalg.solve(precision, products)
        sizes = slopes**2 * precision.diagonal()[:, None]
        return (sparse.csr_array(slopes * (sizes > 1e-16 * self.gram.diagonal()[earlier])),)

    def ridge_adjustment(self, term: int, noise: Floats) -> Adjustment:
        """For many coefficients that share rows, as relatives' do: the ridge's slopes, unshrunk."""
        rest, earlier = self.term_of_coefficient >= term, self.term_of_level < term
        targets = (self.basis[:, rest].T @ self.gram[:, earlier]).toarray()
        shrunk = self._solve(rest, targets)[self.term_of_coefficient[rest] == term]
        return (sparse.csr_array(-shrunk * (1 + noise / self.variance_ratios[term])[:, None]),)

    def sparse_adjustment(self, term: int) -> Adjustment:
        """For plain level means: -diag(M)⁻¹ Bᵀ times Zᵀ Z_earlier, or their product if sparser."""
        levels, own = self.term_of_level == term, self.term_of_coefficient == term
        first = self.gram[levels][:, self.term_of_level < term]
        second = (
            sparse.diags_array(-1 / self.diagonal[own]) @ self.basis[levels][:, own].T
        ).tocsr()
        product = second @ first
        product = product.multiply(abs(product) > 1e-8 * (abs(second) @ abs(first))).tocsr()
        product.eliminate_zeros()
        return (product,) if product.nnz <= first.nnz + second.nnz else (first, second)


def equations_of(
    regression: Regression, bases: list[sparse.csr_array], variance_ratios: Floats
) -> list[Equations]:
    """One for each response, or one for all if none is ever missing."""
    n_levels, n_coefficients = np.array([each.shape for each in bases]).T
    term_of_coefficient = np.repeat(np.arange(len(bases)), n_coefficients)
    basis = sparse.block_diag(bases, format="csr")
    present = regression.observed.T[: 1 if regression.observed.all() else None]
    grams = [_level_gram(regression, each[regression.row_pattern]) for each in present]
    diagonals = np.array([basis.power(2).T @ gram.diagonal() for gram in grams])
    typical = np.bincount(term_of_coefficient, diagonals.mean(axis=0)) / n_coefficients
    # With few levels Σ_b has no scale to speak of. Taking such a batch as nearly flat keeps its
    # heavy tail out of the noise of every estimate that can do without it.
    few = n_coefficients < len(regression.error_root) + 4
    ratios = np.where(few, np.maximum(variance_ratios, 1e6 / typical), variance_ratios)
    return [
        Equations(
            gram=gram,
            basis=basis,
            term_of_coefficient=term_of_coefficient,
            term_of_level=np.repeat(np.arange(len(bases)), n_levels),
            diagonal=diagonal + 1e-9 * typical[term_of_coefficient],
            variance_ratios=ratios,
        )
        for gram, diagonal in zip(grams, diagonals, strict=True)
    ]


def _level_gram(regression: Regression, rows: Booleans) -> sparse.csr_array:
    """Zᵀ Z. A matrix covariate mixes the responses, so here it stands apart from other terms."""
    parts, alone = [], []
    for part in regression.terms:
        scalar = part.information is None
        parts.append(part.matrix if scalar else sparse.csr_array((len(rows), part.term.n_levels)))
        alone.append(np.zeros(part.term.n_levels) if part.information is None else part.information)
    matrix = sparse.hstack(parts, format="csr")[rows]
    return (matrix.T @ matrix + sparse.diags_array(np.concatenate(alone))).tocsr()
