"""Draw the coefficients given the covariances, one move at a time.

A move has k fixed directions v_a, and takes β to β + Σ_a v_a t_aᵀ. The d-vectors t_a are jointly
normal. At t = 0 their log density has

    the gradient    g_a  = -Σ_c Λ_c (G_c β - X_cᵀ y)ᵀ v_a,
    the precision   Q_ab =  Σ_c (v_aᵀ G_c v_b) Λ_c.

Where v picks out one level, this is the usual Gibbs draw of that level.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    cholesky,
    copy_of,
    draw_step,
    inverse_transpose,
    matrix_of_zeros,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.signatures import Vector
from mmanova_ppl.gibbs.compiled.sparse import ONE, add_row, row_dot
from mmanova_ppl.gibbs.compiled.tables import State, Tables
from mmanova_ppl.support.arrays import Floats


@routine()
def set_precisions(tables: Tables, state: State, covariance: int) -> None:
    """Bring up to date every Λ_c that is a block of one Σ⁻¹."""
    components, precisions = tables.components, state.precisions
    d, m = precisions.shape[1], tables.covariances.orders[covariance]
    half, inverse = inverse_transpose(copy_of(state.roots, covariance, m, m)), matrix_of_zeros(m, m)
    add_outer(half, half, inverse)
    owners = components.covariance
    for component in range(len(owners)):
        if owners[component] == covariance:
            row, column = components.row_term[component] * d, components.column_term[component] * d
            for i in range(d):
                for j in range(d):
                    precisions[component, i, j] = inverse[row + i, column + j]


@routine(allocates=False)
def _make_moves(
    rng: np.random.Generator,
    tables: Tables,
    state: State,
    stage: int,
    relaxation: float,
    root: Floats,
    step: Vector,
) -> None:
    """`root` is room for Q and then its root, and `step` for g and then t."""
    stages, moves = tables.stages, tables.moves
    augmented, precisions = state.augmented, state.precisions
    first_contribution, same_precision = moves.first_contribution, moves.same_precision
    component, direction, curvatures = moves.component, moves.direction, moves.curvatures
    gradients, directions = moves.gradients, moves.directions
    d, k, m = np.uintp(len(augmented)), np.uintp(stages.width[stage]), len(step)
    first, last = np.uintp(stages.first_move[stage]), np.uintp(stages.first_move[stage + 1])
    first_direction = np.uintp(stages.first_direction[stage])
    for move in range(first, last):
        start, end = np.uintp(first_contribution[move]), np.uintp(first_contribution[move + ONE])
        if move == first or not same_precision[move]:
            for i in range(m):
                for j in range(m):
                    root[i, j] = 0.0
            for contribution in range(start, end):
                c, a = np.uintp(component[contribution]), np.uintp(direction[contribution])
                for b in range(a + ONE):
                    curvature = curvatures[contribution, b]
                    for i in range(d):
                        for j in range(d):
                            root[a * d + i, b * d + j] += curvature * precisions[c, i, j]
            cholesky(root, 0, m)
        for i in range(m):
            step[i] = 0.0
        for contribution in range(start, end):
            c, a = np.uintp(component[contribution]), np.uintp(direction[contribution])
            for j in range(d):
                gradient = row_dot(gradients, contribution, augmented, j)
                for i in range(d):
                    step[a * d + i] -= precisions[c, i, j] * gradient
        draw_step(rng, root, step, 0, m, relaxation)
        for b in range(k):
            row = first_direction + (move - first) * k + b
            for i in range(d):
                add_row(directions, row, augmented, i, step[b * d + i])


@routine()
def make_moves(
    rng: np.random.Generator, tables: Tables, state: State, stage: int, relaxation: float
) -> None:
    """Make each move of one stage."""
    m = len(state.augmented) * tables.stages.width[stage]
    _make_moves(rng, tables, state, stage, relaxation, matrix_of_zeros(m, m), vector_of_zeros(m))
