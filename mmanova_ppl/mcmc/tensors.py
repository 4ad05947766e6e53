"""The few operations on PyTensor's arrays that it has no portable word for, and safe names."""

import re
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from mmanova_ppl.support.names import distinct

Tensor: TypeAlias = Any


def unused(name: str) -> str:
    """A name that PyMC and netCDF accept, and that the current model does not yet use."""
    model = pm.modelcontext(None)
    safe = re.sub(r"^\W|[/\x00-\x1f\x7f]|:(?=:)", "_", name)
    return distinct([safe], [*model.named_vars, *model.coords])[0]


def is_worth_filling(matrix: sparse.csr_array) -> bool:
    """Whether a dense product would be the quicker."""
    return matrix.shape[0] * matrix.shape[1] <= max(20_000, 4 * matrix.nnz)


def is_identity(matrix: sparse.csr_array) -> bool:
    count = matrix.shape[0]
    return matrix.shape[1] == matrix.nnz == count and bool((matrix.diagonal() == 1).all())


def sparse_dot(matrix: sparse.csr_array, values: Tensor) -> Tensor:
    if is_identity(matrix):
        return values
    if is_worth_filling(matrix):
        return pt.dot(matrix.toarray(), values)
    # Index arrays work in every back end, and PyTensor's sparse types do not.
    entries = matrix.tocoo()
    total = pt.zeros((matrix.shape[0], values.type.shape[1] or values.shape[1]))
    return pt.inc_subtensor(total[entries.row], entries.data[:, None] * values[entries.col])


def rows_dot(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row times its own matrix."""
    return (matrices * rows[..., None]).sum(axis=-2)


def invert_lower(triangles: Tensor, size: int) -> Tensor:
    return pt.linalg.solve_triangular(triangles, np.eye(size), lower=True, check_finite=False)


def diagonals(matrices: Tensor, xp: Any = pt) -> Tensor:
    return xp.diagonal(matrices, axis1=-2, axis2=-1)


class ScalarAlgebra:
    """Stands in for `pytensor.tensor` where every matrix is 1 × 1."""

    linalg = SimpleNamespace(
        **vars(pt.linalg)
        | {"cholesky": pt.sqrt, "solve_triangular": lambda root, right, **options: right / root}
    )

    def diagonal(self, matrices: Tensor) -> Tensor:
        return matrices

    def __getattr__(self, name: str) -> Any:
        return getattr(pt, name) if name[0] != "_" else object.__getattribute__(self, name)
