"""The chain's coefficients, and how each term's levels follow from them.

A block's coefficients are unconstrained, and independent unless a pedigree ties them together.
Where it is cheap they are chosen so that the rows inform them independently as well.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Block, Term
from mmanova_ppl.design.relatives.relationships import PedigreeRelationship
from mmanova_ppl.gibbs.layout.matrices import Matrix, selection
from mmanova_ppl.gibbs.layout.related import Rotation
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats, Integers

# With this few levels, a free mean would be much of what a covariance is drawn from.
FEW_LEVELS = 12
# A pedigree is rotated up to this many animals with rows, and this many dense cross-products.
MOST_ROTATED, MOST_CROSS_PRODUCTS = 2000, 1_000_000


@dataclass(frozen=True, eq=False)
class Span:
    """The coefficients of a block, or of one flat term: term by term, from `first` on.

    Attributes:
        basis: (level, coefficient), the same for each term.
        precision: The coefficients' known precision: K⁻¹ of a pedigree, or the identity.
        margins: If levels that sum to zero are drawn free, the flat term that takes each term's
            mean. That is the same model, as a flat term cannot tell.
        is_dense: Each coefficient reaches many levels.
    """

    name: str
    terms: tuple[Term, ...]
    first: int
    basis: Matrix
    precision: Matrix
    margins: tuple[str, ...] = ()
    rotation: Rotation | None = None
    is_dense: bool = False

    @property
    def count(self) -> int:
        """The coefficients of each term."""
        return self.basis.shape[1]

    @cached_property
    def operator(self) -> Matrix | Floats:
        """The basis, in the form that multiplies fastest."""
        return self.basis.toarray() if self.is_dense else self.basis

    @property
    def places(self) -> Integers:
        """(term, coefficient)."""
        return self.first + np.arange(len(self.terms) * self.count).reshape(len(self.terms), -1)


def _flat_margins(design: Design, priors: Priors, block: Block) -> tuple[str, ...]:
    """For each term, a flat term with one level that can take its mean, or else nothing."""
    means = {
        term.covariate: term.name
        for term in design.terms
        if term.flat and not term.factors and term.df and term.name not in priors
    }
    if len(block.terms[0].factors) != 1 or any(t.covariate not in means for t in block.terms):
        return ()
    return tuple(means[term.covariate] for term in block.terms)


def _rotates_pedigree(design: Design, block: Block) -> bool:
    animals = block.terms[0].n_observed
    others = sum(term.n_levels for term in design.terms if term not in block.terms)
    gaps = np.isnan(design.rows.response_matrix()).any(axis=1).sum()
    alike = design.residual.group_of_row is None and design.residual.known is None
    cheap = animals <= MOST_ROTATED and animals * (others + gaps) <= MOST_CROSS_PRODUCTS
    return bool(alike and cheap and len(block.terms) == 1)


def dense_count(design: Design, priors: Priors, block: Block) -> int:
    """About how many dense coefficients each of a block's terms gets. Zero for sparse ones."""
    term = block.terms[0]
    if isinstance(block.relationship, PedigreeRelationship):
        return term.n_observed * _rotates_pedigree(design, block)
    if block.relationship is not None:
        return term.n_observed
    few = term.n_levels <= FEW_LEVELS and design.residual.known is None
    if term.centred and (few or not _flat_margins(design, priors, block)):
        return term.n_levels
    return 0


def _contrasts(term: Term, weights: Floats) -> Floats:
    """Orthonormal contrasts that the weights leave orthogonal."""
    basis: Floats = np.eye(term.grid[0])
    for size in term.grid[1:]:
        basis = np.kron(basis, linalg.helmert(size).T)
    return basis @ linalg.eigh((basis.T * weights) @ basis, driver="evd")[1]


def _block_span(design: Design, priors: Priors, block: Block, weights: Floats, first: int) -> Span:
    term, related = block.terms[0], block.relationship
    is_dense = dense_count(design, priors, block) > 0
    precision, rotation, margins = None, None, ()
    if is_dense and related is not None:
        rotation = Rotation(related, weights, term.observed)
        basis = selection(np.flatnonzero(term.observed), term.n_levels).T @ Matrix(rotation.basis)
    elif is_dense:
        basis = Matrix(_contrasts(term, weights))
    elif isinstance(related, PedigreeRelationship):
        basis, precision = sparse.eye_array(term.n_levels), related.inverse()
    else:
        # Levels of equal weight come together, and share one factorisation.
        basis = selection(np.argsort(weights, kind="stable"), term.n_levels).T
        margins = _flat_margins(design, priors, block) if term.centred else ()  # type: ignore[assignment]
    if precision is None:
        precision = sparse.eye_array(basis.shape[1], format="csr")
    return Span(
        block.name, block.terms, first, Matrix(basis), precision, margins, rotation, is_dense
    )


def spans_of(design: Design, priors: Priors, weights: dict[str, Floats]) -> list[Span]:
    """The blocks in the design's order, then the flat terms. `weights` holds each level's Σ x²."""
    spans, first = [], 0
    for block in design.blocks:
        spans.append(_block_span(design, priors, block, weights[block.terms[0].name], first))
        first += spans[-1].places.size
    for term in design.terms:
        if term.flat and term.df:
            basis = Matrix(design.flat_basis(term) if term.factors else np.ones((1, 1)))
            unit = sparse.eye_array(term.df, format="csr")
            spans.append(Span(term.name, (term,), first, basis, unit, is_dense=True))
            first += term.df
    return spans
