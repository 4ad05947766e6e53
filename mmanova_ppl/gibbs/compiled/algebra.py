"""What the sweep needs beyond the small algebra that it shares with the strata's sweep."""

import numpy as np

from mmanova_ppl.analytic.compiled import algebra, interweaving
from mmanova_ppl.gibbs.compiled.linking import linked, routine
from mmanova_ppl.gibbs.compiled.signatures import Stack, Unsigned, Vector
from mmanova_ppl.gibbs.compiled.tables import Forms, Sparse
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inlined
from mmanova_ppl.support.variates import normal

# A pivot that keeps less of its entry than this is rounding error.
LEAST_PIVOT = 1e-15
ROWS_AT_A_TIME = 128
ONE = np.uintp(1)

dot, place, product = linked(algebra.dot), linked(algebra.place), linked(algebra.product)
solve_lower, orthogonalise = linked(algebra.solve_lower), linked(algebra.orthogonalise)
replace_row = linked(interweaving.replace_row)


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
def corner(stack: Stack, index: int, height: int, width: int) -> Floats:
    """A copy of one matrix of a padded stack."""
    result = matrix_of_zeros(height, width)
    for i in range(height):
        for j in range(width):
            result[i, j] = stack[index, i, j]
    return result


@routine(allocates=False)
def store(matrix: Floats, stack: Stack, index: int) -> None:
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


@routine()
def inverse_transpose(lower: Floats) -> Floats:
    unit = matrix_of_zeros(len(lower), len(lower))
    for i in range(len(lower)):
        unit[i, i] = 1.0
    return solve_lower(lower, unit, True)


@routine(allocates=False)
def add_outer(left: Floats, right: Floats, total: Floats) -> None:
    """Add left @ rightᵀ, over as many columns as `left` has."""
    for i in range(len(left)):
        for j in range(len(right)):
            # `dot`, written out, as a call through its pointer costs more than a short row.
            entry = 0.0
            for k in range(left.shape[1]):
                entry += left[i, k] * right[j, k]
            total[i, j] += entry


@routine(allocates=False)
def factorise(matrix: Floats, first: int, last: int) -> None:
    """Overwrite a diagonal block, of which only the lower triangle is read, with its root."""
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
    rng: np.random.Generator, root: Floats, step: Vector, first: int, last: int, overshoot: float
) -> None:
    """Turn the gradient in `step` into a step that keeps a normal whose precision has this root.

    The new point has the correlation -`overshoot` with the old (Adler, 1981), so the chain keeps
    going along a ridge where independent draws would wander.
    """
    for i in range(first, last):
        total = step[i]
        for k in range(np.uintp(first), np.uintp(i)):
            total -= root[i, k] * step[k]
        # A reciprocal need not wait for the sum, as a division would.
        step[i] = total * (1.0 / root[i, i])
    width = (1.0 - overshoot * overshoot) ** 0.5
    for i in range(first, last):
        step[i] = (1.0 + overshoot) * step[i] + width * normal(rng)
    for back in range(first, last):
        i = last - 1 + first - back
        value = step[i] = step[i] * (1.0 / root[i, i])
        for k in range(np.uintp(first), np.uintp(i)):
            step[k] -= root[i, k] * value


@routine(allocates=False)
def _spread_run(
    values: Vector, first: int, last: int, column: int, state: Floats, row: Unsigned, amount: float
) -> None:
    for step in range(np.uintp(last - first)):
        state[row, np.uintp(column) + step] += values[np.uintp(first) + step] * amount


# Callers of these two pass unsigned indices, as numba compiles again for each mix of types.
@inlined
def gather(matrix: Sparse, row: Unsigned, state: Floats, response: Unsigned) -> float:
    """One row of the matrix times one of the state."""
    starts, columns, values = matrix
    place, total = row + row, 0.0
    first, run, last = starts[place], starts[place + ONE], starts[place + ONE + ONE]
    for entry in range(first, run):
        total += values[entry] * state[response, columns[entry]]
    if run < last:
        column = np.uintp(columns[run])
        for step in range(last - run):
            total += values[run + step] * state[response, column + step]
    return total


@inlined
def spread(matrix: Sparse, row: Unsigned, state: Floats, response: Unsigned, amount: float) -> None:
    """Add a multiple of one row of the matrix to one of the state."""
    starts, columns, values = matrix
    place = row + row
    first, run, last = starts[place], starts[place + ONE], starts[place + ONE + ONE]
    for entry in range(first, run):
        state[response, columns[entry]] += values[entry] * amount
    if run < last:
        _spread_run(values, run, last, columns[run], state, response, amount)


@routine()
def bilinear(forms: Forms, piece: int, left: Floats, right: Floats) -> Floats:
    """One of the forms, (row of `left`, row of `right`)."""
    first, last, owners = forms.pieces[piece, 3], forms.pieces[piece, 4], forms.owners
    total, matrix = matrix_of_zeros(len(left), len(right)), forms.matrix
    for start in range(first, last, ROWS_AT_A_TIME):
        count = last - start if last - start < ROWS_AT_A_TIME else ROWS_AT_A_TIME
        chosen, products = matrix_of_zeros(len(left), count), matrix_of_zeros(len(right), count)
        for i in range(len(left)):
            for j in range(count):
                chosen[i, j] = left[i, owners[start + j]]
        for i in range(len(right)):
            for j in range(count):
                products[i, j] = gather(matrix, np.uintp(start + j), right, np.uintp(i))
        add_outer(chosen, products, total)
    return total
