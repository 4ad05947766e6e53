"""One sweep: each block's levels and covariance, the fixed terms, and then the residual."""

from collections.abc import Callable

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import cholesky, copy_of, matrix_of_zeros, store
from mmanova_ppl.gibbs.compiled.half_t import add_half_t
from mmanova_ppl.gibbs.compiled.hierarchical import redraw_hyperparameters
from mmanova_ppl.gibbs.compiled.interweaving import interweave
from mmanova_ppl.gibbs.compiled.latent import (
    draw_latent_errors,
    set_latent_precisions,
    slice_given_observed,
)
from mmanova_ppl.gibbs.compiled.linking import load, routine
from mmanova_ppl.gibbs.compiled.moves import make_moves, set_precisions
from mmanova_ppl.gibbs.compiled.phantoms import add_phantom_errors, draw_conjugate
from mmanova_ppl.gibbs.compiled.slicing import slice_given_scatter
from mmanova_ppl.gibbs.compiled.sparse import bilinear
from mmanova_ppl.gibbs.compiled.spectrum import redraw_without_levels
from mmanova_ppl.gibbs.compiled.tables import NONE, Record, State, Tables

LEVEL_RELAXATION = 0.3


@routine(entry=True)
def run(
    rng: np.random.Generator,
    tables: Tables,
    state: State,
    thin: int,
    levels_only: bool,
    record: Record,
) -> None:
    """Advance `state` in place, and fill `record` with the end of every `thin`th sweep.

    With `levels_only`, the covariances stay as they are.
    """
    for draw in range(len(record.roots)):
        for _ in range(thin):
            _sweep(rng, tables, state, levels_only)
        _keep(state, record, draw)


@routine()
def _sweep(rng: np.random.Generator, tables: Tables, state: State, levels_only: bool) -> None:
    latent, blocks, n_groups = tables.latent, tables.stages.block, len(state.errors.scatters)
    has_latent, has_spectrum = len(latent.kind) > 0, tables.spectrum.block != NONE

    if len(state.thetas) and not levels_only:
        redraw_hyperparameters(rng, tables.covariances, state)
    if has_spectrum and not levels_only:
        redraw_without_levels(rng, tables, state)
    for covariance in range(len(state.roots)):
        set_precisions(tables, state, covariance)
    if has_latent:
        set_latent_precisions(latent, state)

    for stage in range(len(blocks)):
        redraws_block = blocks[stage] != NONE and not levels_only
        # Levels that were just integrated out come first, and must not depend on their old values.
        is_relaxed = redraws_block and not (has_spectrum and stage == 0)
        make_moves(rng, tables, state, stage, LEVEL_RELAXATION if is_relaxed else 0.0)
        if redraws_block:
            _redraw_block(rng, tables, state, stage)

    _set_error_scatters(tables, state)
    if latent.integrated and not levels_only:
        for group in range(n_groups):
            slice_given_observed(rng, tables, state, group)
        set_latent_precisions(latent, state)
    if has_latent:
        draw_latent_errors(rng, latent, state)
    if not latent.integrated and not levels_only:
        for group in range(n_groups):
            _redraw_residual(rng, tables, state, group)


@routine()
def _redraw_block(rng: np.random.Generator, tables: Tables, state: State, stage: int) -> None:
    """Redraw a block's Σ twice: given its standardised levels, and then given its levels."""
    covariances, block = tables.covariances, tables.stages.block[stage]
    scatter_root = matrix_of_zeros(covariances.orders[block], covariances.orders[block])
    count = interweave(rng, tables, state, stage, scatter_root)
    if covariances.is_conjugate[block]:
        draw_conjugate(rng, covariances, state.roots, block, scatter_root, count)
    else:
        slice_given_scatter(rng, covariances, state.roots, block, scatter_root, count)
    set_precisions(tables, state, block)


@routine()
def _set_error_scatters(tables: Tables, state: State) -> None:
    """Each group's scatter of y - Xβ, by the expansion of `Errors`, which visits no row."""
    errors, coefficients, d = state.errors, state.augmented, len(state.augmented)
    origin, change, scatters = errors.origin, errors.augmented, errors.scatters
    for i in range(d):
        for j in range(origin.shape[1]):
            change[i, j] = coefficients[i, j] - origin[i, j]
    for group in range(len(scatters)):
        gain = bilinear(tables.forms, group, change, change)
        for i in range(d):
            for j in range(d):
                symmetric = (gain[i, j] + gain[j, i]) / 2.0
                scatters[group, i, j] = errors.origin_scatters[group, i, j] + symmetric


@routine()
def _redraw_residual(rng: np.random.Generator, tables: Tables, state: State, group: int) -> None:
    """Redraw a group's Σ_ε given its errors."""
    covariances, roots, errors = tables.covariances, state.roots, state.errors
    d, residual = len(state.augmented), len(roots) - len(errors.scatters) + group
    scatter, count = copy_of(errors.scatters, group, d, d), errors.n_rows[group]
    if covariances.is_conjugate[residual]:
        count += add_phantom_errors(rng, covariances, roots, residual, scatter)
        cholesky(scatter, 0, d)
        draw_conjugate(rng, covariances, roots, residual, scatter, count)
    else:
        cholesky(scatter, 0, d)
        slice_given_scatter(rng, covariances, roots, residual, scatter, count)


@routine(allocates=False)
def _keep(state: State, record: Record, draw: int) -> None:
    roots, scatters = state.roots, state.errors.scatters
    augmented, coefficients = state.augmented, record.coefficients
    store(state.thetas, record.thetas, draw)
    for covariance in range(len(roots)):
        store(roots[covariance], record.roots[draw], covariance)
    for group in range(len(scatters)):
        store(scatters[group], record.scatters[draw], group)
    for i in range(len(augmented)):
        for j in range(coefficients.shape[2]):
            coefficients[draw, i, j] = augmented[i, j]


def load_for(tables: Tables) -> Callable[..., None]:
    """The compiled `run`, with every optional routine that these tables will reach."""
    covariances, has_latent = tables.covariances, len(tables.latent.kind) > 0
    reached: dict[Callable[..., object], object] = {
        set_latent_precisions: has_latent,
        draw_latent_errors: has_latent,
        slice_given_observed: tables.latent.integrated,
        add_half_t: covariances.half_ts.applies.any(),
        slice_given_scatter: not covariances.is_conjugate.all(),
        redraw_without_levels: tables.spectrum.block != NONE,
        redraw_hyperparameters: len(covariances.hyperpriors.covariance) > 0,
    }
    for function, is_reached in reached.items():
        if is_reached:
            load(function)
    return load(run)
