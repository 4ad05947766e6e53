"""Compiled Metropolis steps on the hierarchical prior's hyperparameters θ.

`families/hierarchical.py` states the prior. Arguments are in the user's units and on the scale of
U, and `constants` is the prior's. Inside, each response is in units of its noise.
"""

import math

import numpy as np

from mmanova_ppl.priors.families.hierarchical import (
    COMMON,
    COMMON_DEVIATION,
    COMMON_MEAN,
    LEAST_EXCESS,
    NOISE_WEIGHT,
    SCALE,
    SHARED,
    SHARPNESS,
    SPREAD,
    SPREAD_DEVIATION,
    STRENGTH,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import kernel

# In place of ν, this says that the data are U itself.
GIVEN = -1.0


@kernel
def _factor(matrix: Floats) -> float:
    """Overwrite a lower triangle with its Cholesky factor, and return the log determinant."""
    total, product = 0.0, 1.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(entry) if i == j else entry / matrix[j, j]
        product *= matrix[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return 2 * (total + math.log(product))


@kernel
def _common(theta: Floats) -> float:
    return math.exp(COMMON_MEAN + COMMON_DEVIATION * theta[COMMON])


@kernel
def _df(theta: Floats, constants: Floats) -> float:
    d, place = constants.shape[1], 1 / (1 + math.exp(-theta[STRENGTH]))
    excess = LEAST_EXCESS * (constants[d + 1, 0] / LEAST_EXCESS) ** place
    signal = math.exp(2 * theta[SCALE]) * (1 + _common(theta))
    return (d - 1 + excess) * (1 + NOISE_WEIGHT / (1 + signal) ** 3)


@kernel
def _fill_scale(theta: Floats, constants: Floats, df: float, out: Floats, loadings: Floats) -> None:
    """The lower triangle of Ψ."""
    d, spread = len(out), math.exp(theta[SPREAD])
    common = _common(theta)
    for i in range(d):
        scale = math.exp(theta[SCALE] + spread * theta[SHARED + i])
        sharp = SHARPNESS * theta[SHARED + d + i]
        loadings[i] = scale * sharp * math.sqrt(common / (1 + sharp * sharp))
        for j in range(i):
            out[i, j] = df * (constants[i, j] + loadings[i] * loadings[j])
        out[i, i] = df * (1 + scale * scale + loadings[i] ** 2)


@kernel
def _df_terms(df: float, d: int, count: float, log_volume: float) -> float:
    """The part of the log likelihood that depends on κ alone."""
    total = -df / 2 * (d * math.log(2.0) + log_volume) if count == GIVEN else 0.0
    for i in range(d):
        total -= math.lgamma((df - i) / 2)
        if count != GIVEN:
            total += math.lgamma((count + df - i) / 2)
    return total


@kernel
def _log_density(
    theta: Floats, constants: Floats, df: float, data: Floats, count: float, work: Floats
) -> float:
    """The rest of the log posterior. `data` is U⁻¹ if `count` is `GIVEN`, and otherwise B_b."""
    d, scale, pooled = len(data), work[0], work[1]
    _fill_scale(theta, constants, df, scale, work[2, 0])
    total = 0.0
    for i in range(d):
        for j in range(i + 1):
            total -= scale[i, j] * data[i, j] * (0.5 if i == j else 1.0)
            pooled[i, j] = scale[i, j] + data[i, j]
    if count != GIVEN:
        total = -(count + df) / 2 * _factor(pooled)
    total += df / 2 * _factor(scale)
    for i in range(COMMON, len(theta)):
        total -= theta[i] ** 2 / 2
    total += theta[SCALE] + theta[SPREAD] - math.exp(2 * theta[SPREAD]) / SPREAD_DEVIATION**2 / 2
    return total + theta[STRENGTH] - 2 * math.log1p(math.exp(theta[STRENGTH]))


@kernel
def _regroup(rng: np.random.Generator, theta: Floats, d: int) -> None:
    """Move s with every t_j held. The likelihood does not change."""
    step, squares = rng.standard_normal() * 1.7 / math.sqrt(d), 0.0
    for j in range(SHARED, SHARED + d):
        squares += theta[j] ** 2
    change = math.exp(2 * theta[SPREAD]) / SPREAD_DEVIATION**2 * math.expm1(2 * step)
    change += squares * math.expm1(-2 * step)
    if (1 - d) * step - change / 2 > -rng.standard_exponential():
        theta[SPREAD] += step
        for j in range(SHARED, SHARED + d):
            theta[j] *= math.exp(-step)


@kernel
def _sweep(
    rng: np.random.Generator,
    theta: Floats,
    constants: Floats,
    data: Floats,
    count: float,
    log_volume: float,
) -> None:
    """Move each coordinate in turn, and last μ with every t_j held."""
    d = len(data)
    work, trial = np.empty((3, d, d)), theta.copy()
    df = _df(theta, constants)
    df_terms = _df_terms(df, d, count, log_volume)
    current = df_terms + _log_density(theta, constants, df, data, count, work)
    for move in range(len(theta) + 1):
        # Steps of mixed lengths need no tuning, whether the data say much or little.
        step = rng.standard_normal() * 3 * math.exp(-2.5 * rng.random())
        if move == len(theta):
            trial[SCALE] += step * math.exp(theta[SPREAD]) / math.sqrt(d)
            for j in range(SHARED, SHARED + d):
                trial[j] -= step / math.sqrt(d)
        else:
            trial[move] += step * (0.3 if move == SCALE else 2.0 if move == STRENGTH else 1.0)
        trial_df, trial_terms = df, df_terms
        if move in (SCALE, STRENGTH, COMMON) or move == len(theta):
            trial_df = _df(trial, constants)
            trial_terms = _df_terms(trial_df, d, count, log_volume)
        found = trial_terms + _log_density(trial, constants, trial_df, data, count, work)
        accepted = -rng.standard_exponential() < found - current < np.inf
        if accepted:
            df, df_terms, current = trial_df, trial_terms, found
        for j in range(len(theta)):
            theta[j] = trial[j] = trial[j] if accepted else theta[j]
    _regroup(rng, theta, d)


@kernel
def _scatter(root: Floats, constants: Floats) -> Floats:
    """The lower triangle of root rootᵀ, in units of the noise."""
    d = len(root)
    out = np.zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            for k in range(root.shape[1]):
                out[i, j] += root[i, k] * root[j, k]
            out[i, j] /= constants[d, i] * constants[d, j]
    return out


@kernel
def start(rng: np.random.Generator, constants: Floats) -> Floats:
    """A dispersed θ."""
    theta = np.empty(SHARED + 2 * constants.shape[1])
    for i in range(len(theta)):
        theta[i] = 0.7 * rng.standard_normal()
    theta[SCALE] += 1.0
    theta[SPREAD] -= 0.7
    return theta


@kernel
def scale_root(theta: Floats, constants: Floats, out: Floats) -> float:
    """Fill `out` with the lower root of Ψ, and return κ."""
    d = len(out)
    df = _df(theta, constants)
    _fill_scale(theta, constants, df, out, np.empty(d))
    _factor(out)
    for i in range(d):
        for j in range(d):
            out[i, j] = out[i, j] * constants[d, i] if j <= i else 0.0
    return df


@kernel
def update_given(rng: np.random.Generator, theta: Floats, constants: Floats, root: Floats) -> None:
    """One sweep in place, given any (d, columns) square root of U."""
    lower, d = _scatter(root, constants), len(root)
    log_volume = _factor(lower)
    inverse, precision = np.zeros((d, d)), np.zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            inverse[i, j] = i == j
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j]
            inverse[i, j] /= lower[i, i]
            for k in range(j + 1):
                precision[j, k] += inverse[i, j] * inverse[i, k]
    _sweep(rng, theta, constants, precision, GIVEN, log_volume)


@kernel
def update_marginal(
    rng: np.random.Generator, theta: Floats, constants: Floats, root: Floats, count: float
) -> None:
    """One sweep in place, with U integrated out and not restricted.

    The likelihood is |Ψ|^(κ/2) |Ψ + B|^(-(ν + κ)/2) Γ_d((ν + κ)/2) / Γ_d(κ/2), where `root` is any
    (d, columns) square root of B, on `count` = ν degrees of freedom.
    """
    _sweep(rng, theta, constants, _scatter(root, constants), count * 1.0, 0.0)
