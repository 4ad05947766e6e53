"""The chain's coefficients β, and how each term's levels follow from them: levels = basis @ β.

A block's coefficients are unconstrained, and independent unless a pedigree ties them together.
Where it is cheap they are chosen so that the rows inform them independently as well.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.linear.model import Effect, LinearModel
from mmanova_ppl.design.records import Term
from mmanova_ppl.gibbs.layout.matrices import Matrix, selection
from mmanova_ppl.gibbs.layout.related import Rotation
from mmanova_ppl.support.arrays import Floats, Integers

# With this few levels, a free mean would be much of what a covariance is drawn from.
FEW_LEVELS = 12
# A pedigree is rotated up to this many animals with rows, and this many dense cross-products.
MOST_ROTATED, MOST_CROSS_PRODUCTS = 2000, 1_000_000


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The part of β that belongs to one effect: term by term, from `first` on.

    Attributes:
        basis: (level, coefficient), the same for each term.
        precision: The coefficients' known precision: K⁻¹ of a pedigree, or the identity.
        mean_takers: If levels that sum to zero are drawn free, the flat term that takes each term's
            mean. That is the same model, as a flat term cannot tell.
        is_dense: Each coefficient reaches many levels.
    """

    effect: Effect
    first: int
    basis: Matrix
    precision: Matrix
    mean_takers: tuple[str, ...] = ()
    rotation: Rotation | None = None
    is_dense: bool = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.effect.terms

    @property
    def count(self) -> int:
        """The coefficients of each term."""
        return self.basis.shape[1]

    @cached_property
    def fast_basis(self) -> Matrix | Floats:
        """The basis, in the form that multiplies fastest."""
        return self.basis.toarray() if self.is_dense else self.basis

    @property
    def indices(self) -> Integers:
        """Their places in β, (term, coefficient)."""
        return self.first + np.arange(len(self.terms) * self.count).reshape(len(self.terms), -1)


def _mean_takers(model: LinearModel, block: Effect) -> tuple[str, ...]:
    """For each term, a flat term with one level that can take its mean, or else nothing."""
    flat = (effect.terms[0] for effect in model.fixed if effect.prior is None)
    means = {term.covariate: term.name for term in flat if not term.factors}
    if len(block.terms[0].factors) != 1 or any(t.covariate not in means for t in block.terms):
        return ()
    return tuple(means[term.covariate] for term in block.terms)


def _rotates_pedigree(model: LinearModel, block: Effect) -> bool:
    animals, kinds = block.terms[0].n_observed, model.kinds
    others = sum(term.n_levels for term in model.design.terms if term not in block.terms)
    gaps = kinds.counts[~kinds.observed.all(axis=1)].sum()
    alike = len(model.residuals) == 1 and not kinds.known.any()
    cheap = animals <= MOST_ROTATED and animals * (others + gaps) <= MOST_CROSS_PRODUCTS
    return bool(alike and cheap and len(block.terms) == 1)


def dense_count(model: LinearModel, block: Effect) -> int:
    """About how many dense coefficients each of a block's terms gets. Zero for sparse ones."""
    term = block.terms[0]
    if block.relationship is not None:
        is_rotated = not block.relationship.has_sparse_inverse or _rotates_pedigree(model, block)
        return term.n_observed * is_rotated
    if not term.centred:
        return 0
    is_few = term.n_levels <= FEW_LEVELS and not model.kinds.known.any()
    return term.n_levels if is_few or not _mean_takers(model, block) else 0


def _contrasts(term: Term, weights: Floats) -> Floats:
    """An orthonormal basis H of the levels that sum to zero, with Hᵀ diag(weights) H diagonal."""
    basis: Floats = np.eye(term.grid[0])
    for size in term.grid[1:]:
        basis = np.kron(basis, linalg.helmert(size).T)
    return basis @ linalg.eigh((basis.T * weights) @ basis, driver="evd")[1]


def _identity(size: int) -> Matrix:
    return sparse.eye_array(size, format="csr")


def _of_block(model: LinearModel, block: Effect, first: int) -> Coefficients:
    term, related = block.terms[0], block.relationship
    is_dense, columns = dense_count(model, block) > 0, model.columns(term)
    weights = (columns * columns).sum(axis=0)
    if related is not None and related.has_sparse_inverse and not is_dense:
        return Coefficients(block, first, _identity(term.n_levels), related.inverse())
    if related is not None:
        rotation = Rotation(related, weights, term.observed)
        with_rows = selection(np.flatnonzero(term.observed), term.n_levels)
        basis = Matrix(with_rows.T @ Matrix(rotation.basis))
        unit = _identity(basis.shape[1])
        return Coefficients(block, first, basis, unit, rotation=rotation, is_dense=True)
    if is_dense:
        basis = Matrix(_contrasts(term, weights))
        return Coefficients(block, first, basis, _identity(basis.shape[1]), is_dense=True)
    # Levels of equal weight come together, and share one factorisation.
    basis = Matrix(selection(np.argsort(weights, kind="stable"), term.n_levels).T)
    takers = _mean_takers(model, block) if term.centred else ()
    return Coefficients(block, first, basis, _identity(term.n_levels), mean_takers=takers)


def _of_fixed(model: LinearModel, effect: Effect, first: int) -> Coefficients:
    (term,) = effect.terms
    basis = Matrix(model.design.flat_basis(term) if term.factors else np.ones((1, 1)))
    return Coefficients(effect, first, basis, _identity(term.df), is_dense=True)


def coefficients_of(model: LinearModel) -> list[Coefficients]:
    """For each of the model's effects: the blocks, and then the fixed terms."""
    found, first = [], 0
    for effect in model.effects:
        found.append((_of_block if effect in model.random else _of_fixed)(model, effect, first))
        first += found[-1].indices.size
    return found
