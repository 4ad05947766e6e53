"""Terms whose mean is zero if the draws follow the density. Each is (shape, draw, move)."""

import numpy as np
from scipy.special import expit

from mmanova_ppl.support.arrays import Floats

# The functions φ, by what each is most sensitive to. None is larger than one.
LOCATION, SPREAD, SKEW, TAILS = range(4)
MOST_DEVIATIONS = 7


def _shapes(u: Floats, count: int) -> tuple[list[Floats], list[Floats]]:
    """The first `count` of the functions φ, and their derivatives."""
    values: list[Floats] = [np.ones(1)]
    slopes: list[Floats] = [np.zeros(1)]
    if count > SPREAD:
        r = 4 / (4 + u * u)
        values.append(u * r)
        slopes.append(r * (2 * r - 1))
    if count > SKEW:
        # The constants leave these nearly uncorrelated with the first two, for a normal.
        r_slope = -u * r * r / 2
        values += [r / 0.8 - 1, values[SPREAD] * (r - 0.65) / 0.37]
        slopes += [r_slope / 0.8, (slopes[SPREAD] * (r - 0.65) + values[SPREAD] * r_slope) / 0.37]
    return values, slopes


def gradient_terms(scores: Floats, leaders: Floats, shapes: int) -> Floats:
    """Stein's: φ (v · ∇ log p + div v) + φ′, with the rare huge ones cut down.

    In the neck of a funnel those would drown all the others. Cutting them can bias the mean,
    which at worst sends a right move to the paired test.
    """
    terms = np.array([scores * a + b for a, b in zip(*_shapes(leaders, shapes), strict=True)])
    limit = MOST_DEVIATIONS * typical_size(terms)[:, None]
    return np.minimum(np.maximum(terms, -limit, out=terms), limit, out=terms)


def typical_size(values: Floats) -> Floats:
    """Over draws, which is the last axis but one: a normal's deviation, but robust to tails."""
    sizes, rank = np.abs(values).swapaxes(-1, -2).copy(), values.shape[-2] * 2 // 3
    sizes.partition(rank)
    return sizes[..., rank]


def paired_terms(up: Floats, down: Floats, leaders: Floats, step: float, shapes: int) -> Floats:
    """Barker's, from what a step up and a step down add to the log density."""
    ahead, behind = (_shapes(leaders + half, shapes)[0] for half in (step / 2, -step / 2))
    rises, falls = (expit(np.where(np.isnan(each), -np.inf, each)) for each in (up, down))
    return np.array([rises * a - falls * b for a, b in zip(ahead, behind, strict=True)])


def partner_weights(hubs: Floats) -> Floats:
    """A term times any function of an entry that does not move still has a mean of zero."""
    return np.clip(hubs / 1.5, -1, 1)
