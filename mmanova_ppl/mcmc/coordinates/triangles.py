"""The charts: each turns free numbers into the triangles T of Σ = C T Tᵀ Cᵀ, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from mmanova_ppl.mcmc.coordinates.plan import Guess
from mmanova_ppl.mcmc.tensors import Tensor, diagonals, invert_lower
from mmanova_ppl.priors import Prior
from mmanova_ppl.support.arrays import Floats


class Chart:
    """Arrays have the covariances along their first axis.

    Attributes:
        axes: C. It has fewer columns than rows if the prior confines Σ.
        origin: The diagonal of T where every coordinate is zero.
        width: The number of coordinates of each covariance.
    """

    def __init__(self, names: Sequence[str], priors: Sequence[Prior], guesses: Sequence[Guess]):
        self.names = names
        self.axes = np.stack([self.axes_of(*pair) for pair in zip(priors, guesses, strict=True)])
        scales = np.linalg.norm(self.axes, axis=2, keepdims=True)
        self.inverse = np.linalg.pinv(self.axes / scales) / scales.mT
        self.rank = self.axes.shape[-1]
        self.origin: Floats = np.ones((len(names), self.rank))
        self.width = self.rank * (self.rank + 1) // 2
        self._lower = np.tril_indices(self.rank, -1)

    def axes_of(self, prior: Prior, guess: Guess) -> Floats:
        raise NotImplementedError

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """T, and the log Jacobian of the entries of which the prior is a density."""
        raise NotImplementedError

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        raise NotImplementedError

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        return xp.linalg.cholesky(self.inverse @ covariances @ self.inverse.mT)

    def _below(self, free: Tensor) -> Tensor:
        """The coordinates that follow the diagonal's, as strictly lower triangles."""
        place = np.zeros((self.rank, self.rank), int)
        place[self._lower] = np.arange(self.rank, self.width)
        return free[:, place] * np.tri(self.rank, k=-1)

    def _packed(self, diagonal: Tensor, below: Tensor, xp: Any) -> Tensor:
        rows, columns = self._lower
        return xp.concatenate([diagonal, below[..., rows, columns]], axis=-1)

    def _diagonal(self, values: Tensor) -> Tensor:
        return values[..., None] * np.eye(self.rank)


def _principal_axes(prior: Prior, guess: Guess) -> tuple[Floats, Floats]:
    """Axes of the guessed Σ plus noise, strongest first, and Σ's share of each.

    A weak axis before a strong one would leave the strong one's row of T on a thin sphere.
    """
    span = np.linalg.cholesky(guess.noise)
    inverse = np.linalg.inv(span)
    if prior.structure == "confined":
        within = np.linalg.qr(inverse @ np.linalg.solve(guess.frame, prior.saved()["basis"])).Q
        span, inverse = span @ within, within.T @ inverse
    ratios, directions = linalg.eigh(inverse @ guess.spread @ inverse.T)
    ratios, directions = ratios[::-1], directions[:, ::-1]
    return guess.frame @ span @ directions * np.sqrt(1 + ratios), ratios / (1 + ratios)


class LogCholesky(Chart):
    """The textbook's: the logs of T's diagonal, and its other entries as they are."""

    def axes_of(self, prior: Prior, guess: Guess) -> Floats:
        return _principal_axes(prior, guess)[0]

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        logs = free[:, : self.rank]
        powers = self.rank + 1 - np.arange(self.rank)
        return self._diagonal(pt.exp(logs)) + self._below(free), (logs * powers).sum()

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return self._packed(xp.log(diagonals(triangles, xp)), triangles, xp)


class Bartlett(LogCholesky):
    """Below its diagonal T is the inverse of a Bartlett factor of Σ plus noise.

    An inverse-Wishart's Bartlett entries are independent, so the heavy tails of a batch with few
    levels make no funnel.
    """

    def __init__(self, names: Sequence[str], priors: Sequence[Prior], guesses: Sequence[Guess]):
        super().__init__(names, priors, guesses)
        pairs = zip(priors, guesses, strict=True)
        self.shares = shares = np.stack([_principal_axes(*pair)[1] for pair in pairs])
        counts = np.array([guess.count for guess in guesses])[:, None]
        self.errors = (counts * shares)[:, None, :] ** -0.5
        # A strong axis has about the log of an inverse chi with these degrees of freedom. That has
        # a wall on one side and a long tail on the other, which the bend evens out.
        df = np.maximum(counts - np.arange(self.rank)[::-1], 1)
        self.bends = 0.6 * shares / np.sqrt(df)
        self.steps = np.minimum((2 * df) ** -0.5 / shares, 0.7) * (1 + self.bends)
        self.origin = np.sqrt(shares * (counts / df) ** shares)

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        rank, first = self.rank, free[:, : self.rank]
        hypotenuse = pt.sqrt(first * first + 4)
        logs = np.log(self.origin) + self.steps * (first + self.bends * (hypotenuse - 2))
        slopes = 1 + self.bends * first / hypotenuse
        diagonal = pt.exp(logs)
        log_jacobian = (logs * (rank + 1 - np.arange(rank)) + pt.log(slopes)).sum()
        if rank == 1:
            return diagonal[..., None], log_jacobian
        scales = pt.sqrt(diagonal * diagonal + (1 - self.shares))
        bartlett = self._diagonal(1 / scales) - self._below(free) * self.errors
        triangles = self._diagonal(diagonal) + invert_lower(bartlett, rank) * np.tri(rank, k=-1)
        return triangles, log_jacobian + (rank - 1) * pt.log(scales).sum()

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        diagonal, bends = diagonals(triangles), self.bends
        bent = pt.log(diagonal / self.origin) / self.steps + 2 * bends
        first = (bent - bends * pt.sqrt(bent * bent + 4 * (1 - bends**2))) / (1 - bends**2)
        scales = pt.sqrt(diagonal * diagonal + (1 - self.shares))
        inverse = triangles * np.tri(self.rank, k=-1) + self._diagonal(scales)
        return self._packed(first, -invert_lower(inverse, self.rank) / self.errors, xp)


class Variances(Chart):
    """A diagonal Σ, by the logs of its standard deviations."""

    def __init__(self, names: Sequence[str], priors: Sequence[Prior], guesses: Sequence[Guess]):
        super().__init__(names, priors, guesses)
        self.width = self.rank

    def axes_of(self, prior: Prior, guess: Guess) -> Floats:
        return np.diag(np.sqrt(np.diag(guess.frame @ guess.spread @ guess.frame.T)))

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return self._diagonal(pt.exp(0.5 * free)), free.sum()

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return 2 * xp.log(diagonals(triangles, xp))

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        return self._diagonal(xp.sqrt(diagonals(covariances, xp)) / diagonals(self.axes, np))


class Deviations(Chart):
    """Log standard deviations, and Fisher's z of the partial correlations."""

    axes_of = Variances.axes_of

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        size, strict = self.rank, np.tri(self.rank, k=-1)
        logs, z = 0.5 * free[:, :size], 0.5 * self._below(free)
        rising, falling = pt.exp(z), pt.exp(-z)
        log_sech = (np.log(2) - pt.log(rising + falling)) * strict
        tanh = (rising - falling) / (rising + falling) * strict
        triangles = (tanh + np.eye(size)) * pt.exp(log_sech @ strict.T + logs[..., None])
        return triangles, (size + 1) * logs.sum() + (log_sech * (size - np.arange(size))).sum()

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        # What a row has left of its length, from each column on.
        lengths = pt.sqrt(triangles**2 @ np.tri(self.rank) + np.tri(self.rank, k=-1).T)
        partial = triangles * np.tri(self.rank, k=-1) / lengths
        return self._packed(2 * pt.log(lengths[..., 0]), 2 * pt.arctanh(partial), xp)


class Scale(Chart):
    """Σ = σ² R, by log σ."""

    def __init__(self, names: Sequence[str], priors: Sequence[Prior], guesses: Sequence[Guess]):
        super().__init__(names, priors, guesses)
        self.width = 1

    def axes_of(self, prior: Prior, guess: Guess) -> Floats:
        root = np.linalg.cholesky(prior.saved()["matrix"])
        whitened = np.linalg.solve(guess.frame, root)
        return root * np.sqrt(np.trace(guess.spread) / (whitened**2).sum())

    def triangles(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return self._diagonal(pt.exp(0.25 * free)), 0.5 * free.sum()

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return 4 * xp.log(triangles[..., 0, :1])

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        return self._diagonal(xp.sqrt(covariances[..., 0, :1]) / self.axes[:, 0, :1])
