"""A polynomial that stands in for a costly log likelihood, so that only likely θ are evaluated.

In a balanced design the likelihood is a product of Wishart densities of U = Σ + noise, and close to
normal in U's log-Cholesky coordinates even where Σ nears zero. Other designs are close to that. The
walkers follow a concave quadratic in those coordinates, plus a bounded cubic. Metropolis then
corrects them by the true likelihood, so a poor fit costs time and not accuracy.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import linalg

from mmanova_ppl.marginal.parameters import Parameters
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats, Integers

# Levels that other effects can mimic have more noise than their own rows give them.
NOISE_MULTIPLES = (1.0, 3.0, 9.0)
# The most that the cubic may add, and the fall for each deviation beyond the fitted points.
CUBIC_BOUND, OUTER_SLOPE = 2.5, 1.5
# It is flattened a little, since a tail that it understates would hold a walker for long.
FLATTENING = 0.9
MOST_CUBIC_TERMS = 600


def cubic_terms(sizes: Sequence[int]) -> Integers:
    """Each term's three factors, of which 0 is the constant. Many cubes keep to one covariance."""
    owners = np.repeat(np.arange(len(sizes) + 1), [1, *sizes])
    terms = np.array(list(combinations_with_replacement(range(len(owners)), 3)))
    if comb(len(owners) + 2, 3) <= MOST_CUBIC_TERMS:
        return terms
    return terms[(terms[:, 0] == 0) | (owners[terms[:, 0]] == owners[terms[:, 2]])]


class _Coordinates:
    """Of each Ω plus `multiple` times its noise. Levels can mimic errors, which gives Σ_ε some."""

    def __init__(self, parameters: Parameters, multiple: float, residual_share: float) -> None:
        self._forms = [each.form for each in parameters.covariances]
        self._noises, self._whiteners = [], []
        for form, guess, noise in zip(
            self._forms, parameters.guesses, parameters.noises, strict=True
        ):
            total = guess + multiple * (noise if noise.any() else residual_share * guess)
            total = form.alike(total)
            self._noises.append(total - guess)
            self._whiteners.append(triangles.invert_lower(np.linalg.cholesky(total)))

    def __call__(self, omegas: Sequence[Floats]) -> Floats:
        parts = []
        for place, form in enumerate(self._forms):
            whitener, total = self._whiteners[place], omegas[place] + self._noises[place]
            lower = triangles.cholesky(whitener @ total @ whitener.T)
            diagonal = triangles.diagonal(lower)
            below = (lower / diagonal[:, None])[:, np.tri(form.rank, k=-1, dtype=bool)]
            parts.append(np.hstack([np.log(diagonal), below])[:, : form.n_parameters])
        return np.hstack(parts)


def _regression(
    columns: Floats, values: Floats, weights: Floats, ridge: float
) -> tuple[Floats, Floats]:
    """The coefficients, and each point's error when it is left out."""
    weighted = columns.T * weights
    solved = linalg.solve(
        weighted @ columns + ridge * np.eye(len(weighted)), weighted, assume_a="pos"
    )
    coefficients, leverages = solved @ values, np.einsum("nk,kn->n", columns, solved)
    return coefficients, (values - columns @ coefficients) / (1 - leverages)


class Surrogate:
    """Fitted to some values of the log likelihood, which it gives less a constant.

    Attributes:
        errors: Its error at each of them, had that one been left out.
    """

    def __init__(
        self, coordinates: _Coordinates, terms: Integers, omegas: Sequence[Floats], logs: Floats
    ) -> None:
        self._coordinates = coordinates
        points, values = coordinates(omegas), logs - logs.max()
        size = points.shape[1]
        # Points far below the peak are seldom visited, and would bend the fit where it matters.
        self.weights = weights = np.exp(-((values / (size + 4)) ** 4))
        self._centre = np.average(points, axis=0, weights=weights)
        spread = np.atleast_2d(np.cov(points.T, aweights=weights))
        self._deviations = np.sqrt(spread.diagonal())
        self._scaling = triangles.invert_lower(np.linalg.cholesky(spread)).T
        radii = np.linalg.norm((points - self._centre) @ self._scaling, axis=1)
        self._reach = radii[weights > 0.01].max()
        factors, beyond = self._factors(points)
        values = values + OUTER_SLOPE * beyond

        pairs = terms[terms[:, 0] == 0, 1:]
        self._square = np.zeros((size + 1, size + 1))
        fitted, self.errors = _regression(factors[:, pairs].prod(axis=2), values, weights, 1e-6)
        self._square[tuple(pairs.T)] = fitted
        lengths, axes = np.linalg.eigh(self._square[1:, 1:] + self._square[1:, 1:].T)
        self._square[1:, 1:] = (axes * lengths.clip(max=0) / 2) @ axes.T
        self._cube = np.zeros((size + 1,) * 3)
        if len(values) > 2 * len(terms):
            left = values - ((factors @ self._square) * factors).sum(axis=1)
            fitted, self.errors = _regression(factors[:, terms].prod(axis=2), left, weights, 0.02)
            self._cube[tuple(terms.T)] = fitted

    def _factors(self, points: Floats) -> tuple[Floats, Floats]:
        """One and the coordinates, drawn in to the fitted region; and how far they lay outside."""
        radii = np.linalg.norm((points - self._centre) @ self._scaling, axis=1)
        inside = np.minimum(radii, self._reach)
        drawn_in = (points - self._centre) / self._deviations * (inside / radii)[:, None]
        return np.hstack([np.ones((len(points), 1)), drawn_in]), radii - inside

    def __call__(self, omegas: Sequence[Floats]) -> Floats:
        factors, beyond = self._factors(self._coordinates(omegas))
        count, size = factors.shape
        squares = (factors @ self._cube.reshape(size, -1)).reshape(count, size, size)
        cubic = (factors[:, None] @ squares @ factors[..., None]).ravel()
        quadratic = ((factors @ self._square) * factors).sum(axis=1)
        fitted = quadratic + cubic.clip(-CUBIC_BOUND, CUBIC_BOUND) - OUTER_SLOPE * beyond
        return FLATTENING * fitted


def best_surrogate(
    parameters: Parameters, residual_share: float, omegas: Sequence[Floats], logs: Floats
) -> Surrogate:
    """`residual_share` is the share of the rows that the levels could fit."""
    terms = cubic_terms([each.form.n_parameters for each in parameters.covariances])
    candidates = (
        Surrogate(_Coordinates(parameters, multiple, residual_share), terms, omegas, logs)
        for multiple in NOISE_MULTIPLES
    )
    return min(candidates, key=lambda each: float(each.weights @ np.abs(each.errors)))
