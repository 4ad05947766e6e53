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
        groups: Each kind's place in `Residual.groups`, if there is a residual.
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

    def select(self, rows: Integers) -> "Kinds":
        """Those of some rows."""
        used, of_row = np.unique(self.of_row[rows], return_inverse=True)
        own = self.groups[used], self.observed[used], self.known[used]
        return Kinds(self.row_scales[rows], of_row, *own)

    def covariances(self, residuals: Floats) -> Floats:
        """(..., kind, d, d) from Σ_ε as (..., group, d, d). The identity where nothing is seen."""
        seen = self.observed[:, :, None] & self.observed[:, None, :]
        if residuals.shape[-3]:
            whole = residuals[..., self.groups, :, :] + self.known
        else:
            whole = np.broadcast_to(self.known, (*residuals.shape[:-3], *self.known.shape))
        return whole if seen.all() else np.where(seen, whole, np.eye(seen.shape[-1]))


def kinds_of(design: Design) -> Kinds:
    errors, n_rows, d = design.errors, len(design.rows), len(design.responses)
    keys: list[np.ndarray] = [errors.group_of_row] * (len(errors.groups) > 1)
    if partial := [~gaps for gaps in map(np.isnan, design.rows.responses) if gaps.any()]:
        keys += list(np.packbits(partial, axis=0))
    if not errors.is_proportional:
        known = errors.known * errors.weights[:, None, None]
        keys += [known[:, row, column] for row, column in zip(*np.tril_indices(d), strict=True)]
    of_row, examples = np.zeros(n_rows, np.intp), np.zeros(1, np.intp)
    for key in keys:
        values, codes = np.unique(key, return_inverse=True)
        _, examples, of_row = np.unique(
            of_row * len(values) + codes, return_index=True, return_inverse=True
        )
    return Kinds(
        row_scales=np.sqrt(errors.weights),
        of_row=of_row,
        groups=errors.group_of_row[examples],
        observed=~np.isnan(design.rows.select(examples).response_matrix()),
        known=errors.known[examples] * errors.weights[examples, None, None],
    )
