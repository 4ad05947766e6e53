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
    LEAN,
    LEAN_DEVIATION,
    LEAST_EXCESS,
    NOISE_WEIGHT,
    SCALE,
    SCALE_KNEE,
    SHARED,
    SHARPNESS,
    SPREAD,
    SPREAD_DEVIATION,
    STRENGTH,
)
from mmanova_ppl.priors.inverses import factor, invert, put_back, take_out
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import kernel

# In place of ν, this says that the data are U itself.
GIVEN = -1.0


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
        sharp = SHARPNESS * (LEAN_DEVIATION * theta[LEAN] + theta[SHARED + d + i])
        loadings[i] = scale * sharp * math.sqrt(common / (1 + sharp * sharp))
        for j in range(i):
            out[i, j] = df * (constants[i, j] + loadings[i] * loadings[j])
        out[i, i] = df * (1 + scale * scale + loadings[i] ** 2)


@kernel
def _log_gamma(df: float, d: int) -> float:
    """log Γ_d(df/2) less a constant. Legendre's duplication formula takes its factors in pairs."""
    least = df - d + 1
    total, pair = math.lgamma(df / 2) if d % 2 else 0.0, math.lgamma(least)
    for step in range(d // 2):
        pair += math.log((least - 2) * (least - 1)) if step else 0.0
        total, least = total + pair - least * math.log(2.0), least + 2
    return total


@kernel
def _df_terms(df: float, d: int, count: float, log_volume: float) -> float:
    """The part of the log likelihood that depends on κ alone."""
    if count == GIVEN:
        return -df / 2 * (d * math.log(2.0) + log_volume) - _log_gamma(df, d)
    return _log_gamma(count + df, d) - _log_gamma(df, d)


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
        total = -(count + df) / 2 * factor(pooled)
    total += df / 2 * factor(scale)
    for i in range(COMMON, len(theta)):
        total -= theta[i] ** 2 / 2
    total -= math.log1p(math.exp(2 * (SCALE_KNEE - theta[SCALE])))
    total += theta[SPREAD] - math.exp(2 * theta[SPREAD]) / SPREAD_DEVIATION**2 / 2
    return total + theta[STRENGTH] - 2 * math.log1p(math.exp(theta[STRENGTH]))


@kernel
def _move_responses(
    rng: np.random.Generator,
    theta: Floats,
    constants: Floats,
    data: Floats,
    count: float,
    work: Floats,
) -> None:
    """Move each z_j and w_j several times. They change one row of Ψ, so a move needs no matrix."""
    d, df, spread = len(data), _df(theta, constants), math.exp(theta[SPREAD])
    common, lean = math.sqrt(_common(theta)), LEAN_DEVIATION * theta[LEAN]
    scale, pooled, loadings, rows = work[0], work[1], np.empty(d), np.empty((2, 5, d))
    _fill_scale(theta, constants, df, scale, loadings)
    if count != GIVEN:
        for i in range(d):
            for j in range(i + 1):
                pooled[i, j] = scale[i, j] + data[i, j]
        invert(pooled, work[2])
    invert(scale, work[2])
    # About the best step in z_j, for the information that the data can have on log t_j.
    reach = 2.4 / math.sqrt(1 + spread**2 * 2 / (1 / df + (count != GIVEN) / count))
    for j in range(d):
        pull = 0.0
        for k in range(d):
            cross = data[max(j, k), min(j, k)]
            rows[0, 0, k], rows[0, 1, k] = df * constants[j, k], df * loadings[k]
            rows[1, 0, k], rows[1, 1, k] = rows[0, 0, k] + cross, rows[0, 1, k]
            pull += (k != j) * cross * rows[0, 1, k]
        a, b, c = take_out(scale, j, rows[0])
        e, f, g = take_out(pooled, j, rows[1]) if count != GIVEN else (0.0, 0.0, 0.0)
        z, w, current, own, both = theta[SHARED + j], theta[SHARED + d + j], -np.inf, 1.0, 1.0
        t = math.exp(theta[SCALE] + spread * z)
        for move in range(7):
            new_z, new_w, new_t, odds = z, w, t, 0.0
            if move % 2:
                new_z += reach * rng.standard_normal()
                new_t, odds = math.exp(theta[SCALE] + spread * new_z), (z * z - new_z * new_z) / 2
            elif move:
                # This proposal leaves the normal prior of w as it is.
                memory = 0.9 * (move == 4)
                new_w = memory * w + math.sqrt(1 - memory**2) * rng.standard_normal()
            x = new_t * common * (lean + new_w) / math.sqrt(SHARPNESS**-2 + (lean + new_w) ** 2)
            diagonal = df * (1 + new_t * new_t + x * x)
            new_own = diagonal - a - x * (b + c * x)
            new_both = diagonal + data[j, j] - e - x * (f + g * x)
            found = df / 2 * math.log(new_own)
            if count == GIVEN:
                found -= diagonal * data[j, j] / 2 + x * pull
            else:
                found -= (count + df) / 2 * math.log(new_both)
            if move == 0 or -rng.standard_exponential() < found - current + odds < np.inf:
                z, w, t, loadings[j] = new_z, new_w, new_t, x
                current, own, both = found, new_own, new_both
        theta[SHARED + j], theta[SHARED + d + j] = z, w
        put_back(scale, j, rows[0], loadings[j], own)
        if count != GIVEN:
            put_back(pooled, j, rows[1], loadings[j], both)


@kernel
def _regroup(rng: np.random.Generator, theta: Floats, d: int) -> None:
    """Move s with every t_j held. The likelihood does not change."""
    squares, variance, moved = 0.0, math.exp(2 * theta[SPREAD]), 0.0
    for j in range(SHARED, SHARED + d):
        squares += theta[j] ** 2
    for _ in range(3):
        step = rng.standard_normal() * 1.7 / math.sqrt(d)
        growth = math.exp(2 * step)
        change = variance / SPREAD_DEVIATION**2 * (growth - 1) + squares * (1 / growth - 1)
        if (1 - d) * step - change / 2 > -rng.standard_exponential():
            squares, variance, moved = squares / growth, variance * growth, moved + step
    theta[SPREAD] += moved
    shrink = math.exp(-moved)
    for j in range(SHARED, SHARED + d):
        theta[j] *= shrink


@kernel
def _redraw_lean(rng: np.random.Generator, theta: Floats, d: int) -> None:
    """Draw m with every m + w_j held. The likelihood does not change."""
    total, precision = 0.0, 1 + d * LEAN_DEVIATION**2
    for j in range(SHARED + d, SHARED + 2 * d):
        total += LEAN_DEVIATION * theta[LEAN] + theta[j]
    drawn = LEAN_DEVIATION * total / precision + rng.standard_normal() / math.sqrt(precision)
    for j in range(SHARED + d, SHARED + 2 * d):
        theta[j] -= LEAN_DEVIATION * (drawn - theta[LEAN])
    theta[LEAN] = drawn


@kernel
def _propose(rng: np.random.Generator, trial: Floats, move: int, d: int) -> float:
    """Change what the responses share. Returns the log of the reverse move's odds."""
    step, spread, mean = rng.standard_normal(), math.exp(trial[SPREAD]), 0.0
    for j in range(SHARED, SHARED + d):
        mean += trial[j] / d
    if move in (0, 4):
        trial[SCALE] += step * (2.5 * rng.random() if move else 1 / math.sqrt(d) * rng.random())
    elif move == 1:
        # μ from its prior given every t_j.
        before = -mean * math.sqrt(d) - spread / math.sqrt(d)
        trial[SCALE] += (step - before) * spread / math.sqrt(d)
        for j in range(SHARED, SHARED + d):
            trial[j] -= (step - before) / math.sqrt(d)
        return (step * step - before * before) / 2
    elif move == 2:
        # s, with the mean of log t_j held.
        trial[SPREAD] += step * 2.5 * rng.random()
        trial[SCALE] += (spread - math.exp(trial[SPREAD])) * mean
    elif move == 7:
        # m from its prior.
        before, trial[LEAN] = trial[LEAN], step
        return (step * step - before * before) / 2
    elif move in (3, 6):
        trial[STRENGTH] += step * (3 if move == 6 else 1)
    else:
        # The common factor takes variance from each t_j. Few levels fix only the sum, and many
        # let it take less, with a larger κ.
        before, sum_held = math.log1p(_common(trial) / 2), move == 5
        trial[COMMON] += step * (0.8 if sum_held else 1.0 if move == 8 else 0.3)
        growth = math.log1p(_common(trial) / 2) - before
        trial[SCALE] -= growth * (0.45 if sum_held else 0.1 + 0.2 * rng.random())
        trial[STRENGTH] += 0.0 if sum_held else growth * (0.2 + 0.7 * rng.random())
    return 0.0


@kernel
def _sweep(
    rng: np.random.Generator,
    theta: Floats,
    constants: Floats,
    data: Floats,
    count: float,
    log_volume: float,
) -> None:
    """Move each response's own coordinates, and then those that they share."""
    d, work = len(data), np.empty((3, len(data), len(data)))
    _move_responses(rng, theta, constants, data, count, work)
    _regroup(rng, theta, d)
    _redraw_lean(rng, theta, d)
    trial, current = theta.copy(), -np.inf
    for move in range(-1, 10):
        odds = _propose(rng, trial, move, d) if move >= 0 else 0.0
        df = _df(trial, constants)
        found = _df_terms(df, d, count, log_volume) + _log_density(
            trial, constants, df, data, count, work
        )
        accepted = move < 0 or -rng.standard_exponential() < found - current + odds < np.inf
        current = found if accepted else current
        for j in range(len(theta)):
            theta[j] = trial[j] = trial[j] if accepted else theta[j]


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
    factor(out)
    for i in range(d):
        for j in range(d):
            out[i, j] = out[i, j] * constants[d, i] if j <= i else 0.0
    return df


@kernel
def update_given(rng: np.random.Generator, theta: Floats, constants: Floats, root: Floats) -> None:
    """One sweep in place, given any (d, columns) square root of U."""
    precision = _scatter(root, constants)
    log_volume = invert(precision, np.empty(precision.shape))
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
