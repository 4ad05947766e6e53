"""Compiled inverses and determinants of a small matrix, one of whose rows changes at a time."""

import math

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import kernel


@kernel
def factor(matrix: Floats) -> float:
    """Overwrite a lower triangle with its Cholesky factor, and return the log determinant."""
    total, product = 0.0, 1.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(entry) if i == j else entry / matrix[j, j]
        product *= matrix[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return 2 * (total + math.log(product))


@kernel
def invert(matrix: Floats, spare: Floats) -> float:
    """Overwrite a lower triangle with the whole inverse, and return the log determinant."""
    d, log_determinant = len(matrix), factor(matrix)
    for i in range(d):
        for j in range(i + 1):
            entry = 1.0 * (i == j)
            for k in range(j, i):
                entry -= matrix[i, k] * spare[k, j]
            spare[i, j] = entry / matrix[i, i]
    for i in range(d):
        for j in range(i + 1):
            entry = 0.0
            for k in range(i, d):
                entry += spare[k, i] * spare[k, j]
            matrix[i, j] = matrix[j, i] = entry
    return log_determinant


@kernel
def take_out(inverse: Floats, j: int, rows: Floats) -> tuple[float, float, float]:
    """Take row j out of a matrix whose `inverse` is held, to put back `rows[0]` + x `rows[1]`.

    The determinant is then proportional to the diagonal entry less a + b x + c x². Returns those
    three, and leaves the two rows times the smaller inverse in `rows[2:4]`.
    """
    d, pivot, a, b, c = len(inverse), 1 / inverse[j, j], 0.0, 0.0, 0.0
    for i in range(d):
        rows[4, i] = inverse[j, i]
    for i in range(d):
        weight, first, second = rows[4, i] * pivot, 0.0, 0.0
        for k in range(d):
            entry = inverse[i, k] - weight * rows[4, k] if j not in (i, k) else 0.0
            inverse[i, k], first, second = (
                entry,
                first + entry * rows[0, k],
                second + entry * rows[1, k],
            )
        rows[2, i], rows[3, i] = first, second
        a, b, c = a + rows[0, i] * first, b + 2 * rows[0, i] * second, c + rows[1, i] * second
    return a, b, c


@kernel
def put_back(inverse: Floats, j: int, rows: Floats, x: float, complement: float) -> None:
    """Undo `take_out`, where `complement` is the diagonal entry less a + b x + c x²."""
    for i in range(len(inverse)):
        rows[4, i] = rows[2, i] + x * rows[3, i] - (i == j)
    for i in range(len(inverse)):
        weight = rows[4, i] / complement
        for k in range(len(inverse)):
            inverse[i, k] += weight * rows[4, k]
