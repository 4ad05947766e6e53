"""Redraw a block's covariance F Fᵀ with its standardised levels z = F⁻¹ β held fixed.

The levels then follow F along a family of moves, one for each level. If those moves also lower
the levels nested in it, F is free to change even where the rows pin down every sum. The log
density is quadratic in F, a sum of pieces -tr(Fᵀ P F T)/2 and a gradient, plus a power of
log |det F|. Each row of F is proposed from the normal, as in the strata's sweep.
"""

import numpy as np

from mmanova_ppl.analytic.compiled.algebra import dot, orthogonalise, product, solve_lower
from mmanova_ppl.analytic.compiled.interweaving import duals_of, replace_row
from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    bilinear,
    corner,
    draw_step,
    factorise,
    spread,
    store,
    transpose,
)
from mmanova_ppl.gibbs.compiled.phantoms import draw_phantoms, log_remainder, root_without
from mmanova_ppl.gibbs.compiled.tables import GRADIENT, OWN_PRIOR, Forms, Sparse, Totals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import kernel


@kernel
def standardised(state: Floats, first: int, n_levels: int, root: Floats) -> Floats:
    d, levels = len(state), np.zeros((len(root), n_levels))
    for row in range(len(root)):
        response, start = row % d, first + row // d * n_levels
        for level in range(n_levels):
            levels[row, level] = state[response, np.uintp(start + level)]
    return solve_lower(root, levels, np.bool_(False))


@kernel
def add_rows(
    forms: Forms,
    first: int,
    last: int,
    precisions: Floats,
    state: Floats,
    z: Floats,
    pieces: tuple[Floats, Floats, Floats],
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


@kernel
def add_priors(
    rng: np.random.Generator,
    totals: Totals,
    roots: Floats,
    covariance: int,
    pieces: tuple[Floats, Floats, Floats],
    scatter: Floats,
) -> float:
    """Fill in the last pieces, from the priors. Returns the phantoms that it adds to `scatter`."""
    lefts, rights, gradient = pieces
    m, count, forward = len(scatter), 0.0, np.bool_(False)
    root = corner(roots, covariance, m, m)
    for part in range(len(totals.parts)):
        total = totals.parts[part, 0]
        if totals.parts[part, 1] != covariance:
            continue
        noise = root_without(totals, roots, total, covariance)
        size, given = len(noise), int(totals.phantoms[total, 0])
        seen = solve_lower(noise, corner(totals.loadings, part, size, m), forward)
        data = solve_lower(noise, corner(totals.scales, total, size, given), forward)
        z = draw_phantoms(rng, product(seen, root), data, totals.phantoms[total, 1])
        back, right = transpose(seen), np.zeros((m, m))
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
            rate = 2.0 * rng.standard_gamma((df + 1.0) / 2.0) / (df + variance)
            if eta > 0.0:
                rate += 2.0 * rng.standard_gamma(m / 2.0 + eta - 1.0) / variance
            rights[own, row, row] = 1.0
            for i in range(m):
                for j in range(m):
                    lefts[own, i, j] += rate * scaling[row, i] * scaling[row, j]
    return count


@kernel
def redraw_rows(
    rng: np.random.Generator,
    totals: Totals,
    roots: Floats,
    covariance: int,
    pieces: tuple[Floats, Floats, Floats],
) -> Floats:
    """Overwrite a lower root with a full F, and return the change.

    The gradient is at the present F for the rows' pieces, and at zero for the priors'.
    """
    lefts, rights, gradient = pieces
    m, power = len(gradient), totals.powers[covariance]
    diagonal = totals.half_t[covariance, 0] > 0.0 and totals.half_t[covariance, 1] == 0.0
    square, change, proposal = corner(roots, covariance, m, m), np.zeros((m, m)), np.zeros((1, m))
    duals, remainder = duals_of(square), log_remainder(totals, roots)
    for row in range(m):
        precision, step, mixed = np.zeros((m, m)), np.zeros(m), np.zeros(m)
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
        first, last = (row, row + 1) if diagonal else (np.intp(0), m)
        factorise(precision, first, last)
        draw_step(rng, precision, step, first, last)
        for j in range(m):
            step[j] *= first <= j < last
            proposal[0, j] = roots[covariance, row, j] = square[row, j] + step[j]
        proposed = log_remainder(totals, roots)
        allowed = proposed >= remainder or np.log(rng.random()) < proposed - remainder
        accepted = allowed and replace_row(rng, square, duals, row, proposal, power)
        remainder = proposed if accepted else remainder
        for j in range(m):
            change[row, j], roots[covariance, row, j] = step[j] * accepted, square[row, j]
    return change


@kernel
def follow(directions: Sparse, first: int, changes: Floats, state: Floats) -> None:
    """Move the state along a family's directions, by (term and response, level) `changes`."""
    d = len(state)
    k = len(changes) // d
    for row in range(len(changes)):
        response, start = row % d, first + row // d
        for level in range(changes.shape[1]):
            spread(directions, start + level * k, state, response, changes[row, level])


@kernel
def settle_root(roots: Floats, covariance: int, scatter: Floats) -> Floats:
    """Make F triangular again, and return a root of F `scatter` Fᵀ."""
    m = len(scatter)
    square = corner(roots, covariance, m, m)
    factorise(scatter, np.intp(0), m)
    scatter_root = product(square, scatter)
    store(orthogonalise(square), roots, covariance)
    return scatter_root
