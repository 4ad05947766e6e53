"""Covariates that are a d × d matrix for each row, or a different column for each response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Covariate
from mmanova_ppl.design.rows.alignment import row_matrices
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.tables.table import Table


@dataclass(frozen=True)
class MatrixCovariate:
    values: Floats
    columns: tuple[str, ...]

    @property
    def gaps(self) -> Booleans:
        return np.isnan(self.values).sum(axis=(1, 2)) > 0


def column_names(given: object) -> tuple[str, ...]:
    """The table columns that a matrix covariate names, if it is not an array."""
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        return tuple(given)
    return ()


def read_matrices(
    name: str, given: object, table: Table, responses: Sequence[str]
) -> MatrixCovariate:
    what, n_responses = f"The matrix covariate `{name}`", len(responses)
    columns = column_names(given)
    for column in columns:
        if column not in table.columns:
            raise unknown("column", column, table.columns)
    if columns:
        values = np.column_stack([table.numbers(column) for column in columns])
        values = np.where(np.eye(len(columns), dtype=bool), values[:, :, None], 0.0)
    else:
        values = row_matrices(given, table, responses, what)
    shape = (len(table), n_responses, n_responses)
    if values.shape != shape or np.isinf(values).any():
        raise MmanovaError(
            f"{what} must be a finite array of shape {shape}, "
            f"or a list of {n_responses} column names, one for each response."
        )
    return MatrixCovariate(values, columns)


def centre_matrices(
    shape: Shape, matrices: Mapping[str, MatrixCovariate], chosen: Booleans | slice, centring: bool
) -> tuple[Covariate, Floats, Floats]:
    """The covariate, a scalar stand-in with the same mean square, and the centred matrices."""
    variable = shape.variables[0]
    if len(shape.variables) > 1 or variable.form != "plain":
        raise MmanovaError(
            f"`{shape.name}` transforms a matrix covariate, which only a factor may multiply. "
            "Compute that matrix yourself, and give it a name in `matrix_covariates`."
        )
    given = matrices[variable.column]
    centre = given.values[chosen].mean(axis=0) * centring
    centred = given.values[chosen] - centre
    n_rows, d, _ = centred.shape
    stacked = centred.reshape(n_rows * d, d)
    norms = np.linalg.norm(stacked, axis=0)
    varies = norms > 1e-12 * np.linalg.norm(centre, axis=0) * np.sqrt(n_rows)
    if not varies.all() or np.linalg.matrix_rank(stacked / norms) < d:
        raise MmanovaError(
            f"The matrix covariate `{variable.column}` is constant in some direction, so a part "
            "of its slope cannot be estimated. Give every response a covariate that varies."
        )
    leading = np.linalg.svd(centred.reshape(n_rows, -1), full_matrices=False)[0][:, 0]
    stand_in = leading * np.linalg.norm(centred) / np.sqrt(d)
    stand_in *= np.copysign(1, stand_in @ np.einsum("nii->n", centred))
    name = str(shape.covariate)
    return Covariate(name, (variable,), (0.0,), centre, given.columns), stand_in, centred
