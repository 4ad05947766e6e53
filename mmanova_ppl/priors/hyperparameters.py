"""Compiled Metropolis steps on the hierarchical prior's hyperparameters θ.

`hyperposterior` has their target and its notation. Python's arguments are in the user's units, and
on the scale of U.
"""

import math

import numpy as np

from mmanova_ppl.priors.families.hierarchical import (
    COMMON,
    SCALE,
    SHARED,
    SHARPNESS,
    SPREAD,
    SPREAD_DEVIATION,
    STRENGTH,
    TOTAL,
    TOTAL_DEVIATION,
)
from mmanova_ppl.priors.hyperposterior import (
    GIVEN,
    common_of,
    hollow,
    loading_of,
    log_posterior,
    shared_of,
    unfold,
)
from mmanova_ppl.priors.inverses import add_to_diagonal, determinant, forms, invert, products
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inlined, kernel, uncounted
from mmanova_ppl.support.variates import normal, uniform

# The posterior has ridges. So each of these moves steps in one coordinate, and the others follow
# what it changes. The figures gave the most effective draws on a dozen real and simulated batches.
RIDGES = np.array(
    [
        # The coordinate, its step, and how μ, s, δ, c and g follow.
        [SCALE, 0.4, 0.0, 0.0, 0.65, 0.0, 0.0],
        [SPREAD, 2.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [STRENGTH, 1.3, 0.3, 0.0, 0.0, -0.1, 0.0],
        [COMMON, 0.75, -0.5, 0.0, -0.1, 0.0, 0.2],
        [STRENGTH, 1.3, -0.15, 0.0, 0.0, 0.3, 0.05],
        [COMMON, 0.45, -0.3, 0.0, 0.1, 0.0, 0.25],
        [STRENGTH, 1.2, 0.05, 0.0, 0.0, 0.05, 0.05],
        [COMMON, 0.27, -0.22, 0.0, 0.2, 0.0, 0.2],
    ]
)
# The moves for one response, after its present state has been scored.
STAY, SCALE_ALONE, FRESH_LOADING, TOTAL_ALONE, SCALE_AT_LOADING, NEAR_LOADING = range(6)


@inlined
def _accepts(rng: np.random.Generator, change: float) -> bool:
    return change < np.inf and (change > 0 or uniform(rng) < math.exp(change))


@uncounted
def _move_responses(
    rng: np.random.Generator,
    theta: Floats,
    constants: Floats,
    data: Floats,
    count: float,
    work: Floats,
) -> None:
    """Move each z_j and w_j, and g with them. Such a move needs no matrix."""
    d, pair, inverses, ts, xs = len(data), work[:2], work[2:4], work[4, 0], work[4, 1]
    df, given = unfold(theta, constants, work[4])[0], count == GIVEN
    spread, root = math.exp(theta[SPREAD]), math.sqrt(common_of(theta))
    for i in range(d):
        for j in range(i + 1):
            pair[0, i, j] = constants[i, j] + (i == j) * ts[i] ** 2
            pair[1, i, j] = pair[0, i, j] + (not given) * data[i, j] / df
    invert(pair, inverses)
    # The most that the data can say of a log variance sets the length of each step.
    precision = 1 / (2 / df + 2 * (not given) / count)
    z_reach = 2.7 / math.sqrt(1 + 4 * spread**2 * precision)
    total_reach = 2.4 / math.sqrt(1 + TOTAL_DEVIATION**2 * precision)
    log_nearest = -math.log1p(root * root * precision) / 2
    total, h = theta[TOTAL], shared_of(theta[TOTAL], d)
    for j in range(d):
        z, w, t, x, before = theta[SHARED + j], theta[SHARED + d + j], ts[j], xs[j], ts[j] ** 2
        ts[j], xs[j], current = 0.0, 0.0, -np.inf
        own = products(inverses[0], ts, xs, j)
        other = products(data if given else inverses[1], ts, xs, j)
        for move in range(NEAR_LOADING + 1):
            new_z, new_w, new_total, new_t, new_h, odds = z, w, total, t, h, 0.0
            if move in (SCALE_ALONE, SCALE_AT_LOADING):
                new_z += z_reach * normal(rng)
                new_t, odds = math.exp(theta[SCALE] + spread * new_z), (z * z - new_z * new_z) / 2
            if move == SCALE_AT_LOADING:
                # x_j is held. Where no w_j could hold it, this is NaN, and is refused.
                stretch = (new_t / t) ** 2
                shrink = 1 / math.sqrt(stretch + (stretch - 1) * (SHARPNESS * w) ** 2)
                new_w *= shrink
                odds += (w * w - new_w * new_w) / 2 + math.log(stretch * shrink**3)
            elif move == TOTAL_ALONE:
                new_total += normal(rng) * (total_reach if j % 2 else 0.8)
                new_h, odds = shared_of(new_total, d), (total * total - new_total * new_total) / 2
            elif move in (FRESH_LOADING, NEAR_LOADING):
                # This proposal leaves the normal prior of w as it is.
                reach = math.exp(log_nearest * uniform(rng) ** 2) if move == NEAR_LOADING else 1.0
                new_w = math.sqrt(1 - reach * reach) * w + reach * normal(rng)
            new_x, change = new_t * root * loading_of(new_w), new_t * new_t - before
            theta[SHARED + d + j] = new_w
            found = math.log(hollow(theta, d))
            found += df / 2 * math.log(determinant(own, new_t, new_x, new_h, change))
            if given:
                tt, _, xx = forms(other, new_t, new_x)
                found -= df / 2 * (change * other[0] + new_h * tt + xx)
            else:
                pooled = determinant(other, new_t, new_x, new_h, change)
                found -= (count + df) / 2 * math.log(pooled)
            if move == STAY or _accepts(rng, found - current + odds):
                z, w, total, t, x, h, current = new_z, new_w, new_total, new_t, new_x, new_h, found
        theta[SHARED + j], theta[SHARED + d + j], ts[j], xs[j] = z, w, t, x
        for which in range(2 - given):
            add_to_diagonal(inverses[which], j, t * t - before, work[0, 0])
    theta[TOTAL] = total


@uncounted
def _regroup(rng: np.random.Generator, theta: Floats, d: int) -> None:
    """Move s with every t_j held. The likelihood does not change."""
    squares, variance, moved = 0.0, math.exp(2 * theta[SPREAD]), 0.0
    for j in range(SHARED, SHARED + d):
        squares += theta[j] ** 2
    for _ in range(3):
        move = normal(rng) * 1.7 / math.sqrt(d)
        growth = math.exp(2 * move)
        change = variance / SPREAD_DEVIATION**2 * (growth - 1) + squares * (1 / growth - 1)
        if _accepts(rng, (1 - d) * move - change / 2):
            squares, variance, moved = squares / growth, variance * growth, moved + move
    theta[SPREAD] += moved
    shrink = math.exp(-moved)
    for j in range(SHARED, SHARED + d):
        theta[j] *= shrink


@inlined
def _recentre(rng: np.random.Generator, trial: Floats, d: int, mean: float) -> float:
    """Propose μ from its prior given every t_j. Returns the log of the reverse move's odds."""
    drawn, spread = normal(rng), math.exp(trial[SPREAD])
    before = -mean * math.sqrt(d) - spread / math.sqrt(d)
    trial[SCALE] += (drawn - before) * spread / math.sqrt(d)
    for j in range(SHARED, SHARED + d):
        trial[j] -= (drawn - before) / math.sqrt(d)
    return (drawn * drawn - before * before) / 2


@inlined
def _effect(theta: Floats, place: int) -> float:
    """A coordinate, on the scale on which the others follow it."""
    if place == STRENGTH:
        return 4 / (1 + math.exp(-theta[STRENGTH]))
    if place == COMMON:
        return math.log1p(common_of(theta) / 2)
    return math.exp(theta[SPREAD]) if place == SPREAD else theta[place]


@inlined
def _follow_ridge(rng: np.random.Generator, trial: Floats, ridge: int, mean: float) -> None:
    """The same step backwards would undo this one, so its odds are even."""
    place = int(RIDGES[ridge, 0])
    before = _effect(trial, place)
    # A step near zero would cost as much and gain nothing.
    trial[place] += RIDGES[ridge, 1] * ((0.9 if uniform(rng) < 0.5 else -0.9) + 0.45 * normal(rng))
    growth = _effect(trial, place) - before
    for other in range(SHARED):
        trial[other] += growth * RIDGES[ridge, 2 + other]
    # As s moves, the mean of log t_j is held.
    trial[SCALE] -= growth * mean * (place == SPREAD)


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
    d, work = len(data), np.empty((5, len(data), len(data)))
    _move_responses(rng, theta, constants, data, count, work)
    _regroup(rng, theta, d)
    trial, current = theta.copy(), -np.inf
    for move in range(-1, len(RIDGES) + 1):
        odds, mean = 0.0, 0.0
        for j in range(SHARED, SHARED + d):
            mean += theta[j] / d
        if move == len(RIDGES):
            odds = _recentre(rng, trial, d, mean)
        elif move >= 0:
            _follow_ridge(rng, trial, move, mean)
        found = log_posterior(trial, constants, data, count, log_volume, work)
        accepted = move < 0 or _accepts(rng, found - current + odds)
        current = found if accepted else current
        for j in range(len(theta)):
            theta[j] = trial[j] = trial[j] if accepted else theta[j]


@kernel
def _scatter(root: Floats, constants: Floats) -> Floats:
    """Twice over, the lower triangle of root rootᵀ in units of the noise."""
    d = len(root)
    out = np.zeros((2, d, d))
    for i in range(d):
        for j in range(i + 1):
            entry = 0.0
            for k in range(root.shape[1]):
                entry += root[i, k] * root[j, k]
            out[0, i, j] = out[1, i, j] = entry / (constants[d, i] * constants[d, j])
    return out


@kernel
def start(rng: np.random.Generator, constants: Floats) -> Floats:
    """A dispersed θ."""
    theta = np.empty(SHARED + 2 * constants.shape[1])
    for i in range(len(theta)):
        theta[i] = 0.7 * normal(rng)
    theta[SCALE] += 1.0
    theta[SPREAD] -= 0.7
    theta[COMMON] /= 2
    return theta


@kernel
def scale_root(theta: Floats, constants: Floats, out: Floats) -> float:
    """Fill `out` with the lower root of Ψ, and return κ."""
    d, work = len(out), np.empty((5, len(out), len(out)))
    log_posterior(theta, constants, out, GIVEN, 0.0, work)
    df = unfold(theta, constants, work[4])[0]
    for j in range(d):
        deviation = math.sqrt(df / work[0, j, j])
        for i in range(d):
            out[i, j] = deviation * constants[d, i] * (work[0, j, i] if j < i else i == j)
    return df


@kernel
def update_given(rng: np.random.Generator, theta: Floats, constants: Floats, root: Floats) -> None:
    """One sweep in place, given any (d, columns) square root of U."""
    precision = np.empty((2, len(root), len(root)))
    log_volume = invert(_scatter(root, constants), precision)[0]
    _sweep(rng, theta, constants, precision[0], GIVEN, log_volume)


@kernel
def update_marginal(
    rng: np.random.Generator, theta: Floats, constants: Floats, root: Floats, count: float
) -> None:
    """One sweep in place, with U integrated out and not restricted.

    The likelihood is |Ψ|^(κ/2) |Ψ + B|^(-(ν + κ)/2) Γ_d((ν + κ)/2) / Γ_d(κ/2), where `root` is any
    (d, columns) square root of B, on `count` = ν degrees of freedom.
    """
    _sweep(rng, theta, constants, _scatter(root, constants)[0], count * 1.0, 0.0)
