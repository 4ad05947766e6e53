"""The priors' log densities, written from the manual's formulas without the library.

Each takes one matrix or a stack of them, and is right up to a constant.
"""

import numpy as np
from scipy import special, stats


def paper_prior(*totals: np.ndarray) -> np.ndarray:
    """Σ log |U|^(-(d + 1)/2) over the given U."""
    return sum(inverse_wishart(total, 0.0, 0) for total in totals)


def inverse_wishart(total: np.ndarray, scale: np.ndarray | float, df: float) -> np.ndarray:
    d = total.shape[-1]
    scale = scale * np.eye(d) if np.ndim(scale) == 0 else np.asarray(scale)
    density = -(df + d + 1) / 2 * np.linalg.slogdet(total).logabsdet
    if not scale.any():
        return density
    return density - np.trace(np.linalg.pinv(total) @ scale, axis1=-2, axis2=-1) / 2


def half_t_lkj(
    covariance: np.ndarray, scale: np.ndarray | float, df: float, eta: float = 1.0
) -> np.ndarray:
    """Over a 2 × 2 matrix's entries: half-t deviations and an LKJ correlation."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    squared = covariance[..., 0, 1] ** 2 / variances.prod(axis=-1)
    deviations = -(df + 1) / 2 * np.log1p(variances / scale**2 / df) - np.log(variances)
    return deviations.sum(axis=-1) + (eta - 1) * np.log1p(-squared)


def half_t(covariance: np.ndarray, scale: float, df: float) -> np.ndarray:
    """Over a diagonal matrix's variances."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    return (stats.t.logpdf(variances**0.5 / scale, df) - np.log(variances) / 2).sum(axis=-1)


def one_variance(*totals: np.ndarray) -> np.ndarray:
    """Σ log |U|^(-1/d), for covariances that are known but for one variance each."""
    return -sum(np.linalg.slogdet(total).logabsdet / len(total) for total in totals)


def hierarchical(total: np.ndarray, noise: np.ndarray, df: int, theta: np.ndarray) -> float:
    """The density of U and of the hyperparameters, in the coordinates that the twin has.

    Args:
        noise: The estimate of a level's noise, on `df` degrees of freedom of the batch.
        theta: μ, log s, the logit of log δ's place in its range, log c / 6, log g in standard
            units, then z and w.
    """
    d = len(total)
    (mu, log_s, logit, sixth, standard), z, w = np.split(theta, [5, 5 + d])
    s, c, g = np.exp([log_s, 6 * sixth, 0.8 + 2.4 * standard])
    largest = d + 40 * d / (1 + c / 5) + min(df, 60**2 / df) ** 2 / 5
    delta = 0.05 * (largest / 0.05) ** special.expit(logit)
    kappa = d - 1 + delta + 300 * d / (1 + np.exp(2 * mu) * (1 + c)) ** 3
    v, t = 2 * w / np.sqrt(1 + 4 * w**2), np.diag(np.exp(mu + s * z) * noise.diagonal() ** 0.5)
    centre = t @ (np.eye(d) + (g - 1) / d + c * np.outer(v, v)) @ t + noise
    tilt = min(0.75 * df / d - 0.6, 1.7)
    parts = [
        stats.invwishart.logpdf(total, kappa, kappa * centre),
        2 * mu + (tilt / 2 - 1) * np.log1p(np.exp(2 * (mu + 1.3))),
        stats.halfnorm.logpdf(s, scale=0.5) + log_s,
        stats.logistic.logpdf(logit),
        stats.norm.logpdf(np.log(c), 7, 6) + stats.norm.logpdf(np.log(g), 0.8, 2.4),
        stats.norm.logpdf([*z, *w]).sum() + 4 * np.log((w @ w + 0.02) / (w @ w + 0.3)),
    ]
    return sum(parts)
