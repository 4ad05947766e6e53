"""The realised errors, and the residual covariances given them."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    add_outer,
    bilinear,
    corner,
    dot,
    factorise,
    gather,
    matrix_of_zeros,
    product,
    solve_lower,
    spread,
    store,
    transpose,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.phantoms import draw_phantoms, loading_in, root_without
from mmanova_ppl.gibbs.compiled.signatures import Stack
from mmanova_ppl.gibbs.compiled.tables import Errors, Forms, LooseRows, Totals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import normal


@routine()
def error_scatters(forms: Forms, errors: Errors, state: Floats) -> None:
    """Each group's scatter of y - X β, from cross-products. The first forms are the groups'."""
    origin, there, change, scatters = errors.origin, errors.scatters, errors.change, errors.latest
    for i in range(len(state)):
        for j in range(origin.shape[1]):
            change[i, j] = state[i, j] - origin[i, j]
    for group in range(len(scatters)):
        form = bilinear(forms, group, change, change)
        for i in range(len(state)):
            for j in range(len(state)):
                scatters[group, i, j] = there[group, i, j] + (form[i, j] + form[j, i]) / 2.0


@routine()
def add_phantom_errors(
    rng: np.random.Generator, totals: Totals, roots: Stack, covariance: int, scatter: Floats
) -> float:
    """Add the errors of every prior's phantoms to a group's scatter, and return their number."""
    d, count = len(scatter), totals.phantoms[covariance, 1]
    root, own = corner(roots, covariance, d, d), corner(totals.scales, covariance, d, d)
    add_outer(own, own, scatter)
    for total in range(len(roots)):
        if total == covariance:
            continue
        loading = loading_in(totals, roots, total, covariance, True)
        if loading.shape[1]:
            noise = root_without(totals, roots, total, covariance)
            data = corner(totals.scales, total, len(noise), int(totals.phantoms[total, 0]))
            loading, data = solve_lower(noise, loading, False), solve_lower(noise, data, False)
            z = draw_phantoms(rng, loading, data, totals.phantoms[total, 1])
            # A phantom of a block of k terms has k errors.
            for start in range(0, len(z), d):
                errors = product(root, z[start : start + d])
                add_outer(errors, errors, scatter)
                count += totals.phantoms[total, 1]
    return count


@routine(optional=True)
def set_loose_precisions(loose: LooseRows, roots: Stack, precisions: Stack) -> None:
    """The precision of what each kind of row observes. It ignores the missing directions."""
    d = precisions.shape[1]
    for kind in range(len(loose.groups)):
        view, covariance = corner(loose.views, kind, d, d), matrix_of_zeros(d, d)
        seen = product(view, corner(roots, loose.groups[kind], d, d))
        add_outer(seen, seen, covariance)
        if len(loose.known):
            seen = product(view, corner(loose.known, kind, d, d))
            add_outer(seen, seen, covariance)
        for i in range(d):
            covariance[i, i] += dot(view, i, view, i) == 0.0
        factorise(covariance, 0, d)
        half = solve_lower(covariance, view, False)
        store(product(transpose(half), half), precisions, loose.first_source + kind)


@routine(optional=True)
def complete_errors(
    rng: np.random.Generator,
    loose: LooseRows,
    roots: Stack,
    precisions: Stack,
    state: Floats,
    scatters: Stack,
) -> None:
    """Draw each loose row's own error, and put it in `scatters` for the stand-in that is there.

    A fresh error is drawn and then corrected by kriging.
    """
    design, scores, kinds, groups = loose.design, loose.scores, loose.kinds, loose.groups
    first_source, known = loose.first_source, loose.known
    responses, completed = loose.responses, loose.completed
    d, first_group = len(state), len(roots) - len(scatters)
    work = matrix_of_zeros(6, d)
    stand_in, own, other, surprise, normals = work[0], work[1], work[2], work[3], work[4]
    whole = work[5]
    for row in range(len(kinds)):
        kind = kinds[row]
        group = groups[kind]
        for i in range(d):
            stand_in[i] = responses[i, row] - gather(design, np.uintp(row), state, np.uintp(i))
            normals[i] = normal(rng)
            other[i] = normal(rng) if len(known) else 0.0
        for correcting in range(2):
            for i in range(d):
                own[i] = 0.0
                for j in range(i + 1):
                    own[i] += roots[group, i, j] * normals[j]
                whole[i] = own[i]
                for j in range(d if len(known) else 0):
                    whole[i] += known[kind, i, j] * other[j]
            for i in range(0 if correcting else d):
                surprise[i] = 0.0
                for j in range(d):
                    gap = stand_in[j] - whole[j]
                    surprise[i] += precisions[first_source + kind, i, j] * gap
                for j in range(d):
                    normals[j] += roots[group, i, j] * surprise[i]
                    other[j] += known[kind, i, j] * surprise[i] if len(known) else 0.0
        for i in range(d):
            for j in range(d):
                scatters[group - first_group, i, j] += own[i] * own[j] - stand_in[i] * stand_in[j]
            value = responses[i, row] - stand_in[i] + whole[i]
            spread(scores, np.uintp(row), state, np.uintp(i), value - completed[i, row])
            completed[i, row] = value
