"""Redraw a block's covariance F Fᵀ with its standardised levels z = F⁻¹ β held fixed.

The levels then follow F along a family of moves, one for each level. If those moves also lower
the levels nested in it, F is free to change even where the rows pin down every sum. The log
density is quadratic in F, a sum of pieces -tr(Fᵀ P F T)/2 and a gradient, plus a power of
log |det F|. Each row of F is proposed from the normal, as in the strata's sweep.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    bilinear,
    corner,
    dot,
    draw_step,
    factorise,
    inverse_transpose,
    matrix_of_zeros,
    orthogonalise,
    place,
    product,
    replace_row,
    solve_lower,
    spread,
    stack_of_zeros,
    store,
    transpose,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.phantoms import draw_phantoms, log_remainder, root_without
from mmanova_ppl.gibbs.compiled.signatures import Places, Stack
from mmanova_ppl.gibbs.compiled.tables import (
    GRADIENT,
    OWN_PRIOR,
    Forms,
    Pieces,
    Sparse,
    Totals,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import chi_square, uniform

# More gains little, and slows the variances of what the rows pin down.
ROW_OVERSHOOT = 0.7


@routine()
def _standardised(state: Floats, first: int, n_levels: int, root: Floats) -> Floats:
    d, levels = len(state), matrix_of_zeros(len(root), n_levels)
    for row in range(len(root)):
        response, start = row % d, first + row // d * n_levels
        for level in range(n_levels):
            levels[row, level] = state[response, np.uintp(start + level)]
    return solve_lower(root, levels, False)


@routine()
def _add_rows(
    forms: Forms,
    first: int,
    last: int,
    precisions: Stack,
    state: Floats,
    z: Floats,
    pieces: Pieces,
) -> Floats:
    """Fill in what the rows and the other blocks' levels say of F. Returns z's own scatter."""
    lefts, rights, gradient = pieces
    d, m, scatter = len(state), len(z), z
    for piece in range(first, last):
        source, term, other = forms.pieces[piece, 0], forms.pieces[piece, 1], forms.pieces[piece, 2]
        form = bilinear(forms, piece, z, state if other == GRADIENT else z)
        if source == OWN_PRIOR:
            scatter = form
        elif other == GRADIENT:
            for i in range(d):
                for column in range(m):
                    for j in range(d):
                        gradient[term * d + i, column] -= precisions[source, i, j] * form[column, j]
        else:
            store(form, rights, piece - first)
            for i in range(d):
                for j in range(d):
                    lefts[piece - first, term * d + i, other * d + j] = precisions[source, i, j]
    return scatter


@routine()
def _add_priors(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    covariance: int,
    pieces: Pieces,
    scatter: Floats,
) -> float:
    """Fill in the last pieces, from the priors. Returns the phantoms that it adds to `scatter`."""
    lefts, rights, gradient = pieces
    m, count = len(scatter), 0.0
    root = corner(roots, covariance, m, m)
    for part in range(len(totals.parts)):
        total = totals.parts[part, 0]
        if totals.parts[part, 1] != covariance:
            continue
        noise = root_without(totals, roots, total, covariance)
        size, given = len(noise), int(totals.phantoms[total, 0])
        seen = solve_lower(noise, corner(totals.loadings, part, size, m), False)
        data = solve_lower(noise, corner(totals.scales, total, size, given), False)
        z = draw_phantoms(rng, product(seen, root), data, totals.phantoms[total, 1])
        back, right = transpose(seen), matrix_of_zeros(m, m)
        add_outer(z, z, right)
        add_outer(product(back, data), z, gradient)
        store(product(back, seen), lefts, len(lefts) - 1 - total)
        store(right, rights, len(lefts) - 1 - total)
        if not totals.sliced[covariance]:
            add_outer(z, z, scatter)
            count += totals.phantoms[total, 1]
    df, eta = totals.half_t[covariance, 0], totals.half_t[covariance, 1]
    if df > 0.0:
        # Half-t and LKJ depend on each variance v by a mixture of exp(-λ v/2). Draw each λ.
        scaling, own = corner(totals.scales, covariance, m, m), len(lefts) - 1 - covariance
        deviations = product(scaling, root)
        for row in range(m):
            variance = dot(deviations, row, deviations, row)
            rate = chi_square(rng, df + 1.0) / (df + variance)
            if eta > 0.0:
                rate += chi_square(rng, m + 2.0 * eta - 2.0) / variance
            rights[own, row, row] = 1.0
            for i in range(m):
                for j in range(m):
                    lefts[own, i, j] += rate * scaling[row, i] * scaling[row, j]
    return count


@routine()
def _redraw_rows(
    rng: np.random.Generator,
    totals: Totals,
    roots: Stack,
    covariance: int,
    pieces: Pieces,
) -> Floats:
    """Overwrite a lower root with a full F, and return the change.

    The gradient is at the present F for the rows' pieces, and at zero for the priors'.
    """
    lefts, rights, gradient = pieces
    m, power = len(gradient), totals.powers[covariance]
    diagonal = totals.half_t[covariance, 0] > 0.0 and totals.half_t[covariance, 1] == 0.0
    square, change, proposal = (
        corner(roots, covariance, m, m),
        matrix_of_zeros(m, m),
        matrix_of_zeros(1, m),
    )
    duals, remainder = inverse_transpose(square), log_remainder(totals, roots)
    for row in range(m):
        precision, step, mixed = matrix_of_zeros(m, m), vector_of_zeros(m), vector_of_zeros(m)
        for j in range(m):
            step[j] = gradient[row, j]
        for piece in range(len(lefts)):
            offset = square if piece >= len(lefts) - len(roots) else change
            used = False
            for i in range(m):
                weight = lefts[piece, row, i]
                if weight != 0.0:
                    for j in range(m):
                        mixed[j] = mixed[j] * used + weight * offset[i, j]
                    used = True
            for i in range(m * used):
                pull, weight = 0.0, lefts[piece, row, row]
                for j in range(m):
                    pull += rights[piece, i, j] * mixed[j]
                    precision[i, j] += weight * rights[piece, i, j]
                step[i] -= pull
        first, last = (row, row + 1) if diagonal else (0, m)
        factorise(precision, first, last)
        draw_step(rng, precision, step, first, last, ROW_OVERSHOOT)
        for j in range(m):
            step[j] *= first <= j < last
            proposal[0, j] = roots[covariance, row, j] = square[row, j] + step[j]
        proposed = log_remainder(totals, roots)
        allowed = proposed >= remainder or np.log(uniform(rng)) < proposed - remainder
        accepted = allowed and replace_row(rng, square, duals, row, proposal, power)
        remainder = proposed if accepted else remainder
        for j in range(m):
            change[row, j], roots[covariance, row, j] = step[j] * accepted, square[row, j]
    return change


@routine(allocates=False)
def _follow(directions: Sparse, first: int, changes: Floats, state: Floats) -> None:
    """Move the state along a family's directions, by (term and response, level) `changes`."""
    d = len(state)
    k = len(changes) // d
    for row in range(len(changes)):
        response, start = np.uintp(row % d), first + row // d
        for level in range(changes.shape[1]):
            spread(directions, np.uintp(start + level * k), state, response, changes[row, level])


@routine()
def interweave(
    rng: np.random.Generator,
    stage: Places,
    directions: Sparse,
    forms: Forms,
    totals: Totals,
    precisions: Stack,
    state: Floats,
    roots: Stack,
    scatter_root: Floats,
) -> float:
    """Redraw F along one stage's family.

    Returns the number of levels that the covariance can then be drawn from, and fills in a root of
    their scatter. Phantoms are among them, unless the covariance is to be sliced.
    """
    covariance, n_levels, m = stage[2], stage[1] - stage[0], len(scatter_root)
    z = _standardised(state, stage[3], n_levels, corner(roots, covariance, m, m))
    count = stage[5] - stage[4] + len(roots)
    pieces = Pieces(stack_of_zeros(count, m, m), stack_of_zeros(count, m, m), matrix_of_zeros(m, m))
    scatter = _add_rows(forms, stage[4], stage[5], precisions, state, z, pieces)
    phantoms = _add_priors(rng, totals, roots, covariance, pieces, scatter)
    change = _redraw_rows(rng, totals, roots, covariance, pieces)
    _follow(directions, stage[6], product(change, z), state)
    square = corner(roots, covariance, m, m)
    factorise(scatter, 0, m)
    place(product(square, scatter), scatter_root, 0)
    store(orthogonalise(square), roots, covariance)
    return n_levels + phantoms
