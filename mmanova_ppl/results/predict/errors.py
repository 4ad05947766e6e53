"""Draws and densities of the rows' errors, for every posterior draw at once."""

from collections.abc import Iterator

import numpy as np

from mmanova_ppl.design.linear.errors import Drawn, Errors
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.predict.gaussian import Gaussian, gaussian_of
from mmanova_ppl.results.predict.new_levels import members
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


def _alike(
    errors: Errors, draws: Draws, kept: slice, values: Floats
) -> Iterator[tuple[Integers, Booleans, Gaussian]]:
    """The rows of each group that have the same responses, with those and the group's Σ_ε."""
    draws.diagnostics.require_own_density()
    present = ~np.isnan(values[0, 0])
    patterns = np.unique(present, axis=0, return_inverse=True)[1].ravel()
    for rows in members([errors.group_of_row, patterns], errors.n_rows):
        if errors.groups:
            gaussian = gaussian_of(draws, errors.groups[errors.group_of_row[rows[0]]], kept)
        else:
            gaussian = Gaussian(np.ones((1, 1, 1, 1)), np.zeros((errors.n_responses,) * 2))
        yield rows, present[rows[0]], gaussian


def _covariances(errors: Errors, rows: Integers, gaussian: Gaussian) -> tuple[Floats, Floats]:
    """Σ_ε / w_i, and that plus V_i: each (chain, draw, row, response, response)."""
    own = (gaussian.scale * gaussian.matrix)[:, :, None] / errors.weights[rows, None, None]
    return own, own + errors.known[rows]


def _draw_parts(errors: Errors, draws: Draws, kept: slice, rng: np.random.Generator) -> Drawn:
    draws.diagnostics.require_own_density()
    chains, length = draws.shape
    return errors.draw(
        lambda name, normals: gaussian_of(draws, name, kept).colour(normals),
        (chains, len(range(length)[kept])),
        rng,
    )


def draw_errors(errors: Errors, draws: Draws, kept: slice, rng: np.random.Generator) -> Floats:
    """New errors, (chain, draw, row, response)."""
    drawn = _draw_parts(errors, draws, kept, rng)
    return drawn.residual + drawn.known


def log_densities(errors: Errors, draws: Draws, kept: slice, values: Floats) -> Floats:
    """Each row's log density, (chain, draw, row), over the responses that are not NaN."""
    logs = np.empty(values.shape[:3])
    for rows, present, gaussian in _alike(errors, draws, kept, values):
        if errors.is_proportional:
            weights = errors.weights[rows]
            density = gaussian.log_density(values[:, :, rows] * np.sqrt(weights)[:, None], present)
            logs[:, :, rows] = density + present.sum() * np.log(weights) / 2
        else:
            each = Gaussian(np.ones((1, 1)), _covariances(errors, rows, gaussian)[1])
            logs[:, :, rows] = each.log_density(values[:, :, rows, None], present)[..., 0]
    return logs


def residual_parts(
    errors: Errors, draws: Draws, kept: slice, values: Floats, rng: np.random.Generator
) -> Floats:
    """Draws of the part of each realised error that is not known error.

    Given the whole, it has the mean S (S + V)⁻¹ e and the covariance S - S (S + V)⁻¹ S, with
    S = Σ_ε / w. A draw from the prior is corrected by that regression on what it misses.
    """
    drawn = _draw_parts(errors, draws, kept, rng)
    own, missed = drawn.residual, values - drawn.residual - drawn.known
    for rows, present, gaussian in _alike(errors, draws, kept, values):
        gap = missed[:, :, rows][..., present]
        if errors.is_proportional:
            # The weights and the scale cancel, so these rows share one regression.
            across = gaussian.matrix[..., present, :]
            own[:, :, rows] += gap @ np.linalg.solve(across[..., present], across)
            continue
        part, whole = _covariances(errors, rows, gaussian)
        solved = np.linalg.solve(whole[..., present, :][..., present], gap[..., None])
        own[:, :, rows] += (part[..., present] @ solved)[..., 0]
    return own
