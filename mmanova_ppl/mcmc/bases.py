"""For each term, a sparse matrix from its free coefficients to its levels.

A batch's coefficients are independent N(0, Σ_b), whatever its constraints or relationships.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.relatives.relationships import PedigreeRelationship
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError

MOST_ANCESTRIES = 10_000_000


@dataclass(frozen=True, eq=False)
class Basis:
    """`matrix` is (level, coefficient), and `inverse` gives the coefficients back.

    Attributes:
        is_orthogonal: Whether the rows tell its coefficients nearly apart, one by one.
    """

    matrix: sparse.csr_array
    inverse: sparse.csr_array
    is_orthogonal: bool = True

    def rotated(self, rotation: Floats) -> "Basis":
        matrices = self.matrix @ rotation, rotation.T @ self.inverse
        return Basis(*map(sparse.csr_array, matrices))


def _orthonormal(columns: Any) -> Basis:
    return Basis(sparse.csr_array(columns), sparse.csr_array(columns.T))


def _by_descent(pedigree: PedigreeRelationship) -> Basis:
    """A coefficient is what a level has beyond its parents' mean. Its descendants inherit it."""
    inverse, deviations = pedigree.inverse_factor(), sparse.diags_array(pedigree.mendelian**0.5)
    parents = sparse.eye_array(inverse.shape[0]) - deviations @ inverse
    parents.setdiag(0)
    parents.eliminate_zeros()
    total = inherited = sparse.csr_array(deviations)
    while (inherited := parents @ inherited).nnz:
        total = total + inherited
        if total.nnz > MOST_ANCESTRIES:
            raise MmanovaError(
                f"The pedigree has over {MOST_ANCESTRIES:,} pairs of an animal and its ancestor, "
                'too many for NUTS. Use sampler="gibbs" (--sampler gibbs).'
            )
    return Basis(sparse.csr_array(total), inverse, is_orthogonal=False)


def _by_eigenvectors(relationship: Floats, weights: np.ndarray) -> Basis:
    """A root of K whose columns are orthogonal on the rows. A zero eigenvalue has no column."""
    variances, directions = np.linalg.eigh(relationship)
    kept = variances > 1e-12 * variances[-1]
    deviations, directions = np.sqrt(variances[kept]), directions[:, kept]
    root = directions * deviations
    basis = Basis(sparse.csr_array(root), sparse.csr_array((directions / deviations).T))
    if np.ptp(weights) == 0:
        return basis
    return basis.rotated(np.linalg.eigh((root.T * weights) @ root)[1])


def level_basis(design: Design, term: Term) -> Basis:
    """It has no column for a flat term that was reduced away."""
    if term.flat:
        basis = design.flat_basis(term)
        return _orthonormal(basis if term.factors else np.abs(basis))
    relationship = design.block(term.name).relationship
    if relationship is not None and relationship.has_sparse_inverse:
        return _by_descent(relationship)
    squares, weights = design.indicators(term).power(2).T, design.errors.weights
    if relationship is not None:
        return _by_eigenvectors(np.asarray(relationship), squares @ weights)
    counts = np.array([squares @ (weights * ~np.isnan(y)) for y in design.rows.responses])
    basis = sparse.eye_array(term.grid[0], format="csr")
    for axis in range(1, len(term.grid)):
        others = tuple(1 + other for other in range(len(term.grid)) if other != axis)
        totals = counts.reshape(-1, *term.grid).sum(axis=others)
        basis = sparse.kron(basis, halving_contrasts(totals), "csr")
    return replace(_orthonormal(basis), is_orthogonal=not design.cells.has_members(term))


def staged_bases(design: Design, term: Term) -> list[Basis]:
    """`level_basis`, in the parts that NUTS takes in turn: a pedigree's parents, then the rest.

    Given its parents, an animal without offspring depends on nothing but its own rows.
    """
    basis = level_basis(design, term)
    if basis.is_orthogonal or term.relationship is None or term.block is not None:
        return [basis] if basis.matrix.shape[1] else []
    childless = np.diff(basis.matrix.tocsc().indptr) == 1
    parts = (~childless, False), (childless, True)
    return [
        Basis(basis.matrix[:, chosen], basis.inverse[chosen], orthogonal)
        for chosen, orthogonal in parts
        if chosen.any()
    ]


def halving_contrasts(counts: Floats) -> sparse.csr_array:
    """Orthonormal contrasts that halve the levels again and again. `counts` is (response, level).

    Each of m levels is in about log m contrasts. Most contrasts compare levels that have the same
    responses and about as many rows, so their estimates are nearly independent.
    """
    kind = np.unique(counts.T > 0, axis=0, return_inverse=True)[1]
    members: list[Integers] = []
    values: list[Floats] = []
    groups = [np.lexsort((counts.sum(axis=0), kind))]
    while groups:
        group = groups.pop()
        if len(group) > 1:
            borders = np.flatnonzero(np.diff(kind[group])) + 1
            low = int(borders[len(borders) // 2]) if len(borders) else len(group) // 2
            high = len(group) - low
            members.append(group)
            values.append(np.repeat([high, -low], [low, high]) / np.sqrt(low * high * len(group)))
            groups += [group[:low], group[low:]]
    starts = np.cumsum([0, *map(len, members)])
    columns = (np.concatenate(values), np.concatenate(members), starts)
    return sparse.csc_array(columns, shape=(len(kind), len(members))).tocsr()
