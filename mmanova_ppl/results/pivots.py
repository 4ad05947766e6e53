"""The paper's three frequentist intervals for a covariance, from a Wishart scatter matrix."""

from functools import lru_cache

import numpy as np
from scipy import special

from mmanova_ppl.support.arrays import Floats


@lru_cache(maxsize=256)
def log_pivot_quantile(df: int, size: int, probability: float) -> float:
    """A quantile of log |U| for U ~ Wishart(df, I), the sum of `size` log chi-squares.

    The characteristic function is inverted by the midpoint rule, whose error is the mass that
    lies further from the point than `reach`.
    """
    from scipy import optimize

    shapes = (df - np.arange(size)) / 2
    mean = special.digamma(shapes).sum()
    spread = np.sqrt(special.polygamma(1, shapes).sum())
    reach = 64 * spread
    odd = np.arange(1024) + 0.5
    times = 2 * np.pi * odd / reach
    logs = special.loggamma(shapes[:, None] + 1j * times) - special.gammaln(shapes[:, None])
    centred = logs.sum(axis=0) - 1j * times * mean

    def surplus(point: float) -> float:
        waves = np.exp(centred - 1j * times * point).imag
        return 0.5 - (waves / odd).sum() / np.pi - probability

    return size * np.log(2) + mean + optimize.brentq(surplus, -reach / 2, reach / 2)


def wishart_intervals(scatter: Floats, df: int, probability: float) -> dict[str, Floats]:
    """The two ends for each criterion of Σ, given `scatter` ~ Wishart(df, Σ).

    The log determinant and the total have exact pivots. The trace has a normal approximation
    with Σ estimated, cut off at zero. A singular scatter says nothing of the determinant: NaN.
    """
    size = len(scatter)
    tails = np.array([1 - probability, 1 + probability]) / 2
    log_determinant = np.full(2, np.nan)
    if df >= size:
        pivots = np.array([log_pivot_quantile(df, size, tail) for tail in tails[::-1]])
        log_determinant = np.linalg.slogdet(scatter)[1] - pivots
    estimate = scatter / df
    error = np.sqrt(2 * (estimate**2).sum() / df)
    return {
        "log_determinant": log_determinant,
        "total": scatter.sum() / special.chdtri(df, tails),
        "trace": np.maximum(np.trace(estimate) + special.ndtri(tails) * error, 0),
    }
