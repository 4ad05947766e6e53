"""The distribution that proposals come from: a multivariate t, bent to fit each margin.

    z ~ t(0, I),      x = L z,      θ_j = h_j(x_j)

L is the root of a correlation matrix. Each h_j is piecewise linear, and takes the t's quantiles to
those of θ_j, so a variance that may be near zero keeps its long tail.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mmanova_ppl.support.arrays import Floats

PROBABILITIES = np.array([0.004, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.996])
# Past the outer quantiles come pieces of these lengths in x, each this many times as steep as the
# last fitted one. A tail that is too thin would hold a walker for thousands of steps.
TAIL_LENGTHS, TAIL_SLOPES = np.array([0.6, 0.8, 1.0]), np.array([1.6, 2.6, 5.0])


def _freedom(size: int) -> float:
    """Fewer would waste proposals in many dimensions, on radii that the target never has."""
    return 12.0 + size


def _knots(size: int) -> Floats:
    inner, outer = special.stdtrit(_freedom(size), PROBABILITIES), np.cumsum(TAIL_LENGTHS)
    return np.r_[inner[0] - outer[::-1], inner, inner[-1] + outer]


def _with_tails(quantiles: Floats) -> Floats:
    """θ at every knot, from its quantiles."""
    lengths = np.diff(_knots(quantiles.shape[1]))[len(TAIL_LENGTHS)]
    reach = np.cumsum(TAIL_LENGTHS * TAIL_SLOPES)[:, None] / lengths
    low = quantiles[0] - reach[::-1] * (quantiles[1] - quantiles[0])
    return np.vstack([low, quantiles, quantiles[-1] + reach * (quantiles[-1] - quantiles[-2])])


def _correlation_root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance) / np.sqrt(covariance.diagonal())[:, None]


@dataclass(frozen=True, eq=False)
class Proposal:
    """Attributes: `heights`, each h_j at its knots as (knot, coordinate), and L as `root`."""

    heights: Floats
    root: Floats

    @classmethod
    def about(cls, centre: Floats, covariance: Floats) -> "Proposal":
        steps = special.stdtrit(_freedom(len(centre)), PROBABILITIES)[:, None]
        quantiles = centre + steps * np.sqrt(covariance.diagonal())
        return cls(_with_tails(quantiles), _correlation_root(covariance))

    @classmethod
    def fitted_to(cls, thetas: Floats, effective: float) -> "Proposal":
        """To (draw, coordinate) draws that are worth `effective` independent ones."""
        size, quantiles = thetas.shape[1], np.quantile(thetas, PROBABILITIES, axis=0)
        gaps = np.diff(special.ndtri(PROBABILITIES))[:, None]
        slopes = np.maximum(np.diff(quantiles, axis=0) / gaps, 0.3 * thetas.std(axis=0) + 1e-12)
        # Few draws reach the outer quantiles, and it is safer to put them too far out.
        slopes[[0, -1]] = np.maximum(slopes[[0, -1]], slopes[[1, -2]])
        rises = np.vstack([np.zeros(size), np.cumsum(slopes * gaps, axis=0)])
        middle = len(PROBABILITIES) // 2
        margins = cls(_with_tails(quantiles[middle] + rises - rises[middle]), np.eye(size))
        correlation = np.atleast_2d(np.corrcoef(margins.standardised(thetas).T))
        # Shrinking the log spares the thin directions, which shrinking the matrix would fill.
        lengths, axes = np.linalg.eigh(correlation)
        shrunk = lengths.clip(1e-10) ** (effective / (size + effective))
        return cls(margins.heights, _correlation_root((axes * shrunk) @ axes.T))

    @property
    def size(self) -> int:
        return len(self.root)

    @property
    def freedom(self) -> float:
        return _freedom(self.size)

    @cached_property
    def _knots(self) -> Floats:
        return _knots(self.size)

    @cached_property
    def _slopes(self) -> Floats:
        return np.diff(self.heights, axis=0) / np.diff(self._knots)[:, None]

    @cached_property
    def _log_constant(self) -> float:
        half, size = self.freedom / 2, self.size
        gammas = special.gammaln(half + size / 2) - special.gammaln(half)
        return gammas - size / 2 * np.log(2 * np.pi * half) - np.log(self.root.diagonal()).sum()

    def thetas(self, standard: Floats) -> tuple[Floats, Floats]:
        """θ for each row z, and the log density of that θ."""
        values = standard @ self.root.T
        piece = np.searchsorted(self._knots[1:-1], values), np.arange(self.size)
        slopes = self._slopes[piece]
        thetas = self.heights[piece] + slopes * (values - self._knots[piece[0]])
        radial = np.log1p((standard**2).sum(axis=1) / self.freedom) * (self.freedom + self.size) / 2
        return thetas, self._log_constant - radial - np.log(slopes).sum(axis=1)

    def standardised(self, thetas: Floats) -> Floats:
        """z for each row θ."""
        piece = (thetas[:, None] > self.heights[1:-1]).sum(axis=1), np.arange(self.size)
        values = self._knots[piece[0]] + (thetas - self.heights[piece]) / self._slopes[piece]
        return linalg.solve_triangular(self.root, values.T, lower=True).T

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent z."""
        radii = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return radii * rng.standard_normal((count, self.size))

    def subspace(self, coordinates: np.ndarray) -> Floats:
        """Orthonormal columns along which z may move, and change only those coordinates of θ."""
        return np.linalg.qr(np.linalg.inv(self.root)[:, coordinates]).Q

    def near(
        self, standard: Floats, axes: Floats, steps: Floats, rng: np.random.Generator
    ) -> Floats:
        """A move of z along `axes` that leaves the t alone, and forgets z there if `steps` is 1.

        It is a Crank-Nicolson step on the normal that the t is given its radius.
        """
        squares = self.freedom + (standard**2).sum(axis=1, keepdims=True)
        radii = np.sqrt(squares / rng.chisquare(self.freedom + self.size, squares.shape))
        fresh = radii * rng.standard_normal((len(standard), axes.shape[1]))
        return standard + ((np.sqrt(1 - steps**2) - 1) * (standard @ axes) + steps * fresh) @ axes.T
