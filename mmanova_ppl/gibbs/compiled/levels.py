"""Draw the coefficients given the covariances, one move at a time."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    ONE,
    add_outer,
    corner,
    draw_step,
    factorise,
    gather,
    inverse_transpose,
    matrix_of_zeros,
    spread,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Stack, Table, Vector
from mmanova_ppl.gibbs.compiled.tables import Moves
from mmanova_ppl.support.arrays import Floats


@routine()
def set_precisions(
    sources: Table, roots: Stack, covariance: int, m: int, precisions: Stack
) -> None:
    """Bring the sources of one covariance up to date. Each is a d × d block of its inverse."""
    d, inverse = precisions.shape[1], matrix_of_zeros(m, m)
    half = inverse_transpose(corner(roots, covariance, m, m))
    add_outer(half, half, inverse)
    for source in range(len(sources)):
        if sources[source, 0] == covariance:
            row, column = sources[source, 1] * d, sources[source, 2] * d
            for i in range(d):
                for j in range(d):
                    precisions[source, i, j] = inverse[row + i, column + j]


@routine(allocates=False)
def make_moves(
    rng: np.random.Generator,
    moves: Moves,
    first: int,
    last: int,
    precisions: Stack,
    state: Floats,
    root: Floats,
    step: Vector,
    overshoot: float,
) -> None:
    """Make a range of moves that all have k directions. `root` and `step` are room of order kd."""
    bounds, repeats, parts = moves.bounds, moves.repeats, moves.parts
    curvatures, pulls, directions = moves.curvatures, moves.pulls, moves.directions
    d, m = np.uintp(len(state)), len(step)
    k = np.uintp(m) // d
    for move in range(np.uintp(first), np.uintp(last)):
        start, end = np.uintp(bounds[move, 0]), np.uintp(bounds[move + ONE, 0])
        if move == np.uintp(first) or not repeats[move]:
            for i in range(m):
                for j in range(m):
                    root[i, j] = 0.0
            for part in range(start, end):
                source, term = np.uintp(parts[part, 0]), np.uintp(parts[part, 1])
                for other in range(term + ONE):
                    weight = curvatures[part, other]
                    for i in range(d):
                        for j in range(d):
                            root[term * d + i, other * d + j] += weight * precisions[source, i, j]
            factorise(root, 0, m)
        for i in range(m):
            step[i] = 0.0
        for part in range(start, end):
            source, offset = np.uintp(parts[part, 0]), np.uintp(parts[part, 1]) * d
            for j in range(d):
                pull = gather(pulls, part, state, j)
                for i in range(d):
                    step[offset + i] -= precisions[source, i, j] * pull
        draw_step(rng, root, step, 0, m, overshoot)
        for own in range(k):
            for i in range(d):
                spread(directions, np.uintp(bounds[move, 1]) + own, state, i, step[own * d + i])
