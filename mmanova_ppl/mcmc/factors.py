"""Free coordinates to factors F of the whitened covariances F Fᵀ, for each kind of prior.

Batches of one kind share their arrays, which keeps PyTensor's graph small. Each function also
returns the log Jacobian, and the prior too where it is a density on the coordinates themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mmanova_ppl.mcmc.algebra import Algebra, Tensor
from mmanova_ppl.mcmc.coordinates import Guess
from mmanova_ppl.priors import Diagonal, HalfT, KnownCorrelation, Prior, PseudoInverseWishart
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Factors:
    """(batch, d, d) factors, whose columns beyond a batch's rank are zero.

    A log determinant means nothing for a rank below d.
    """

    values: Tensor
    log_determinants: Tensor
    log_density: Tensor


def rank_of(prior: Prior, size: int) -> int:
    return prior.basis.shape[1] if isinstance(prior, PseudoInverseWishart) else size


def covariance_factors(
    algebra: Algebra, priors: Sequence[Prior], guesses: Sequence[Guess], whitener: Floats
) -> Factors:
    families: dict[tuple[Any, str], list[int]] = {}
    for index, prior in enumerate(priors):
        family: tuple[Any, str]
        if isinstance(prior, KnownCorrelation):
            family = _scaled, "known_correlation"
        elif isinstance(prior, HalfT | Diagonal):
            family = _half_t, "half_t" if isinstance(prior, HalfT) else "diagonal"
        elif isinstance(prior, PseudoInverseWishart):
            family = _triangular, f"rank_{rank_of(prior, len(whitener))}"
        else:
            family = _triangular, "covariance"
        families.setdefault(family, []).append(index)
    parts = [
        build(algebra, name, [priors[i] for i in members], [guesses[i] for i in members], whitener)
        for (build, name), members in families.items()
    ]
    order = np.argsort(np.concatenate(list(families.values())))
    return Factors(
        algebra.concatenate([part.values for part in parts])[order],
        algebra.concatenate([part.log_determinants for part in parts])[order],
        sum(part.log_density for part in parts),
    )


def _strictly_lower(algebra: Algebra, name: str, count: int, size: int) -> Tensor:
    """Free entries below the diagonals of `count` matrices, and zeros elsewhere."""
    rows, columns = np.tril_indices(size, -1)
    place = np.zeros((size, size), int)
    place[rows, columns] = 1 + np.arange(len(rows))
    entries = algebra.free(name, (count, len(rows)))
    return algebra.concatenate([np.zeros((count, 1)), entries], axis=1)[:, place]


def _triangular(
    algebra: Algebra, name: str, priors: Sequence[Prior], guesses: Sequence[Guess], whitener: Floats
) -> Factors:
    """F = C T, with C fixed and T triangular with a log diagonal.

    Below its diagonal T is the inverse of a Bartlett factor of Σ plus noise. An inverse-Wishart's
    Bartlett entries are independent, so the heavy tails of a batch with few levels make no funnel.
    """
    size, count = len(whitener), len(priors)
    rank = rank_of(priors[0], size)
    axes, shares = (
        np.stack(each)
        for each in zip(*map(_principal_axes, priors, guesses, [whitener] * count), strict=True)
    )
    counts = np.array([guess.count for guess in guesses])[:, None]
    errors = counts**-0.5
    # A strong axis has about the log of an inverse chi with these degrees of freedom. That has a
    # wall on one side and a long tail on the other, which the bend evens out.
    df = np.maximum(counts - np.arange(rank)[::-1], 1)
    steps, bends = np.minimum((2 * df) ** -0.5 / shares, 0.7), 0.6 * shares / np.sqrt(df)
    free = algebra.free(f"{name}_log_diagonal", (count, rank))
    log_hypotenuse = 0.5 * algebra.log(free * free + 4)
    bent = free + bends * (algebra.exp(log_hypotenuse) - 2)
    logs = np.log(shares * (counts / df) ** shares) / 2 + steps * (1 + bends) * bent
    slopes = 1 + bends * free * algebra.exp(-1.0 * log_hypotenuse)
    diagonal = algebra.exp(logs)
    log_jacobian = (logs * (rank + 1 - np.arange(rank)) + algebra.log(slopes)).sum()
    triangle = diagonal[:, :, None] * np.eye(rank)
    if rank > 1:
        log_scales = 0.5 * algebra.log(diagonal * diagonal + (1 - shares))
        below = _strictly_lower(algebra, f"{name}_off_diagonal", count, rank)
        bartlett = algebra.exp(-1.0 * log_scales)[:, :, None] * np.eye(rank)
        bartlett = bartlett - below * (errors / np.sqrt(shares))[:, None, :]
        triangle = triangle + algebra.invert_lower(bartlett, rank) * np.tri(rank, k=-1)
        log_jacobian = log_jacobian + (rank - 1) * log_scales.sum()
    # With its columns reversed, F cancels out of a strong batch's conditional Cholesky factor.
    values = (axes @ triangle)[:, :, ::-1]
    if rank < size:
        values = algebra.concatenate([values, np.zeros((count, size, size - rank))], axis=2)
    volumes = 2 * np.log(np.linalg.svd(axes, compute_uv=False)).sum(axis=1)
    return Factors(values, 2 * logs.sum(axis=-1) + volumes, log_jacobian)


def _principal_axes(prior: Prior, guess: Guess, whitener: Floats) -> tuple[Floats, Floats]:
    """Axes of the guessed Σ plus noise, strongest first, and Σ's share of each.

    A weak axis before a strong one would leave the strong one's row of T on a thin sphere.
    """
    span = np.linalg.cholesky(guess.noise)
    inverse = np.linalg.inv(span)
    if isinstance(prior, PseudoInverseWishart):
        within = np.linalg.qr(inverse @ np.linalg.solve(whitener, prior.basis)).Q
        span, inverse = span @ within, within.T @ inverse
    ratios, directions = linalg.eigh(inverse @ guess.spread @ inverse.T)
    ratios, directions = ratios[::-1], directions[:, ::-1]
    return span @ directions * np.sqrt(1 + ratios), ratios / (1 + ratios)


def _half_t(
    algebra: Algebra, name: str, priors: Sequence[Any], guesses: Sequence[Guess], whitener: Floats
) -> Factors:
    """Log standard deviations and, under `HalfT`, Fisher's z of the partial correlations."""
    size, count = len(whitener), len(priors)
    scales = np.stack([prior.scale for prior in priors])
    df = np.array([prior.df for prior in priors])[:, None]
    guessed = np.sqrt([np.diag(whitener @ guess.spread @ whitener.T) for guess in guesses])
    logs = np.log(guessed) + 0.5 * algebra.free(f"{name}_log_sd", (count, size))
    deviations = algebra.exp(logs)
    tails = algebra.log(1 + deviations * deviations * (1 / (df * scales**2)))
    log_density = (logs - (df + 1) / 2 * tails).sum()
    log_determinants = 2 * logs.sum(axis=-1) - 2 * np.log(np.diag(whitener)).sum()
    triangle: Tensor = np.eye(size)
    if isinstance(priors[0], HalfT) and size > 1:
        z = 0.5 * _strictly_lower(algebra, f"{name}_correlation", count, size)
        rising, falling = algebra.exp(z), algebra.exp(-1.0 * z)
        log_sech = (np.log(2) - algebra.log(rising + falling)) * np.tri(size, k=-1)
        tanh = 0.5 * (rising - falling) * algebra.exp(log_sech) * np.tri(size, k=-1)
        triangle = (tanh + np.eye(size)) * algebra.exp(log_sech @ np.tri(size, k=-1).T)
        # Under LKJ, partial correlations are independent symmetric betas with these shapes.
        eta = np.array([prior.eta for prior in priors])[:, None, None]
        log_density = log_density + (log_sech * (2 * eta + size - 2 - np.arange(size))).sum()
        log_determinants = log_determinants + 2 * log_sech.sum(axis=-1).sum(axis=-1)
    values = np.tril(np.linalg.inv(whitener)) @ (deviations[:, :, None] * triangle)
    return Factors(values[:, :, ::-1], log_determinants, log_density)


def _scaled(
    algebra: Algebra, name: str, priors: Sequence[Any], guesses: Sequence[Guess], whitener: Floats
) -> Factors:
    """Σ = σ² R, by log σ."""
    size = len(whitener)
    roots = np.stack([np.linalg.solve(whitener, np.linalg.cholesky(p.matrix)) for p in priors])
    # Where R is the residual's, exact zeros let the tape skip all but the diagonals.
    roots[np.abs(roots) < 1e-12 * np.abs(roots).max(axis=(1, 2), keepdims=True)] = 0
    guessed = np.array([np.trace(guess.spread) for guess in guesses]) / (roots**2).sum(axis=(1, 2))
    logs = np.log(guessed) / 2 + 0.25 * algebra.free(f"{name}_log_sd", (len(priors),))
    volumes = 2 * np.linalg.slogdet(roots).logabsdet
    values = algebra.exp(logs)[:, None, None] * roots
    return Factors(values[:, :, ::-1], 2 * size * logs + volumes, 2 * logs.sum())
