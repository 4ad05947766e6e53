"""Compare two samples of one scalar on the probability scale, allowing for autocorrelation.

At each of a few quantiles of the pooled draws, the two shares of draws at or below it are
compared as binomial proportions whose sample sizes are effective ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri, rel_entr, stdtrit

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_mean, rhat

PROBABILITIES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
CURVE = np.linspace(0, 1, 81)
POWER = 0.95
# An effective size is an estimate, worth one degree of freedom for this many effective draws.
# Tails get fewer degrees, since their estimates rest on a few clustered visits.
DRAWS_PER_DEGREE = 4 / np.sqrt(PROBABILITIES * (1 - PROBABILITIES))
FEWEST_PER_CHAIN = 8


@dataclass(frozen=True, eq=False)
class Comparison:
    """Arrays are (side, point), after any leading axes.

    Attributes:
        shares: Each side's share of draws at or below the pooled quantiles.
        sizes: Effective sample sizes for those shares.
        quantiles: Each side's own quantiles.
        rhats: One for each side.
        curve: The first side's ECDF less the second's, at the pooled quantiles `CURVE`.
    """

    shares: Floats
    sizes: Floats
    quantiles: Floats
    rhats: Floats
    curve: Floats


def compare(sides: tuple[Floats, ...], resolution: float) -> Comparison | None:
    """None if both sides hold one and the same value, to within `resolution`."""
    ordered = [np.sort(side, axis=None) for side in sides]
    pooled = np.sort(np.concatenate(ordered), kind="stable")
    if _is_constant(pooled, resolution):
        return None

    def shares(probabilities: Floats) -> Floats:
        points = _quantiles(pooled, probabilities)
        return np.array([np.searchsorted(each, points, "right") / each.size for each in ordered])

    mixing = [_mixing(*each, resolution) for each in zip(sides, ordered, strict=True)]
    return Comparison(
        shares(PROBABILITIES),
        np.array([sizes for sizes, _ in mixing]),
        np.array([_quantiles(each, PROBABILITIES) for each in ordered]),
        np.array([reduction for _, reduction in mixing]),
        np.subtract(*shares(CURVE)),
    )


def _is_constant(ordered: Floats, resolution: float) -> bool:
    return bool(ordered[0] == ordered[-1] or ordered[-1] - ordered[0] <= resolution)


def _quantiles(ordered: Floats, probabilities: Floats) -> Floats:
    return ordered[np.maximum(np.ceil(probabilities * ordered.size).astype(int) - 1, 0)]


def _mixing(values: Floats, ordered: Floats, resolution: float) -> tuple[Floats, float]:
    """Effective sizes and R-hat. The sizes are taken at the side's own quantiles.

    At the pooled ones, a chain that happened to miss a tail would seem to mix well there.
    """
    if values.shape[1] < FEWEST_PER_CHAIN:
        return np.ones(PROBABILITIES.size), 1.0
    if _is_constant(ordered, resolution):
        return np.full(PROBABILITIES.size, float(values.size)), 1.0
    below = values[..., None] <= _quantiles(ordered, PROBABILITIES)
    sizes = np.minimum(ess_mean(below * 1.0), values.size)
    # Ties leave some indicators constant. They take the least size of the others.
    sizes[np.isnan(sizes)] = np.fmin.reduce(sizes, initial=values.size)
    with np.errstate(invalid="ignore"):
        reduction = float(rhat(np.clip(values, -1e300, 1e300)))
    return sizes, 1.0 if np.isnan(reduction) else reduction


def scores(shares: Floats, sizes: Floats) -> Floats:
    """The root of the binomial deviance: close to |normal| even where counts are small."""
    common = _common(shares, sizes)
    deviance = rel_entr(shares, common) + rel_entr(1 - shares, 1 - common)
    return np.sqrt(2 * np.maximum((sizes * deviance).sum(axis=-2), 0))


def _common(shares: Floats, sizes: Floats) -> Floats:
    mean = (shares * sizes).sum(axis=-2, keepdims=True) / sizes.sum(axis=-2, keepdims=True)
    return np.clip(mean, 1e-15, 1 - 1e-15)


def limits(sizes: Floats, false_alarm: Floats | float) -> Floats:
    """Bonferroni limits for `scores`, from Student's t with Welch's degrees of freedom."""
    degrees = (1 / sizes).sum(axis=-2) ** 2 / (DRAWS_PER_DEGREE / sizes**3).sum(axis=-2)
    return -stdtrit(np.maximum(degrees, 1), false_alarm / 2 / degrees.size)


def bands(shares: Floats, sizes: Floats, limit: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest difference of shares whose score is within the limit."""
    common = _common(shares, sizes)
    weights = sizes[..., ::-1, :] / sizes.sum(axis=-2, keepdims=True) * np.array([[1], [-1]])
    edges = []
    for sign in (-1.0, 1.0):
        edge = np.zeros(limit.shape)
        for step in 0.5 ** np.arange(1, 30):
            moved = common + weights * (edge + sign * step)[..., None, :]
            possible = ((moved >= 0) & (moved <= 1)).all(axis=-2)
            edge += sign * step * (possible & (scores(np.clip(moved, 0, 1), sizes) <= limit))
        edges.append(edge)
    return edges[0], edges[1]


def detectable(sizes: Floats, limit: Floats) -> Floats:
    """The shift of probability at the median that is caught with the chance `POWER`."""
    middle = PROBABILITIES.size // 2
    error = np.sqrt((0.25 / sizes[..., middle]).sum(axis=-1))
    return np.minimum((limit[..., middle] + ndtri(POWER)) * error, 1.0)


def rhat_limit(chains: int, length: int, count: int) -> float:
    """The usual 1.01, plus what chance adds to the largest of `count` R-hats of exact draws."""
    degrees = 2 * chains - 1
    spread = chdtri(degrees, 0.001 / count) / degrees
    return float(0.01 + np.sqrt(1 + (spread - 1) / max(length // 2, 1)))
