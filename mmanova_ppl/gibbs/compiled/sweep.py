"""One sweep: each block's levels and covariance, the flat terms, and then the residual."""

from collections.abc import Callable

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    corner,
    factorise,
    matrix_of_zeros,
    store,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.errors import (
    add_phantom_errors,
    complete_errors,
    error_scatters,
    set_loose_precisions,
)
from mmanova_ppl.gibbs.compiled.hierarchical import redraw_hyperparameters
from mmanova_ppl.gibbs.compiled.interweaving import interweave
from mmanova_ppl.gibbs.compiled.levels import make_moves, set_precisions
from mmanova_ppl.gibbs.compiled.linking import load, routine
from mmanova_ppl.gibbs.compiled.packing import borrowed
from mmanova_ppl.gibbs.compiled.phantoms import draw_conjugate
from mmanova_ppl.gibbs.compiled.signatures import Stack, Table
from mmanova_ppl.gibbs.compiled.slicing import (
    redraw_without_levels,
    slice_given_rows,
    slice_given_scatter,
)
from mmanova_ppl.gibbs.compiled.tables import (
    Errors,
    Forms,
    Hierarchy,
    LooseRows,
    Moves,
    Record,
    Spectrum,
    Totals,
)
from mmanova_ppl.support.arrays import Floats

LEVEL_OVERSHOOT = 0.3


@routine(allocates=False)
def _keep(
    record: Record, draw: int, roots: Stack, scatters: Stack, state: Floats, thetas: Floats
) -> None:
    store(thetas, record.hyperparameters, draw)
    for which in range(len(roots)):
        store(roots[which], record.roots[draw], which)
    for group in range(len(scatters)):
        store(scatters[group], record.scatters[draw], group)
    for i in range(len(state)):
        for j in range(record.coefficients.shape[2]):
            record.coefficients[draw, i, j] = state[i, j]


@routine(entry=True)
def run(
    rng: np.random.Generator,
    stages: Table,
    sources: Table,
    moves: Moves,
    forms: Forms,
    spectrum: Spectrum,
    totals: Totals,
    loose: LooseRows,
    hierarchy: Hierarchy,
    errors: Errors,
    state: Floats,
    roots: Stack,
    precisions: Stack,
    thin: int,
    levels_only: bool,
    record: Record,
) -> None:
    """Advance `state` and `roots` in place, and record the end of every `thin`th sweep.

    Args:
        stages: A range of moves. Then, if they are a block's family: its covariance, its first
            coefficient, a range of forms, and the first direction.
        sources: The covariance whose inverse gives a source's precision, and which block of it.
    """
    stages, sources, state = borrowed(stages), borrowed(sources), borrowed(state)
    roots, precisions = borrowed(roots), borrowed(precisions)
    d, scatters, sizes, sliced = len(state), errors.latest, totals.sizes, totals.sliced
    has_loose, first_group = len(loose.kinds) > 0, len(roots) - len(scatters)
    for sweep in range(len(record.roots) * thin):
        if len(hierarchy.owners) and not levels_only:
            redraw_hyperparameters(rng, hierarchy, totals, roots)
        if len(spectrum.weights) and not levels_only:
            redraw_without_levels(
                rng, totals, roots, spectrum, state, scatters[0], errors.counts[0]
            )
        for which in range(len(roots)):
            set_precisions(sources, roots, which, sizes[which], precisions)
        if has_loose:
            set_loose_precisions(loose, roots, precisions)

        for index in range(len(stages)):
            stage, which = stages[index], stages[index, 2]
            m = d * (moves.bounds[stage[0] + 1, 1] - moves.bounds[stage[0], 1])
            room, step = matrix_of_zeros(m, m), vector_of_zeros(m)
            # Levels that were just integrated out must be drawn with no memory of the old ones.
            afresh = levels_only or which < 0 or (index == 0 and len(spectrum.weights) > 0)
            overshoot = 0.0 if afresh else LEVEL_OVERSHOOT
            make_moves(rng, moves, stage[0], stage[1], precisions, state, room, step, overshoot)
            if which >= 0 and not levels_only:
                root = matrix_of_zeros(sizes[which], sizes[which])
                count = interweave(
                    rng, stage, moves.directions, forms, totals, precisions, state, roots, root
                )
                if sliced[which]:
                    slice_given_scatter(rng, totals, roots, which, root, count)
                else:
                    draw_conjugate(rng, totals, roots, which, root, count)
                set_precisions(sources, roots, which, sizes[which], precisions)

        error_scatters(forms, errors, state)
        if loose.marginal and not levels_only:
            for group in range(len(scatters)):
                which, count = first_group + group, errors.counts[group]
                slice_given_rows(rng, totals, roots, which, loose, state, scatters[group], count)
            set_loose_precisions(loose, roots, precisions)
        if has_loose:
            complete_errors(rng, loose, roots, precisions, state, scatters)
        for group in range(0 if levels_only or loose.marginal else len(scatters)):
            which, count = first_group + group, errors.counts[group]
            scatter = corner(scatters, group, d, d)
            if sliced[which]:
                factorise(scatter, 0, d)
                slice_given_scatter(rng, totals, roots, which, scatter, count)
            else:
                count += add_phantom_errors(rng, totals, roots, which, scatter)
                factorise(scatter, 0, d)
                draw_conjugate(rng, totals, roots, which, scatter, count)

        if sweep % thin == thin - 1:
            _keep(record, sweep // thin, roots, scatters, state, hierarchy.thetas)


def sweeps_for(
    totals: Totals, loose: LooseRows, spectrum: Spectrum, hierarchy: Hierarchy
) -> Callable[..., None]:
    """The compiled `run`, with every optional routine that these tables will reach."""
    reached: dict[Callable[..., object], object] = {
        set_loose_precisions: len(loose.kinds),
        complete_errors: len(loose.kinds),
        slice_given_scatter: totals.sliced.any(),
        slice_given_rows: loose.marginal,
        redraw_without_levels: len(spectrum.weights),
        redraw_hyperparameters: len(hierarchy.owners),
    }
    for function, is_reached in reached.items():
        if is_reached:
            load(function)
    return load(run)
