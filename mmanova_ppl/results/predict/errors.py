"""Rows' errors. Row i has the covariance V_i + Σ_ε / w_i, with its own group's Σ_ε."""

from collections.abc import Iterator

import numpy as np

from mmanova_ppl.design.records import Residual
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.predict.gaussian import Gaussian, gaussian_of, root_of
from mmanova_ppl.results.predict.new_levels import members
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


def _alike(
    residual: Residual, draws: Draws, kept: slice, present: Booleans
) -> Iterator[tuple[Integers, Booleans, Gaussian, Floats]]:
    """The rows of each group that have the same responses, with those, Σ_ε and the weights."""
    draws.diagnostics.require_own_density()
    count = len(present)
    groups = np.zeros(count, int) if residual.group_of_row is None else residual.group_of_row
    weights = np.ones(count) if residual.weights is None else residual.weights
    patterns = np.unique(present, axis=0, return_inverse=True)[1].ravel()
    for rows in members([groups, patterns], count):
        gaussian = gaussian_of(draws, residual.groups[groups[rows[0]]], kept)
        yield rows, present[rows[0]], gaussian, weights[rows]


def _covariances(
    residual: Residual, rows: Integers, gaussian: Gaussian, weights: Floats
) -> tuple[Floats, Floats]:
    """Σ_ε / w_i, and that plus V_i: each (chain, draw, row, response, response)."""
    own = (gaussian.scale * gaussian.matrix)[:, :, None] / weights[:, None, None]
    return own, own if residual.known is None else own + residual.known[rows]


def draw_parts(
    residual: Residual, draws: Draws, kept: slice, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Floats, Floats | float]:
    """The residual's part and the known part of new errors, (chain, draw, row, response)."""
    own = rng.standard_normal(shape)
    for rows, _, gaussian, weights in _alike(residual, draws, kept, np.ones((shape[2], 1), bool)):
        own[:, :, rows] = gaussian.colour(own[:, :, rows]) / np.sqrt(weights)[:, None]
    if residual.known is None:
        return own, 0.0
    roots = root_of(np.nan_to_num(residual.known))
    return own, np.einsum("cdni,nij->cdnj", rng.standard_normal(shape), roots)


def draw_errors(
    residual: Residual, draws: Draws, kept: slice, shape: tuple[int, ...], rng: np.random.Generator
) -> Floats:
    own, known = draw_parts(residual, draws, kept, shape, rng)
    own += known
    return own


def log_densities(residual: Residual, draws: Draws, kept: slice, errors: Floats) -> Floats:
    """Each row's log density, (chain, draw, row), over the responses that are not NaN."""
    values = np.empty(errors.shape[:3])
    for rows, present, gaussian, weights in _alike(residual, draws, kept, ~np.isnan(errors[0, 0])):
        if residual.known is None:
            density = gaussian.log_density(errors[:, :, rows] * np.sqrt(weights)[:, None], present)
            values[:, :, rows] = density + present.sum() * np.log(weights) / 2
        else:
            each = Gaussian(np.ones((1, 1)), _covariances(residual, rows, gaussian, weights)[1])
            values[:, :, rows] = each.log_density(errors[:, :, rows, None], present)[..., 0]
    return values


def residual_parts(
    residual: Residual, draws: Draws, kept: slice, errors: Floats, rng: np.random.Generator
) -> Floats:
    """Draws of the part of each realised error that is not known error.

    Given the whole, it has the mean S (S + V)⁻¹ e and the covariance S - S (S + V)⁻¹ S, with
    S = Σ_ε / w. A draw from the prior is corrected by that regression on what it misses.
    """
    own, known = draw_parts(residual, draws, kept, errors.shape, rng)
    missed = errors - own - known
    for rows, present, gaussian, weights in _alike(residual, draws, kept, ~np.isnan(errors[0, 0])):
        gap = missed[:, :, rows][..., present]
        if residual.known is None:
            # The weights and the scale cancel, so these rows share one regression.
            across = gaussian.matrix[..., present, :]
            own[:, :, rows] += gap @ np.linalg.solve(across[..., present], across)
            continue
        part, whole = _covariances(residual, rows, gaussian, weights)
        solved = np.linalg.solve(whole[..., present, :][..., present], gap[..., None])
        own[:, :, rows] += (part[..., present] @ solved)[..., 0]
    return own
