"""Choose the directions that the chain moves along.

One term at a time mixes badly where two terms can explain the same thing: a parent and its
children, a batch and a covariate that is constant within its levels, main effects and an
interaction with empty cells. So there are also moves that raise the one and lower the other by as
much of it as the other can fit. The rows hardly notice those, and only the priors limit them.
Any fixed direction leaves the posterior alone, so these choices affect only the speed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.gibbs.layout.coefficients import MOST_CROSS_PRODUCTS, Span
from mmanova_ppl.gibbs.layout.matrices import Matrix, entries, selection, times
from mmanova_ppl.support.arrays import Floats, Integers

# A move is added where a block can fit at least this share of another's sum of squares.
LEAST_SHARE, LEAST_FAMILY_SHARE = 0.2, 0.3
# About the most entries that one set of added moves may have, beyond a few for each coefficient.
MOST_ENTRIES = 200_000
MOST_JOINT = 600
# Correlated terms may be tight in any combination, so up to this many moves are made as one.
MOST_AT_ONCE = 12
SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Family:
    """Moves whose `directions` are rows, (direction, coefficient), `width` to a move.

    Attributes:
        block: If there is one move for each level of a block, which changes that level by one and
            no other, its place. Its covariance can then be interwoven along them.
    """

    directions: Matrix
    width: int = 1
    block: int = -1


def _inverse_weights(gram: Matrix, span: Span) -> Matrix:
    """The inverse of each level's own k × k cross-products, as one sparse matrix."""
    places, size = span.places, gram.shape[0]
    own = np.array([[entries(gram[row], column) for column in places] for row in places]).T
    norms = np.sqrt(np.einsum("nii->ni", own).max(axis=0))
    values, vectors = np.linalg.eigh(own / norms / norms[:, None])
    reciprocals = np.divide(1, values, np.zeros(values.shape), where=values > SINGULAR)
    inverses = (vectors * reciprocals[:, None]) @ vectors.mT / norms / norms[:, None]
    rows, columns = np.broadcast_arrays(places.T[:, :, None], places.T[:, None, :])
    return Matrix((inverses.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def _orthonormal(gram: Matrix, places: Integers) -> Floats:
    """Rows that combine some coefficients into directions which the data see as orthonormal."""
    own = gram[places][:, places].toarray()
    norms = np.sqrt(own.diagonal()).clip(1e-150)
    values, vectors = linalg.eigh(own / norms / norms[:, None], driver="evd")
    kept = values > SINGULAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T / norms


def _through_pedigree(gram: Matrix, span: Span, cross: Floats) -> Floats:
    """A fit that moves relatives without rows along with the others."""
    from scipy.sparse.linalg import cg

    places = span.places.ravel()
    own = gram[places][:, places]
    # The prior weighs as much as half a row.
    rows = 2 * max(span.terms[0].replication, 1)
    least = [each[each > 0].mean() / rows for each in own.diagonal().reshape(span.places.shape)]
    system = Matrix(own + sparse.kron(sparse.diags_array(least), span.precision))
    scaling = sparse.diags_array(1 / system.diagonal())
    return np.array([cg(system, row, rtol=1e-8, maxiter=500, M=scaling)[0] for row in cross])


def _against(gram: Matrix, places: Integers, span: Span, inverse: Matrix) -> list[Family]:
    """The directions among some coefficients that a block can nearly fit, each less that fit."""
    own, size = span.places.ravel(), gram.shape[0]
    directions = _orthonormal(gram, places)
    cross = gram[places][:, own]
    fit = Matrix(cross @ inverse[own][:, own])
    explained = directions @ times(fit, cross.T).toarray() @ directions.T
    shares, axes = linalg.eigh(explained, driver="evd")
    count = min((shares > LEAST_SHARE).sum(), 8 + MOST_ENTRIES // len(own))
    if not count:
        return []
    directions = axes[:, -count:].T @ directions
    fits = directions @ fit
    # These axes make the moves independent under the block's prior as well as in the rows.
    axes = linalg.eigh(np.diag(1 - shares[-count:]), fits @ fits.T)[1]
    directions, fits = axes.T @ directions, axes.T @ fits
    if span.precision.nnz > span.count:
        fits = _through_pedigree(gram, span, directions @ cross)
    both = Matrix(np.hstack([directions, -fits])) @ selection(np.r_[places, own], size)
    return [Family(Matrix(both), count if len(span.terms) > 1 and count <= MOST_AT_ONCE else 1)]


def _own_family(span: Span, block: int, size: int) -> Family:
    return Family(selection(span.places.T.ravel(), size), len(span.terms), block)


def _nested(gram: Matrix, own: Family, span: Span, finer: Span, inverse: Matrix) -> list[Family]:
    """A block's own family, less what a finer block can fit of each move, if that is much."""
    rotated = span.rotation is not None or finer.rotation is not None
    if rotated and span.count > 50 and span.count * finer.count > MOST_CROSS_PRODUCTS:
        return []
    cross = Matrix(own.directions @ gram)
    fit = Matrix(cross @ inverse)
    squares = cross.multiply(own.directions).sum(axis=1).reshape(-1, own.width).sum(axis=0)
    explained = fit.multiply(cross).sum(axis=1).reshape(-1, own.width).sum(axis=0)
    reach = np.diff(gram.indptr)[fit.indices].sum(dtype=float)
    cheap = reach < 10 * MOST_ENTRIES + 4 * gram.nnz and fit.nnz < MOST_ENTRIES + 8 * finer.count
    if (explained > LEAST_FAMILY_SHARE * squares).any() and (cheap or rotated):
        return [Family(Matrix(own.directions - fit), own.width, own.block)]
    return []


def families_of(
    gram: Matrix, blocks: Sequence[Span], flats: Sequence[Span], proper: Sequence[Span]
) -> list[Family]:
    """Every move of one sweep, in order.

    Args:
        gram: XᵀX over all the rows.
        flats: The terms with a flat prior.
        proper: The one-level terms with a normal prior, which may be too tight to share a move.
    """
    size, none = gram.shape[0], np.zeros(0, int)
    flat = np.concatenate([none, *(span.places[0] for span in flats)])
    sets = [places for places in [flat, *(span.places[0] for span in proper)] if len(places)]
    inverses = [_inverse_weights(gram, span) for span in blocks]
    families = []
    # A rotated relationship comes first: a sweep starts by integrating its levels out.
    for place in sorted(range(len(blocks)), key=lambda place: blocks[place].rotation is None):
        span, own = blocks[place], _own_family(blocks[place], place, size)
        families.append(own)
        for other, inverse in zip(blocks, inverses, strict=True):
            if other is not span and 4 * other.count >= 3 * span.count:
                families += _nested(gram, own, span, other, inverse)
        for places in sets:
            families += _against(gram, places, span, inverses[place])
        if len(span.terms[0].factors) > 1 and span.is_dense and span.rotation is None:
            coarser = [each.places.ravel() for each in blocks if each.count < span.count]
            joint = np.concatenate([flat, *coarser])
            if len(flat) < len(joint) <= MOST_JOINT:
                families += _against(gram, joint, span, inverses[place])
    single = [places for places in sets if places is not flat]
    if len(sets) > 1:
        single.append(np.concatenate(sets))
    for places in [*single, flat]:
        if len(places):
            families.append(
                Family(Matrix(Matrix(_orthonormal(gram, places)) @ selection(places, size)))
            )
    return families
