"""For each term, a sparse matrix from its free coefficients to its levels.

A batch's coefficients are independent N(0, Σ_b), whatever its constraints or relationships.
"""

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.arrays import Floats, Integers


def level_basis(design: Design, term: Term) -> sparse.csr_array:
    """(level, coefficient). It has no column for a flat term that was reduced away."""
    if term.flat:
        basis = design.flat_basis(term)
        return sparse.csr_array(basis if term.factors else np.abs(basis))
    if term.relationship is not None:
        variances, directions = np.linalg.eigh(term.relationship)
        kept = variances > 1e-12 * variances[-1]
        return sparse.csr_array(directions[:, kept] * np.sqrt(variances[kept]))
    levels, weights = design.row_levels(term), design.row_weights(term) ** 2
    counts = np.array(
        [np.bincount(levels, weights * ~np.isnan(y), term.size) for y in design.rows.responses]
    )
    basis = sparse.eye_array(term.grid[0], format="csr")
    for axis in range(1, len(term.grid)):
        others = tuple(1 + other for other in range(len(term.grid)) if other != axis)
        totals = counts.reshape(-1, *term.grid).sum(axis=others)
        basis = sparse.kron(basis, halving_contrasts(totals), "csr")
    return basis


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
