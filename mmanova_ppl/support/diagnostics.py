"""Rank-normalised R-hat and effective sample size (Vehtari and others, 2021).

They are written here because the closed form must not pay for importing ArviZ. Every function
takes (chain, draw, ...) and returns (...).
"""

from collections.abc import Callable
from functools import lru_cache, wraps

import numpy as np
from scipy import fft
from scipy.special import ndtri

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.threads import in_parallel

# Ranks and transforms take some twenty copies, so series are taken this many values at a time.
VALUES_AT_A_TIME = 200_000


def _in_slices(measure: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    @wraps(measure)
    def sliced(values: Floats) -> Floats:
        if values.size <= VALUES_AT_A_TIME:
            return measure(values)
        series = values.reshape(*values.shape[:2], -1)
        step = max(VALUES_AT_A_TIME // series[..., 0].size, 1)
        starts = range(0, series.shape[2], step)
        parts = in_parallel(lambda start: measure(series[..., start : start + step]), starts)
        return np.concatenate(parts).reshape(values.shape[2:])

    return sliced


def _split(values: Floats) -> Floats:
    """Halve each chain, and move (chain, draw) to the end."""
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, values.shape[1] - half :]])
    return np.ascontiguousarray(np.moveaxis(halves, (0, 1), (-2, -1)), dtype=float)


@lru_cache(8)
def _score_table(count: int) -> Floats:
    """By twice a rank, less two. Twice the mean rank of a run of ties is a whole number."""
    return ndtri((np.arange(1, 2 * count) / 2 + 1 / 8) / (count + 1 / 4))


def _normal_scores(chains: Floats) -> Floats:
    count = chains.shape[-2] * chains.shape[-1]
    pooled, table = chains.reshape(-1, count), _score_table(count)
    order, scores = pooled.argsort(), np.empty(pooled.shape)
    np.put_along_axis(scores, order, table[::2], 1)
    ranked = np.take_along_axis(pooled, order, 1)
    # NaN sorts last, and ties with itself.
    rises = (ranked[:, 1:] != ranked[:, :-1]) & ~np.isnan(ranked[:, :-1])
    for tied in np.flatnonzero(~rises.all(axis=1)):
        starts = np.flatnonzero(np.r_[True, rises[tied], True])
        scores[tied, order[tied]] = table[starts[:-1] + starts[1:] - 1].repeat(np.diff(starts))
    return scores.reshape(chains.shape)


def _scale_reduction(chains: Floats) -> Floats:
    length = chains.shape[-1]
    within = chains.var(axis=-1, ddof=1).mean(axis=-1)
    between = chains.mean(axis=-1).var(axis=-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def _effective_size(chains: Floats) -> Floats:
    count, length = chains.shape[-2:]
    means = chains.mean(axis=-1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    autocovariance = fft.irfft(power, padded)[..., :length] / length
    within = autocovariance[..., :1] * length / (length - 1)
    pooled = autocovariance[..., :1] + means.var(axis=-2, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - autocovariance) / pooled
    correlation[..., 0] = 1
    pairs = correlation[..., 0 : length - 1 : 2] + correlation[..., 1:length:2]
    # Geyer's initial monotone sequence.
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=-1).sum(axis=-1) - 1
    return count * length / np.maximum(time, 1 / np.log10(count * length))


@_in_slices
def rhat(values: Floats) -> Floats:
    """The larger of the bulk and the folded split R-hat. NaN for a constant."""
    chains = _split(values)
    folded = np.abs(chains - np.median(chains, axis=(-2, -1), keepdims=True))
    return np.maximum(*(_scale_reduction(_normal_scores(each)) for each in (chains, folded)))


@_in_slices
def ess_bulk(values: Floats) -> Floats:
    return _effective_size(_normal_scores(_split(values)))


@_in_slices
def ess_mean(values: Floats) -> Floats:
    """Effective size for the mean of the values as they are, such as an indicator."""
    return _effective_size(_split(values))


@_in_slices
def ess_tail(values: Floats) -> Floats:
    """The smaller effective size of the 5% and 95% points."""
    low, high = np.quantile(values, [0.05, 0.95], axis=(0, 1))
    return ess_mean(np.stack([values <= low, values <= high], axis=2)).min(axis=0)
