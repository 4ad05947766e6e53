"""R(θ), the errors' covariance. Rows are independent, and many share one matrix.

Row i has the covariance V_i + Σ_ε[its group] / w_i. Multiplied by √w_i it has w_i V_i + Σ_ε, of
which only the responses that it has are seen. Rows that agree in all that are of one kind.
"""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Kinds:
    """The rows, gathered by their errors' covariance. Kinds are in the order of their groups.

    Attributes:
        row_scales: √w, by which each row is multiplied.
        of_row: Each row's kind.
        groups: Each kind's place in `Residual.groups`.
        observed: Which responses it has, (kind, response).
        known: Its w V, (kind, response, response). Zeros where no error is known.
    """

    row_scales: Floats
    of_row: Integers
    groups: Integers
    observed: Booleans
    known: Floats

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def counts(self) -> Integers:
        """The rows of each kind."""
        return np.bincount(self.of_row, minlength=len(self))

    def covariances(self, residuals: Floats) -> Floats:
        """(..., kind, d, d) from Σ_ε as (..., group, d, d). The identity where nothing is seen."""
        seen = self.observed[:, :, None] & self.observed[:, None, :]
        whole = residuals[..., self.groups, :, :] + self.known
        return whole if seen.all() else np.where(seen, whole, np.eye(seen.shape[-1]))


def kinds_of(design: Design) -> Kinds:
    residual, n_rows, d = design.residual, len(design.rows), len(design.responses)
    weights = np.ones(n_rows) if residual.weights is None else residual.weights
    groups = np.zeros(n_rows, np.intp) if residual.group_of_row is None else residual.group_of_row
    observed = ~np.isnan(design.rows.response_matrix())
    keys, known = [groups], np.broadcast_to(0.0, (n_rows, d, d))
    if not observed.all():
        keys += list(np.packbits(observed, axis=1).T)
    if residual.known is not None:
        known = np.nan_to_num(residual.known) * weights[:, None, None]
        keys += list(known.reshape(n_rows, -1).T)
    of_row = np.zeros(n_rows, np.intp)
    for key in keys:
        values, codes = np.unique(key, return_inverse=True)
        _, examples, of_row = np.unique(
            of_row * len(values) + codes, return_index=True, return_inverse=True
        )
    return Kinds(np.sqrt(weights), of_row, groups[examples], observed[examples], known[examples])
