"""Scalar criteria of covariance draws, on plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import CovarianceDraws, Draws
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice

Criterion: TypeAlias = str | Callable[[Floats], Floats]

POPULATIONS = ("super", "finite")
POPULATION_TITLES = {"super": "superpopulation", "finite": "finite population"}
CRITERIA = ("determinant", "log_determinant", "total", "trace")
PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)
QUANTILE_NAMES = ("q2.5", "q25", "q50", "q75", "q97.5")
# Beyond this, the exponential is infinite or has lost digits to underflow.
LARGEST_LOG = 708.0


def population_draws(draws: Draws, population: str) -> CovarianceDraws:
    check_choice("population", population, POPULATIONS)
    return draws.superpopulation if population == "super" else draws.finite


def criterion_name(criterion: Criterion) -> str:
    if isinstance(criterion, str):
        return criterion
    return getattr(criterion, "__name__", "criterion").strip("<>")


def representable(logs: Floats) -> bool:
    """Whether floats can hold the exponentials. Minus infinity is an exact zero."""
    return not np.any(np.abs(logs[np.isfinite(logs)]) > LARGEST_LOG)


def evaluate(covariances: CovarianceDraws, criterion: Criterion) -> Floats:
    """A criterion of every draw, (chain, draw, batch)."""
    if callable(criterion):
        return _apply(criterion, covariances.matrices())
    check_choice("criterion", criterion, CRITERIA)
    if criterion == "trace":
        return covariances.traces()
    if criterion == "total":
        return covariances.totals()
    logs = covariances.log_determinants
    if criterion == "log_determinant":
        return logs
    if not representable(logs):
        raise MmanovaError(
            "These determinants are too large or too small for floating point. "
            'Use the criterion "log_determinant".'
        )
    return np.exp(logs)


def evaluate_scaled(
    covariances: CovarianceDraws, criterion: Criterion, scales: Mapping[str, float], design: Design
) -> Floats:
    """`evaluate`, with the named batches' matrices multiplied by numbers."""
    factors = np.array([scales.get(name, 1.0) for name in covariances.names])
    if callable(criterion):
        return _apply(criterion, covariances.matrices() * factors[:, None, None])
    values = evaluate(covariances, criterion)
    size = np.array([design.served(name).sum() for name in covariances.names])
    if criterion == "log_determinant":
        return values + size * np.log(factors)
    return values * factors ** (size if criterion == "determinant" else 1)


def _apply(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    # One leading axis suits functions written with `m[:, 0, 0]` and with `m[..., 0, 0]`.
    stack = matrices.reshape(-1, *matrices.shape[-2:]).copy()
    values = np.asarray(function(stack), dtype=float)
    if values.shape != stack.shape[:1]:
        raise MmanovaError(
            f"The criterion returned shape {values.shape} for a stack of shape {stack.shape}. "
            "It must give one number for each matrix, as `lambda m: m[..., 0, 0]` does."
        )
    return values.reshape(matrices.shape[:-2])


def sorted_quantiles(series: Floats, probabilities: Sequence[float] = PROBABILITIES) -> Floats:
    """`np.quantile` along the last axis, several times faster. It sorts `series` in place.

    Next to an infinite draw it takes the lower one, where interpolating would give NaN.
    """
    series.sort(axis=-1)
    places = np.asarray(probabilities) * (series.shape[-1] - 1)
    below, above = series[..., places.astype(int)], series[..., np.ceil(places).astype(int)]
    between = np.isfinite(below) & np.isfinite(above)
    return below + np.subtract(above, below, out=np.zeros(below.shape), where=between) * (
        places % 1
    )


def quantiles(values: Floats, probabilities: Sequence[float] = PROBABILITIES) -> Floats:
    """Quantiles of (chain, draw, ...), as (..., probability). By default, the five reported."""
    count = values.shape[0] * values.shape[1]
    pooled = np.moveaxis(values.reshape(count, *values.shape[2:]), 0, -1)
    return sorted_quantiles(np.array(pooled, dtype=float, order="C"), probabilities)
