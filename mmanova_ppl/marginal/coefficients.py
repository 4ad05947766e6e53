"""Each effect's levels as `basis` @ coefficients, where the coefficients have a sparse precision.

A random effect's coefficients are N(0, P⁻¹ ⊗ Ω), with P known and invertible whatever zero sums or
singular relationship its levels have.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.linear.model import Effect, LinearModel
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.relatives.relationships import Relationship
from mmanova_ppl.support.arrays import Floats

# A level whose relatives leave it less than this share of its variance is a function of theirs.
DETERMINED = 1e-9
MOST_ROTATED = 2500


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One effect's unknowns: for each column of `basis`, one for each column of `Effect.span`.

    Attributes:
        basis: (level, coefficient), the same for each of the effect's terms.
        precision: P, or None under a flat prior.
        log_determinant: log |P|.
        holders: If levels that sum to zero are drawn free, the flat term that takes each term's
            mean. That is the same model, since a flat term can take any value.
    """

    effect: Effect
    basis: sparse.csr_array
    precision: sparse.csr_array | None = None
    log_determinant: float = 0.0
    holders: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def operator(self) -> sparse.csr_array | Floats:
        """The basis, in the form that multiplies fastest."""
        return (
            self.basis.toarray() if 8 * self.basis.nnz > np.prod(self.basis.shape) else self.basis
        )


def _identity(order: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(order), np.arange(order), np.arange(order + 1)))


def flat_means(model: LinearModel) -> dict[str | None, Effect]:
    """By covariate, the flat terms that have one level and serve every response."""
    return {
        each.terms[0].covariate: each
        for each in model.fixed
        if not each.terms[0].factors and each.prior is None
        if each.span.shape[1] == len(model.design.responses)
    }


def _by_differences(effect: Effect, term: Term) -> Coefficients:
    """Level j is c_j − c_(j−1) along each factor that it sums to zero over."""
    basis = _identity(term.grid[0])
    for size in term.grid[1:]:
        steps = sparse.eye_array(size, size - 1) - sparse.eye_array(size, size - 1, k=-1)
        basis = sparse.kron(basis, steps, format="csr")
    volume = sum(basis.shape[1] / (size - 1) * np.log(size) for size in term.grid[1:])
    return Coefficients(effect, basis, sparse.csr_array(basis.T @ basis), float(volume))


def _related(effect: Effect, relationship: Relationship) -> Coefficients:
    """The levels themselves, less any that a singular K makes functions of the others."""
    if relationship.has_sparse_inverse:
        factor = relationship.inverse_factor()
        volume = 2 * np.log(factor.diagonal()).sum()
        return Coefficients(effect, _identity(factor.shape[0]), relationship.inverse(), volume)
    matrix = np.asarray(relationship)
    tolerance = DETERMINED * matrix.diagonal().max()
    lower, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=tolerance, lower=True)
    lower = np.tril(lower)[:, :rank]
    inverse = linalg.solve_triangular(lower[:rank], np.eye(rank), lower=True)
    basis = np.vstack([np.eye(rank), lower[rank:] @ inverse])[np.argsort(pivots)]
    volume = -2 * np.log(lower.diagonal()).sum()
    precision = sparse.csr_array(inverse.T @ inverse)
    return Coefficients(effect, sparse.csr_array(basis), precision, volume)


def _random(model: LinearModel, effect: Effect) -> Coefficients:
    term, means = effect.terms[0], flat_means(model)
    if effect.relationship is not None:
        return _related(effect, effect.relationship)
    free = Coefficients(effect, _identity(term.n_levels), _identity(term.n_levels))
    if not term.centred:
        return free
    if len(term.factors) == 1 and all(each.covariate in means for each in effect.terms):
        return replace(free, holders=tuple(means[each.covariate].name for each in effect.terms))
    return _by_differences(effect, term)


def _fixed(model: LinearModel, effect: Effect) -> Coefficients:
    term = effect.terms[0]
    basis = sparse.csr_array(model.design.flat_basis(term)) if term.factors else _identity(1)
    return Coefficients(effect, basis, None if effect.prior is None else _identity(1))


def _rotated(model: LinearModel, own: Coefficients) -> Coefficients:
    """Coefficients that are independent both beforehand and in rows that are all of one kind."""
    assert own.precision is not None
    columns = model.columns(own.effect.terms[0]) @ own.basis
    gram: Floats = (columns.T @ columns).toarray()
    rotation = linalg.eigh(gram, own.precision.toarray(), driver="gvd")[1]
    return Coefficients(own.effect, sparse.csr_array(own.basis @ rotation), _identity(own.count))


def coefficients_of(model: LinearModel) -> list[Coefficients]:
    """Those of each of `LinearModel.effects`."""
    found = [_random(model, effect) for effect in model.random]
    if found and len(model.kinds) == 1:
        place = int(np.argmax([each.count * len(each.effect.terms) for each in found]))
        largest, related = found[place], found[place].effect.relationship
        is_tied = bool(largest.effect.terms[0].centred) and not largest.holders
        is_dense = related is not None and not related.has_sparse_inverse
        if (is_tied or is_dense) and largest.count <= MOST_ROTATED:
            found[place] = _rotated(model, largest)
    return found + [_fixed(model, effect) for effect in model.fixed]
