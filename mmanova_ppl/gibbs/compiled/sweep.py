"""One sweep: each block's levels and covariance, the flat terms, and then the residual.

An argument that is None removes its branches before numba compiles them, so a model waits only for
the features that it uses.
"""

import numpy as np

from mmanova_ppl.analytic.compiled.algebra import product
from mmanova_ppl.gibbs.compiled import errors as residual
from mmanova_ppl.gibbs.compiled import interweaving, slicing
from mmanova_ppl.gibbs.compiled.algebra import corner, factorise, store
from mmanova_ppl.gibbs.compiled.levels import make_moves, set_precisions
from mmanova_ppl.gibbs.compiled.phantoms import draw_conjugate
from mmanova_ppl.gibbs.compiled.tables import (
    Errors,
    Forms,
    LooseRows,
    Moves,
    Record,
    Spectrum,
    Totals,
)
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.compiling import kernel


@kernel
def run(
    rng: np.random.Generator,
    stages: Integers,
    sources: Integers,
    moves: Moves,
    forms: Forms,
    totals: Totals,
    errors: Errors,
    loose: LooseRows | None,
    passes: int | None,
    spectrum: Spectrum | None,
    state: Floats,
    roots: Floats,
    precisions: Floats,
    thin: int,
    levels_only: bool,
    record: Record,
) -> None:
    """Advance `state` and `roots` in place, and record the end of every `thin`th sweep.

    Args:
        stages: A range of moves; then, if they are a block's family, its covariance, its first
            coefficient and a range of forms.
        sources: The covariance whose inverse gives a source's precision, and which block of it.
        passes: Of the slice sampler, for each covariance that needs it.
    """
    d, n_groups, sizes, zero = len(state), len(errors.counts), totals.sizes, np.intp(0)
    scatters, first_group = errors.latest, len(roots) - n_groups
    whole = np.zeros((0, d))
    for sweep in range(len(record.roots) * thin):
        if spectrum is not None:
            scatter = corner(scatters, zero, d, d)
            slicing.redraw_without_levels(
                rng, totals, roots, spectrum, state, scatter, errors.counts[0]
            )
        for which in range(len(roots)):
            set_precisions(sources, roots, which, sizes[which], precisions)
        if loose is not None:
            residual.set_loose_precisions(loose, roots, precisions)

        for stage in range(len(stages)):
            first, last, which = stages[stage, 0], stages[stage, 1], stages[stage, 2]
            make_moves(rng, moves, first, last, precisions, state)
            if which < 0 or levels_only:
                continue
            m, start, stop = sizes[which], stages[stage, 4], stages[stage, 5]
            root = corner(roots, which, m, m)
            z = interweaving.standardised(state, stages[stage, 3], last - first, root)
            shape = stop - start + len(roots), m, m
            pieces = np.zeros(shape), np.zeros(shape), np.zeros((m, m))
            scatter = interweaving.add_rows(forms, start, stop, precisions, state, z, pieces)
            count = (
                last - first + interweaving.add_priors(rng, totals, roots, which, pieces, scatter)
            )
            change = interweaving.redraw_rows(rng, totals, roots, which, pieces)
            interweaving.follow(moves.directions, moves.bounds[first, 1], product(change, z), state)
            scatter = interweaving.settle_root(roots, which, scatter)
            if not totals.sliced[which]:
                draw_conjugate(rng, totals, roots, which, scatter, count)
            elif passes is not None:
                strata = slicing.given_scatter(scatter, count)
                slicing.slice_roots(rng, totals, roots, which, which, strata, passes)
            set_precisions(sources, roots, which, m, precisions)

        residual.error_scatters(forms, errors, state)
        if loose is not None:
            whole = residual.complete_errors(rng, loose, roots, precisions, state, scatters)
        for group in range(0 if levels_only else n_groups):
            which, count = first_group + group, errors.counts[group]
            scatter = corner(scatters, group, d, d)
            if not totals.sliced[which]:
                count += residual.add_phantom_errors(rng, totals, roots, which, scatter)
            factorise(scatter, zero, d)
            if not totals.sliced[which]:
                draw_conjugate(rng, totals, roots, which, scatter, count)
            elif passes is not None:
                strata = slicing.given_scatter(scatter, count)
                if loose is not None:  # noqa: SIM102 (numba prunes only a bare test)
                    if len(loose.known):
                        strata = slicing.given_known_errors(loose, whole, which)
                slicing.slice_roots(rng, totals, roots, which, which, strata, passes)

        if sweep % thin == thin - 1:
            if loose is not None:  # noqa: SIM102
                # The rows' own errors were integrated out of the last step, so draw them again.
                if len(loose.known):
                    residual.set_loose_precisions(loose, roots, precisions)
                    residual.error_scatters(forms, errors, state)
                    residual.complete_errors(rng, loose, roots, precisions, state, scatters)
            draw = sweep // thin
            for which in range(len(roots)):
                store(roots[which], record.roots[draw], which)
            for group in range(n_groups):
                store(scatters[group], record.scatters[draw], group)
            for i in range(d):
                for j in range(record.coefficients.shape[2]):
                    record.coefficients[draw, i, j] = state[i, j]
