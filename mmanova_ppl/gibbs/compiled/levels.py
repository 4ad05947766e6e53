"""Draw the coefficients given the covariances, one move at a time."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    corner,
    draw_step,
    factorise,
    gather,
    matrix_of_zeros,
    solve_lower,
    spread,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import (
    Stack,
    Table,
    routine,
)
from mmanova_ppl.gibbs.compiled.tables import Moves
from mmanova_ppl.support.arrays import Floats


@routine()
def set_precisions(
    sources: Table, roots: Stack, covariance: int, m: int, precisions: Stack
) -> None:
    """Bring the sources of one covariance up to date. Each is a d × d block of its inverse."""
    d, inverse = precisions.shape[1], matrix_of_zeros(m, m)
    for i in range(m):
        inverse[i, i] = 1.0
    root = corner(roots, covariance, m, m)
    inverse = solve_lower(root, solve_lower(root, inverse, False), True)
    for source in range(len(sources)):
        if sources[source, 0] == covariance:
            row, column = sources[source, 1] * d, sources[source, 2] * d
            for i in range(d):
                for j in range(d):
                    precisions[source, i, j] = inverse[row + i, column + j]


@routine()
def make_moves(
    rng: np.random.Generator, moves: Moves, first: int, last: int, precisions: Stack, state: Floats
) -> None:
    """Make a range of moves, which all have the same number of directions."""
    bounds, repeats, parts, curvatures, pulls, directions = moves
    d, k = len(state), bounds[first + 1, 1] - bounds[first, 1]
    m = k * d
    root, step = matrix_of_zeros(m, m), vector_of_zeros(m)
    for move in range(first, last):
        if move == first or not repeats[move]:
            for i in range(m):
                for j in range(m):
                    root[i, j] = 0.0
            for part in range(bounds[move, 0], bounds[move + 1, 0]):
                source, term = parts[part, 0], parts[part, 1]
                for other in range(term + 1):
                    weight = curvatures[part, other]
                    for i in range(d):
                        for j in range(d):
                            place = np.uintp(other * d + j)
                            root[term * d + i, place] += weight * precisions[source, i, j]
            factorise(root, 0, m)
        for i in range(m):
            step[i] = 0.0
        for part in range(bounds[move, 0], bounds[move + 1, 0]):
            source, offset = np.uintp(parts[part, 0]), parts[part, 1] * d
            for j in range(d):
                pull = gather(pulls, part, state, j)
                for i in range(d):
                    step[np.uintp(offset + i)] -= precisions[source, i, j] * pull
        draw_step(rng, root, step, 0, m)
        for term in range(k):
            for i in range(d):
                spread(directions, bounds[move, 1] + term, state, i, step[term * d + i])
