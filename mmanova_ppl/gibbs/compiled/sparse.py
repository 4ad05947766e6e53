"""Products of sparse rows with dense ones, which is where a large table's time goes."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import add_outer, matrix_of_zeros
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Unsigned, Vector
from mmanova_ppl.gibbs.compiled.tables import BilinearForms, Sparse
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inlined

ROWS_AT_A_TIME = 128
# An unsigned index plus a plain 1 would be a float.
ONE = np.uintp(1)


@routine(allocates=False)
def _add_run(
    values: Vector, first: int, last: int, column: int, dense: Floats, i: Unsigned, amount: float
) -> None:
    for step in range(np.uintp(last - first)):
        dense[i, np.uintp(column) + step] += values[np.uintp(first) + step] * amount


# Callers of these two pass unsigned indices, as numba compiles again for each mix of types.
@inlined
def row_dot(matrix: Sparse, row: Unsigned, dense: Floats, i: Unsigned) -> float:
    """matrix[row] @ dense[i]"""
    columns, values, total = matrix.columns, matrix.values, 0.0
    run, end = matrix.run_starts[row], matrix.row_starts[row + ONE]
    for entry in range(matrix.row_starts[row], run):
        total += values[entry] * dense[i, columns[entry]]
    if run < end:
        column = np.uintp(columns[run])
        for step in range(end - run):
            total += values[run + step] * dense[i, column + step]
    return total


@inlined
def add_row(matrix: Sparse, row: Unsigned, dense: Floats, i: Unsigned, amount: float) -> None:
    """dense[i] += amount * matrix[row]"""
    columns, values = matrix.columns, matrix.values
    run, end = matrix.run_starts[row], matrix.row_starts[row + ONE]
    for entry in range(matrix.row_starts[row], run):
        dense[i, columns[entry]] += values[entry] * amount
    if run < end:
        _add_run(values, run, end, columns[run], dense, i, amount)


@routine()
def bilinear(forms: BilinearForms, form: int, left: Floats, right: Floats) -> Floats:
    """left @ M @ rightᵀ, for one form's M."""
    first, last, positions = forms.first_row[form], forms.first_row[form + 1], forms.positions
    total, matrix = matrix_of_zeros(len(left), len(right)), forms.matrix
    for start in range(first, last, ROWS_AT_A_TIME):
        count = last - start if last - start < ROWS_AT_A_TIME else ROWS_AT_A_TIME
        chosen, products = matrix_of_zeros(len(left), count), matrix_of_zeros(len(right), count)
        for i in range(len(left)):
            for j in range(count):
                chosen[i, j] = left[i, positions[start + j]]
        for i in range(len(right)):
            for j in range(count):
                products[i, j] = row_dot(matrix, np.uintp(start + j), right, np.uintp(i))
        add_outer(chosen, products, total)
    return total
