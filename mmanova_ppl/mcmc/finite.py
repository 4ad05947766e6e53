"""Finite-population covariances from draws of the levels."""

from collections.abc import Iterator, Mapping

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import DenseCovariances
from mmanova_ppl.mcmc.coordinates import Coordinates
from mmanova_ppl.mcmc.factors import rank_of
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats

# Draws are taken a few at a time, so that no temporary array holds many more numbers than this.
CHUNK = 2_000_000


def _chunks(draws: int, numbers_each: int) -> Iterator[slice]:
    step = max(CHUNK // numbers_each, 1)
    return (slice(start, start + step) for start in range(0, draws, step))


def finite_covariances(
    design: Design,
    priors: Priors,
    coordinates: Coordinates,
    levels: Mapping[str, Floats],
    residuals: Floats,
    rng: np.random.Generator,
) -> DenseCovariances:
    """S_b in the user's units, from working `levels` and whitened draws of Σ_ε."""
    regression, size = coordinates.regression, len(design.responses)
    leading, names = residuals.shape[:2], design.finite_names
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in levels.items()}
    frames = {block.term.name: block.frame for block in regression.blocks}
    values = np.zeros((*leading, len(names), size, size))
    log_determinants = np.full((*leading, len(names)), -np.inf)
    ranks = []
    for index, name in enumerate(names):
        if name == RESIDUAL:
            df, frame = len(design.rows), regression.whitener
            scatter = _error_scatter(coordinates, pooled, residuals.reshape(-1, size, size), rng)
        else:
            df, frame = design.term(name).df, frames[name]
            scatter = _level_scatter(design, design.term(name), pooled[name])
        ranks.append(min(df, rank_of(priors[name], size) if name in priors else size))
        working = scatter.reshape(*leading, size, size) / df
        values[:, :, index] = frame @ working @ frame.T
        if ranks[-1] == size:
            volume = 2 * np.linalg.slogdet(frame).logabsdet
            log_determinants[:, :, index] = np.linalg.slogdet(working).logabsdet + volume
    return DenseCovariances(names, tuple(ranks), log_determinants, (values + values.mT) / 2)


def _level_scatter(design: Design, term: Term, levels: Floats) -> Floats:
    parts = []
    for chunk in _chunks(len(levels), levels[0].size):
        contrasts = design.contrasts(term).project(levels[chunk].swapaxes(0, 1)).swapaxes(0, 1)
        parts.append(contrasts.mT @ contrasts)
    return np.concatenate(parts)


def _error_scatter(
    coordinates: Coordinates,
    levels: Mapping[str, Floats],
    residuals: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The realised errors' scatter. Complete rows need only their cross-products."""
    regression, origin = coordinates.regression, coordinates.effects
    size, errors = origin.shape[1], regression.errors(origin)
    complete = regression.observed.sum(axis=1) == size
    columns = complete[regression.column_pattern]
    gram, used = regression.gram[columns], regression.column_effect[columns]
    scores = (regression.columns.T @ errors)[columns]
    scatters = np.tile(regression.scatters(errors)[complete].sum(axis=0), (len(residuals), 1, 1))
    gaps = []
    for pattern in np.flatnonzero(~complete):
        rows, present = regression.row_pattern == pattern, regression.observed[pattern]
        gaps.append((regression.views[pattern][present], regression.matrix[rows], errors[rows]))

    widest = max([len(origin), *(len(each) for _, _, each in gaps)])
    for chunk in _chunks(len(residuals), widest * size):
        effects = [block.effects(levels[block.term.name][chunk]) for block in regression.blocks]
        change = np.concatenate(effects, axis=1) - origin
        columnar = change.swapaxes(0, 1).reshape(len(origin), -1)
        shape = (-1, len(change), size)
        slopes = (gram @ columnar).reshape(shape).swapaxes(0, 1) - 2 * scores
        scatters[chunk] += change[:, used].mT @ slopes
        for view, matrix, start in gaps:
            partial = start - (matrix @ columnar).reshape(shape).swapaxes(0, 1)
            completed = _completed(partial, view, residuals[chunk], rng)
            scatters[chunk] += completed.mT @ completed
    return (scatters + scatters.mT) / 2


def _completed(
    errors: Floats, view: Floats, covariances: Floats, rng: np.random.Generator
) -> Floats:
    """Draw what `view` does not see of each error: a fresh error, corrected by kriging."""
    fresh = rng.standard_normal(errors.shape) @ np.linalg.cholesky(covariances).mT
    gain = np.linalg.solve(view @ covariances @ view.T, view @ covariances)
    return fresh + (errors - fresh) @ (view.T @ gain)
