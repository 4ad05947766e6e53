"""Choose the directions that the chain moves along.

One term at a time mixes badly where two terms can explain the same thing: a parent and its
children, a batch and a covariate that is constant within its levels, main effects and an
interaction with empty cells. So there are also *offsetting* moves, along v - f, where X f is a
block's least-squares fit of X v. The rows hardly notice those, and only the priors limit them.
Any fixed direction leaves the posterior alone, so these choices affect only the speed.

Throughout, `gram` is XᵀX over all the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.gibbs.compiled.tables import NONE
from mmanova_ppl.gibbs.layout.coefficients import MOST_CROSS_PRODUCTS, Coefficients
from mmanova_ppl.gibbs.layout.matrices import Matrix, entries, selection, times
from mmanova_ppl.support.arrays import Floats, Integers

# An offsetting move is added where a block can fit this share of a direction's sum of squares, and
# a whole stage of them where it can fit this share of another block's.
LEAST_SHARE, LEAST_BLOCK_SHARE = 0.2, 0.3
# About the most entries that one stage of them may have, beyond a few for each coefficient.
MOST_ENTRIES = 200_000
# The most coefficients, of flat terms and coarser blocks together, that an interaction offsets.
MOST_JOINT = 600
# Correlated terms may be tight in any combination, so up to this many moves are made as one.
MOST_AT_ONCE = 12
SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Stage:
    """Moves whose `directions` are rows, (direction, coefficient), `width` to a move.

    Attributes:
        block: If there is one move for each level of a block, which changes that level by one and
            no other, that block's index. Its covariance can then be interwoven along them.
    """

    directions: Matrix
    width: int = 1
    block: int = NONE

    @property
    def n_moves(self) -> int:
        return self.directions.shape[0] // self.width


def _levelwise_inverse(gram: Matrix, block: Coefficients) -> Matrix:
    """The pseudo-inverse of each level's own k × k part of XᵀX, as one sparse matrix."""
    indices, size = block.indices, gram.shape[0]
    own = np.array([[entries(gram[row], column) for column in indices] for row in indices]).T
    norms = np.sqrt(np.einsum("nii->ni", own).max(axis=0))
    values, vectors = np.linalg.eigh(own / norms / norms[:, None])
    reciprocals = np.divide(1, values, np.zeros(values.shape), where=values > SINGULAR)
    inverses = (vectors * reciprocals[:, None]) @ vectors.mT / norms / norms[:, None]
    rows, columns = np.broadcast_arrays(indices.T[:, :, None], indices.T[:, None, :])
    return Matrix((inverses.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def _orthonormal(gram: Matrix, indices: Integers) -> Floats:
    """Directions V among some coefficients, as rows, with V XᵀX Vᵀ = I."""
    own = gram[indices][:, indices].toarray()
    norms = np.sqrt(own.diagonal()).clip(1e-150)
    values, vectors = linalg.eigh(own / norms / norms[:, None], driver="evd")
    kept = values > SINGULAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T / norms


def _fit_through_pedigree(gram: Matrix, block: Coefficients, cross: Floats) -> Floats:
    """Solve (ZᵀZ + λ K⁻¹) f = ZᵀX v, which moves relatives without rows along with the others."""
    from scipy.sparse.linalg import cg

    indices = block.indices.ravel()
    own = gram[indices][:, indices]
    # The prior weighs as much as half a row.
    half_rows = 2 * max(block.terms[0].replication, 1)
    by_term = own.diagonal().reshape(block.indices.shape)
    penalties = [weights[weights > 0].mean() / half_rows for weights in by_term]
    system = Matrix(own + sparse.kron(sparse.diags_array(penalties), block.precision))
    scaling = sparse.diags_array(1 / system.diagonal())
    return np.array([cg(system, row, rtol=1e-8, maxiter=500, M=scaling)[0] for row in cross])


def _offset_coefficients(
    gram: Matrix, indices: Integers, block: Coefficients, inverse: Matrix
) -> list[Stage]:
    """The directions among a few coefficients that a block can largely fit, each less that fit."""
    own, size = block.indices.ravel(), gram.shape[0]
    directions = _orthonormal(gram, indices)
    cross = gram[indices][:, own]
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
    if block.precision.nnz > block.count:
        fits = _fit_through_pedigree(gram, block, directions @ cross)
    offset = Matrix(np.hstack([directions, -fits])) @ selection(np.r_[indices, own], size)
    return [Stage(Matrix(offset), count if len(block.terms) > 1 and count <= MOST_AT_ONCE else 1)]


def _offset_levels(
    gram: Matrix, levels: Stage, block: Coefficients, finer: Coefficients, inverse: Matrix
) -> list[Stage]:
    """A block's `levels`, less what a finer block can fit of each, if that is much."""
    rotated = block.rotation is not None or finer.rotation is not None
    if rotated and block.count > 50 and block.count * finer.count > MOST_CROSS_PRODUCTS:
        return []
    cross = Matrix(levels.directions @ gram)
    fit = Matrix(cross @ inverse)
    squares = cross.multiply(levels.directions).sum(axis=1).reshape(-1, levels.width).sum(axis=0)
    explained = fit.multiply(cross).sum(axis=1).reshape(-1, levels.width).sum(axis=0)
    gradient_entries = np.diff(gram.indptr)[fit.indices].sum(dtype=float)
    cheap = (
        gradient_entries < 10 * MOST_ENTRIES + 4 * gram.nnz
        and fit.nnz < MOST_ENTRIES + 8 * finer.count
    )
    if (explained > LEAST_BLOCK_SHARE * squares).any() and (cheap or rotated):
        return [Stage(Matrix(levels.directions - fit), levels.width, levels.block)]
    return []


def stages_of(
    gram: Matrix, blocks: Sequence[Coefficients], fixed: Sequence[Coefficients]
) -> list[Stage]:
    """Every move of one sweep: each block's levels and what they offset, then the fixed terms."""
    size, none = gram.shape[0], np.zeros(0, int)
    flat = np.concatenate([none, *(each.indices[0] for each in fixed if each.effect.prior is None)])
    # A normal prior may be too tight for its term to share a move, so each also moves alone.
    normal = [each.indices[0] for each in fixed if each.effect.prior is not None]
    fixed_sets = [indices for indices in [flat, *normal] if len(indices)]
    inverses = [_levelwise_inverse(gram, block) for block in blocks]
    stages = []
    # A rotated block comes first: a sweep starts by integrating its levels out.
    for index in sorted(range(len(blocks)), key=lambda index: blocks[index].rotation is None):
        block = blocks[index]
        levels = Stage(selection(block.indices.T.ravel(), size), len(block.terms), index)
        stages.append(levels)
        for other, inverse in zip(blocks, inverses, strict=True):
            if other is not block and 4 * other.count >= 3 * block.count:
                stages += _offset_levels(gram, levels, block, other, inverse)
        for indices in fixed_sets:
            stages += _offset_coefficients(gram, indices, block, inverses[index])
        if len(block.terms[0].factors) > 1 and block.is_dense and block.rotation is None:
            coarser = [each.indices.ravel() for each in blocks if each.count < block.count]
            joint = np.concatenate([flat, *coarser])
            if len(flat) < len(joint) <= MOST_JOINT:
                stages += _offset_coefficients(gram, joint, block, inverses[index])
    together = [np.concatenate(fixed_sets)] if len(fixed_sets) > 1 else []
    for indices in [*normal, *together, flat]:
        if len(indices):
            directions = Matrix(_orthonormal(gram, indices)) @ selection(indices, size)
            stages.append(Stage(Matrix(directions)))
    return stages
