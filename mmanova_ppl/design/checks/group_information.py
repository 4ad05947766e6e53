"""What the whole table says of a residual group whose own rows the terms could fit exactly.

With one row for each variety in each trial, the varieties fit any one trial. But the other trials
pin the varieties down, and so show that trial's errors.
"""

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Floats, Integers


def group_dfs(design: Structure, group_of_row: Integers, n_groups: int) -> Floats:
    """About how many degrees of freedom each group's variance has, once all others are fitted.

    Each variance adds Z Zᵀ to the rows' covariance. With M the projection off the flat terms,
    the restricted likelihood's information is in proportion to ‖Zᵀ M Z'‖² for each pair.
    """
    flat = sparse.hstack([design.indicators(t) for t in design.terms if t.flat], format="csr")
    norms = np.sqrt(flat.power(2).sum(axis=0))
    flat = flat @ sparse.diags_array(1 / np.where(norms > 0, norms, 1))
    values, vectors = linalg.eigh((flat.T @ flat).toarray())
    whitener = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    unit = sparse.eye_array(len(design.rows), format="csc")
    columns = [unit[:, group_of_row == group] for group in range(n_groups)]
    columns += [design.indicators(term) for term in design.batches if term.factors]
    fitted = [each.T @ flat @ whitener for each in columns]
    squares = np.array([(each.T @ each).ravel() for each in fitted])
    information = squares @ squares.T
    for i, j in zip(*np.triu_indices(len(columns)), strict=True):
        # Two groups share no row.
        if i == j or j >= n_groups:
            cross = columns[i].T @ columns[j]
            information[i, j] += cross.power(2).sum() - 2 * np.sum(fitted[i] * (cross @ fitted[j]))
            information[j, i] = information[i, j]
    ridge = 1e-9 * np.diag(np.abs(information.diagonal()) + 1)
    return 1 / np.abs(np.linalg.inv(information + ridge).diagonal()[:n_groups])
