"""Small dense matrices: `support.small_algebra` as routines, and what the sweep needs beyond it."""

import numpy as np

from mmanova_ppl.gibbs.compiled.linking import linked, routine
from mmanova_ppl.gibbs.compiled.signatures import Stack, Vector
from mmanova_ppl.support import small_algebra
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import normal

# A pivot that keeps less of its entry than this is rounding error.
LEAST_PIVOT = 1e-15

dot = linked(small_algebra.dot)
inverse_transpose = linked(small_algebra.inverse_transpose)
orthogonalise = linked(small_algebra.orthogonalise)
place = linked(small_algebra.place)
product = linked(small_algebra.product)
replace_row = linked(small_algebra.replace_row)
solve_lower = linked(small_algebra.solve_lower)


# numba would compile `np.zeros` into every routine that called it.
@routine()
def vector_of_zeros(length: int) -> Vector:
    return matrix_of_zeros(1, length)[0]


@routine()
def matrix_of_zeros(height: int, width: int) -> Floats:
    return np.zeros((height, width))


@routine()
def stack_of_zeros(count: int, height: int, width: int) -> Stack:
    return np.zeros((count, height, width))


@routine()
def copy_of(stack: Stack, index: int, height: int, width: int) -> Floats:
    """stack[index, :height, :width].copy()"""
    result = matrix_of_zeros(height, width)
    for i in range(height):
        for j in range(width):
            result[i, j] = stack[index, i, j]
    return result


@routine(allocates=False)
def store(matrix: Floats, stack: Stack, index: int) -> None:
    """stack[index, :height, :width] = matrix"""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            stack[index, i, j] = matrix[i, j]


@routine()
def transpose(matrix: Floats) -> Floats:
    result = matrix_of_zeros(matrix.shape[1], matrix.shape[0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@routine(allocates=False)
def add_outer(left: Floats, right: Floats, total: Floats) -> None:
    """total += left @ rightᵀ, over as many columns as `left` has."""
    for i in range(len(left)):
        for j in range(len(right)):
            # `dot`, written out, as a call through its pointer costs more than a short row.
            entry = 0.0
            for k in range(left.shape[1]):
                entry += left[i, k] * right[j, k]
            total[i, j] += entry


@routine(allocates=False)
def cholesky(matrix: Floats, first: int, last: int) -> None:
    """Overwrite matrix[first:last, first:last] with its lower root. It reads the lower triangle."""
    for j in range(first, last):
        reciprocal = 0.0
        for i in range(j, last):
            total = matrix[i, j]
            for k in range(np.uintp(first), np.uintp(j)):
                total -= matrix[i, k] * matrix[j, k]
            if i == j:
                least = LEAST_PIVOT * abs(matrix[j, j]) + 1e-300
                matrix[j, j] = (total if total > least else least) ** 0.5
                reciprocal = 1.0 / matrix[j, j]
            else:
                matrix[i, j], matrix[j, i] = total * reciprocal, 0.0


@routine(allocates=False)
def draw_step(
    rng: np.random.Generator, root: Floats, step: Vector, first: int, last: int, relaxation: float
) -> None:
    """Overwrite a normal log density's gradient g, in step[first:last], with a step that keeps it.

    With the precision L Lᵀ, α = `relaxation` and standard normal ε, the step is
    L⁻ᵀ ((1 + α) L⁻¹ g + √(1 - α²) ε). At α = 0 that is a Gibbs draw. Above it the draw is
    over-relaxed (Adler, 1981): it has the correlation -α with the old point, so the chain keeps
    going along a ridge where independent draws would wander.
    """
    for i in range(first, last):
        total = step[i]
        for k in range(np.uintp(first), np.uintp(i)):
            total -= root[i, k] * step[k]
        # A reciprocal need not wait for the sum, as a division would.
        step[i] = total * (1.0 / root[i, i])
    deviation = (1.0 - relaxation * relaxation) ** 0.5
    for i in range(first, last):
        step[i] = (1.0 + relaxation) * step[i] + deviation * normal(rng)
    for back in range(first, last):
        i = last - 1 + first - back
        value = step[i] = step[i] * (1.0 / root[i, i])
        for k in range(np.uintp(first), np.uintp(i)):
            step[k] -= root[i, k] * value
