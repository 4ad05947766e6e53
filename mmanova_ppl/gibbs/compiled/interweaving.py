"""Redraw a block's Σ = F Fᵀ with its standardised levels z = F⁻¹ β held fixed (Yu and Meng, 2011).

Drawn from its levels alone, a small Σ stays small, since they are small too. Here they follow F.
Adding Δ to F moves β along the stage's directions, by Δ z_j in the move of level j. If those moves
also lower the levels nested in it, F is free to change even where the rows pin down every sum.

The block's own prior does not depend on F once z is fixed. The other components are quadratic in
β, and so in F, and `priors.add_priors` makes the priors so too. That gives a `RootDensity`, times
|det F|^p. The Jacobian of Σ = F Fᵀ gives p = 1, LKJ adds 2 (η - 1), and a diagonal half-t has 0.
Each row of F is proposed from the normal part, and accepted by the rest.
"""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import (
    cholesky,
    copy_of,
    draw_step,
    inverse_transpose,
    matrix_of_zeros,
    orthogonalise,
    place,
    product,
    replace_row,
    solve_lower,
    stack_of_zeros,
    store,
    vector_of_zeros,
)
from mmanova_ppl.gibbs.compiled.linking import routine
from mmanova_ppl.gibbs.compiled.phantoms import log_remainder
from mmanova_ppl.gibbs.compiled.priors import add_priors
from mmanova_ppl.gibbs.compiled.signatures import Stack, Vector
from mmanova_ppl.gibbs.compiled.sparse import add_row, bilinear
from mmanova_ppl.gibbs.compiled.tables import (
    GRADIENT,
    LEVEL_SCATTER,
    Covariances,
    RootDensity,
    Sparse,
    State,
    Tables,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.variates import uniform

# More gains little, and slows the variances of what the rows pin down.
ROW_RELAXATION = 0.7


@routine()
def _standardised(augmented: Floats, first: int, n_levels: int, root: Floats) -> Floats:
    """z, (term × response, level), of the block whose coefficients start at `first`."""
    d, levels = len(augmented), matrix_of_zeros(len(root), n_levels)
    for row in range(len(root)):
        response, start = row % d, first + row // d * n_levels
        for level in range(n_levels):
            levels[row, level] = augmented[response, np.uintp(start + level)]
    return solve_lower(root, levels, False)


@routine()
def _add_components(
    tables: Tables, state: State, stage: int, z: Floats, density: RootDensity
) -> Floats:
    """Fill in what the rows and the other blocks' levels say of F, and return z K⁻¹ zᵀ.

    For terms a and b, component c gives P = Λ_c in block (a, b), and T = z V_a G_c V_bᵀ zᵀ. It
    takes Λ_c (G_c β - X_cᵀ y)ᵀ V_aᵀ zᵀ from block a of A.
    """
    forms, first = tables.forms, tables.stages.first_form[stage]
    augmented, precisions = state.augmented, state.precisions
    d, m, scatter = len(augmented), len(z), z
    for form in range(first, tables.stages.first_form[stage + 1]):
        role, c = forms.role[form], forms.component[form]
        row, column = forms.row_term[form] * d, forms.column_term[form] * d
        value = bilinear(forms, form, z, augmented if role == GRADIENT else z)
        if role == LEVEL_SCATTER:
            scatter = value
        elif role == GRADIENT:
            for i in range(d):
                for k in range(m):
                    for j in range(d):
                        density.linear[row + i, k] -= precisions[c, i, j] * value[k, j]
        else:
            store(value, density.scatters, form - first)
            for i in range(d):
                for j in range(d):
                    density.precisions[form - first, row + i, column + j] = precisions[c, i, j]
    return scatter


@routine()
def _row_conditional(
    density: RootDensity, root: Floats, change: Floats, row: int, gradient: Vector
) -> Floats:
    """One row of F: fill in its gradient (A - Σ_t P_t F_t T_t)[row], and return its precision.

    That is Σ_t P_t[row, row] T_t. F is `root`, which has changed by `change` so far.
    """
    precisions, scatters, m = density.precisions, density.scatters, len(root)
    precision, weighted = matrix_of_zeros(m, m), vector_of_zeros(m)
    for j in range(m):
        gradient[j] = density.linear[row, j]
    for term in range(len(precisions)):
        argument, is_zero = root if term >= density.first_prior else change, True
        for i in range(m):
            weight = precisions[term, row, i]
            if weight != 0.0:
                for j in range(m):
                    weighted[j] += weight * argument[i, j]
                is_zero = False
        if is_zero:
            continue
        for i in range(m):
            total, weight = 0.0, precisions[term, row, row]
            for j in range(m):
                total += scatters[term, i, j] * weighted[j]
                precision[i, j] += weight * scatters[term, i, j]
            gradient[i] -= total
        for j in range(m):
            weighted[j] = 0.0
    return precision


@routine()
def _redraw_rows(
    rng: np.random.Generator,
    covariances: Covariances,
    roots: Stack,
    block: int,
    density: RootDensity,
) -> Floats:
    """Overwrite a block's lower root with an F that need not be triangular, and return Δ."""
    m, power = covariances.orders[block], covariances.determinant_powers[block]
    root, change = copy_of(roots, block, m, m), matrix_of_zeros(m, m)
    proposal, step = matrix_of_zeros(1, m), vector_of_zeros(m)
    duals, remainder = inverse_transpose(root), log_remainder(covariances, roots)
    for row in range(m):
        precision = _row_conditional(density, root, change, row, step)
        first, last = (row, row + 1) if covariances.is_diagonal[block] else (0, m)
        cholesky(precision, first, last)
        draw_step(rng, precision, step, first, last, ROW_RELAXATION)
        for j in range(m):
            step[j] = step[j] if first <= j < last else 0.0
            proposal[0, j] = roots[block, row, j] = root[row, j] + step[j]
        # Two Metropolis tests, one for each factor that the proposal leaves out.
        proposed = log_remainder(covariances, roots)
        passed = proposed >= remainder or np.log(uniform(rng)) < proposed - remainder
        if passed and replace_row(rng, root, duals, row, proposal, power):
            remainder = proposed
            for j in range(m):
                change[row, j] = step[j]
        for j in range(m):
            roots[block, row, j] = root[row, j]
    return change


@routine(allocates=False)
def _move_levels(directions: Sparse, first: int, changes: Floats, augmented: Floats) -> None:
    """Move β along a stage's directions, from `first` on, by (term × response, level) amounts."""
    d = len(augmented)
    k = len(changes) // d
    for row in range(len(changes)):
        response, start = np.uintp(row % d), first + row // d
        for level in range(changes.shape[1]):
            direction = np.uintp(start + level * k)
            add_row(directions, direction, augmented, response, changes[row, level])


@routine()
def interweave(
    rng: np.random.Generator, tables: Tables, state: State, stage: int, scatter_root: Floats
) -> float:
    """Redraw the F of a stage's block.

    It fills in a root of the new levels' scatter, from which Σ can be drawn next, and returns
    their number. Phantoms are among them if that draw is conjugate.
    """
    stages, covariances, roots = tables.stages, tables.covariances, state.roots
    block, m = stages.block[stage], len(scatter_root)
    n_levels = stages.first_move[stage + 1] - stages.first_move[stage]
    root = copy_of(roots, block, m, m)
    z = _standardised(state.augmented, stages.first_coefficient[stage], n_levels, root)

    n_forms = stages.first_form[stage + 1] - stages.first_form[stage]
    density = RootDensity(
        precisions=stack_of_zeros(n_forms + len(roots), m, m),
        scatters=stack_of_zeros(n_forms + len(roots), m, m),
        linear=matrix_of_zeros(m, m),
        first_prior=n_forms,
    )
    scatter = _add_components(tables, state, stage, z, density)
    n_phantoms = add_priors(rng, covariances, roots, block, density, scatter)

    changes = product(_redraw_rows(rng, covariances, roots, block, density), z)
    _move_levels(tables.moves.directions, stages.first_direction[stage], changes, state.augmented)
    root = copy_of(roots, block, m, m)
    cholesky(scatter, 0, m)
    place(product(root, scatter), scatter_root, 0)
    store(orthogonalise(root), roots, block)
    return n_levels + n_phantoms
