"""Multiply the stages' directions into the equations, once, to give the sweep its tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.gibbs.compiled.tables import (
    CURVATURE,
    ERROR_SCATTER,
    GRADIENT,
    LEVEL_SCATTER,
    NONE,
    BilinearForms,
    Components,
    Moves,
    Stages,
)
from mmanova_ppl.gibbs.layout.coefficients import Coefficients
from mmanova_ppl.gibbs.layout.directions import Stage
from mmanova_ppl.gibbs.layout.equations import Equations, NormalEquations
from mmanova_ppl.gibbs.layout.matrices import (
    Matrix,
    compiled,
    entries,
    pruned,
    rows_of,
    selection,
    split_by_label,
    times,
)
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


def _joined(parts: Iterable[Integers]) -> Integers:
    return np.concatenate([np.zeros(0, np.intp), *parts], dtype=np.intp)


def _firsts(counts: Sequence[int] | Integers) -> Integers:
    """Where each run starts, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.intp)], dtype=np.intp)


@dataclass(frozen=True, eq=False)
class _Contributions:
    """One stage's, as in `Moves`, with the `move` of each counted within the stage.

    Attributes:
        curvatures: (contribution, every direction of the stage).
    """

    component: Integers
    move: Integers
    direction: Integers
    gradients: Matrix
    curvatures: Matrix


def _contributions(stage: Stage, rows: NormalEquations, priors: Equations) -> _Contributions:
    size, by_coefficient = stage.directions.shape[1], Matrix(stage.directions.T)
    by_equation = by_coefficient[np.r_[rows.coefficient, priors.coefficient]]
    # A row for each direction v and component c, which holds v in the columns of c's equations.
    v, component, direction = split_by_label(by_equation, np.r_[rows.component, priors.component])
    in_rows, in_priors = v[:, : len(rows)], v[:, len(rows) :]
    norms = np.sqrt(np.bincount(rows.coefficient, rows.norms**2, size))
    v_gram = pruned(times(in_rows, rows.gram), abs(in_rows) @ rows.norms, norms)
    v_gram = Matrix(v_gram + in_priors @ priors.gram)
    # A component that does not notice a direction contributes nothing.
    kept = np.diff(v_gram.indptr) > 0
    return _Contributions(
        component=component[kept],
        move=direction[kept] // stage.width,
        direction=direction[kept] % stage.width,
        gradients=sparse.hstack([v_gram[kept], -in_rows[kept]], format="csr"),
        curvatures=times(v_gram[kept], by_coefficient),
    )


def _same_as_before(counts: Integers, values: Floats) -> Booleans:
    """Whether each move has the (contribution, value) `values` of the move before."""
    move = np.repeat(np.arange(len(counts)), counts)
    earlier = np.maximum(np.arange(len(values)) - counts[move], 0)
    differences = np.bincount(move, (values != values[earlier]).any(axis=1), len(counts))
    return (differences == 0) & (np.diff(counts, prepend=-1) == 0)


def _moves(stages: Sequence[Stage], contributions: Sequence[_Contributions]) -> Moves:
    pairs = list(zip(stages, contributions, strict=True))
    widest, padded = max((stage.width for stage in stages), default=1), []
    for stage, own in pairs:
        padded.append(np.zeros((len(own.move), widest)))
        for other in range(stage.width):
            padded[-1][:, other] = entries(own.curvatures, own.move * stage.width + other)
    counts = _joined(np.bincount(own.move, minlength=stage.n_moves) for stage, own in pairs)
    component = _joined(own.component for own in contributions)
    direction = _joined(own.direction for own in contributions)
    curvatures = np.concatenate([np.zeros((0, widest)), *padded])
    return Moves(
        first_contribution=_firsts(counts),
        same_precision=_same_as_before(counts, np.column_stack([component, direction, curvatures])),
        component=component,
        direction=direction,
        curvatures=curvatures,
        gradients=compiled([own.gradients for own in contributions]),
        directions=compiled([stage.directions for stage in stages]),
    )


@dataclass(frozen=True, eq=False)
class _Forms:
    """Some `BilinearForms`, with the number of rows in each."""

    role: Integers
    component: Integers
    row_term: Integers
    column_term: Integers
    n_rows: Integers
    positions: Integers
    matrix: Matrix


def _forms(
    role: int,
    matrix: Matrix,
    positions: Integers,
    component: Integers | int = NONE,
    row_term: Integers | int = 0,
    column_term: int = 0,
) -> _Forms:
    """Gather the rows of a matrix into a form for each component and term that they have."""
    components, terms, _ = np.broadcast_arrays(component, row_term, positions)
    order = np.lexsort([terms, components])
    keys = np.column_stack([components, terms])[order]
    starts = np.flatnonzero(np.diff(keys, axis=0, prepend=keys[:1] - 1).any(axis=1))
    return _Forms(
        role=np.full(len(starts), role),
        component=components[order[starts]],
        row_term=terms[order[starts]],
        column_term=np.full(len(starts), column_term),
        n_rows=np.diff(np.r_[starts, len(order)]),
        positions=positions[order],
        matrix=matrix[order],
    )


def _error_forms(groups: NormalEquations) -> _Forms:
    """δᵀ G δ - 2 δᵀ Xᵀe. It is symmetrised later, so a triangle of G will do."""
    triangle, count = groups.gram.copy(), len(groups)
    triangle.data *= 1 + np.sign(groups.coefficient[rows_of(triangle)] - triangle.indices)
    triangle.eliminate_zeros()
    matrix = sparse.hstack([triangle, -2 * selection(np.arange(count), count)], format="csr")
    return _forms(ERROR_SCATTER, matrix, groups.coefficient, groups.component)


def _block_forms(own: _Contributions, block: Coefficients, others: Booleans) -> list[_Forms]:
    """`others` marks the contributions that are not from the block's own prior."""
    k, curvatures = len(block.terms), own.curvatures[others]
    level, component, term = own.move[others], own.component[others], own.direction[others]
    return [
        _forms(GRADIENT, own.gradients[others], level, component, term),
        *(_forms(CURVATURE, curvatures[:, b::k], level, component, term, b) for b in range(k)),
        _forms(LEVEL_SCATTER, block.precision, np.arange(block.count)),
    ]


def tabulate(
    stages: Sequence[Stage],
    blocks: Sequence[Coefficients],
    components: Components,
    *,
    rows: NormalEquations,
    groups: NormalEquations,
    priors: Equations,
) -> tuple[Stages, Moves, BilinearForms]:
    """`rows`, `groups` and `priors` are the equations that `Layout` describes."""
    contributions = [_contributions(stage, rows, priors) for stage in stages]
    forms = [_error_forms(groups)]
    first_form = [len(forms[0].role)]
    for stage, own in zip(stages, contributions, strict=True):
        if stage.block != NONE:
            others = components.covariance[own.component] != stage.block
            forms += _block_forms(own, blocks[stage.block], others)
        first_form.append(sum(len(each.role) for each in forms))
    firsts = [0 if stage.block == NONE else blocks[stage.block].first for stage in stages]
    return (
        Stages(
            first_move=_firsts([stage.n_moves for stage in stages]),
            width=np.array([stage.width for stage in stages], np.intp),
            first_direction=_firsts([stage.directions.shape[0] for stage in stages]),
            block=np.array([stage.block for stage in stages], np.intp),
            first_coefficient=np.array(firsts, np.intp),
            first_form=np.array(first_form, np.intp),
        ),
        _moves(stages, contributions),
        BilinearForms(
            role=_joined(each.role for each in forms),
            component=_joined(each.component for each in forms),
            row_term=_joined(each.row_term for each in forms),
            column_term=_joined(each.column_term for each in forms),
            first_row=_firsts(_joined(each.n_rows for each in forms)),
            positions=_joined(each.positions for each in forms).astype(np.uint32),
            matrix=compiled([each.matrix for each in forms]),
        ),
    )
