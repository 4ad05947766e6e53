"""The compiled log posterior of the hierarchical prior's hyperparameters θ.

`families/hierarchical.py` states the prior, and `constants` is its own. Each response is in units
of its noise, and Ψ / κ = A + h t tᵀ + x xᵀ, where A = R + T², h = (g - 1) / d and x = √c T v.
"""

import math

from mmanova_ppl.priors.families.hierarchical import (
    COMMON,
    COMMON_DEVIATION,
    COMMON_MEAN,
    EXCESS_HALVED,
    EXCESS_PER_RESPONSE,
    HOLLOW_FLOOR,
    HOLLOW_POWER,
    HOLLOW_RIM,
    LEAST_EXCESS,
    NOISE_WEIGHT,
    SCALE,
    SCALE_KNEE,
    SHARED,
    SHARPNESS,
    SPREAD,
    SPREAD_DEVIATION,
    STRENGTH,
    TOTAL,
    TOTAL_DEVIATION,
    TOTAL_MEAN,
)
from mmanova_ppl.priors.inverses import factor
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inlined, inner, uncounted

# In place of ν, this says that the data are U itself.
GIVEN = -1.0


@inlined
def common_of(theta: Floats) -> float:
    return math.exp(COMMON_DEVIATION * theta[COMMON])


@inlined
def shared_of(total: float, d: int) -> float:
    """h, from its coordinate."""
    return (math.exp(TOTAL_MEAN + TOTAL_DEVIATION * total) - 1) / d


@inlined
def loading_of(w: float) -> float:
    return w / math.sqrt(SHARPNESS**-2 + w * w)


@inlined
def hollow(theta: Floats, d: int) -> float:
    """The factor of the prior that keeps w from the origin."""
    length = 0.0
    for j in range(SHARED + d, SHARED + 2 * d):
        length += theta[j] ** 2
    return ((length + HOLLOW_FLOOR) / (length + HOLLOW_RIM)) ** HOLLOW_POWER


@uncounted
def unfold(theta: Floats, constants: Floats, vectors: Floats) -> tuple[float, float]:
    """Fill `vectors` with t and x. Returns κ, and the log prior density of θ."""
    d, spread, common = constants.shape[1], math.exp(theta[SPREAD]), common_of(theta)
    root, size = math.sqrt(common), math.exp(2 * theta[SCALE])
    place = 1 / (1 + math.exp(-theta[STRENGTH]))
    squares = (spread / SPREAD_DEVIATION) ** 2 + theta[TOTAL] ** 2
    squares += (theta[COMMON] - COMMON_MEAN / COMMON_DEVIATION) ** 2
    for j in range(d):
        z, w = theta[SHARED + j], theta[SHARED + d + j]
        vectors[0, j] = math.exp(theta[SCALE] + spread * z)
        vectors[1, j], squares = vectors[0, j] * root * loading_of(w), squares + z * z + w * w
    most = d * (1 + EXCESS_PER_RESPONSE / (1 + common / EXCESS_HALVED))
    most += constants[d + 1, 0]
    excess = LEAST_EXCESS * (most / LEAST_EXCESS) ** place
    df = d - 1 + excess + NOISE_WEIGHT * d / (1 + size * (1 + common)) ** 3
    knee = (constants[d + 1, 1] / 2 - 1) * math.log(size + math.exp(2 * SCALE_KNEE))
    others = size * spread * place * (1 - place) * hollow(theta, d)
    return df, math.log(others) + knee - squares / 2


@inner(_nrt=False, no_cpython_wrapper=False)
def log_gamma(df: float, d: int) -> float:
    """log Γ_d(df/2) less a constant. Legendre's duplication formula takes its factors in pairs."""
    least, pairs = df - d + 1, d // 2
    total = pairs * (math.lgamma(least) - least * math.log(2.0))
    for pair in range(1, pairs):
        total += (pairs - pair) * math.log((least + 2 * pair - 2) * (least + 2 * pair - 1))
    return total + (math.lgamma(df / 2) if d % 2 else 0.0)


@uncounted
def log_posterior(
    theta: Floats, constants: Floats, data: Floats, count: float, log_volume: float, work: Floats
) -> float:
    """The log posterior. `data` is U⁻¹ if `count` is `GIVEN`, and otherwise B_b.

    `work` is (5, d, d). It is left with the factors of Ψ / κ in its first matrix.
    """
    d, pair, vectors = len(data), work[:2], work[4]
    df, total = unfold(theta, constants, vectors)
    h, trace, weight = shared_of(theta[TOTAL], d), 0.0, (count != GIVEN) / df
    for i in range(d):
        for j in range(i + 1):
            entry = constants[i, j] + vectors[1, i] * vectors[1, j]
            entry += vectors[0, i] * vectors[0, j] * (h + (i == j))
            pair[0, i, j], pair[1, i, j] = entry, entry + weight * data[i, j]
            trace += entry * data[i, j] * (2 - (i == j))
    own, pooled = factor(pair)
    total += df / 2 * own - log_gamma(df, d)
    if count == GIVEN:
        return total + df / 2 * (d * math.log(df / 2) - log_volume - trace)
    total += log_gamma(count + df, d) - count * d / 2 * math.log(df)
    return total - (count + df) / 2 * pooled
