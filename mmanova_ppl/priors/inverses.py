"""Compiled determinants of A + h t tᵀ + x xᵀ, for a small A whose diagonal changes."""

import math

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compiling import inlined, uncounted

# With M = A⁻¹, and entry j of t and x left out: M_jj, (Mt)_j, (Mx)_j, tᵀMt, tᵀMx and xᵀMx.
Products = tuple[float, float, float, float, float, float]


@uncounted
def factor(pair: Floats) -> tuple[float, float]:
    """Write two matrices, held in lower triangles, as L D Lᵀ, and return their log determinants.

    L D is left below the diagonal, Lᵀ above it, and 1 / D on it. Two at once take hardly longer
    than one, which mostly waits for its own divisions.
    """
    first, second, first_log, second_log = 1.0, 1.0, 0.0, 0.0
    for i in range(pair.shape[1]):
        for j in range(i + 1):
            a, b = pair[0, i, j], pair[1, i, j]
            for k in range(j):
                a, b = a - pair[0, i, k] * pair[0, k, j], b - pair[1, i, k] * pair[1, k, j]
            if j < i:
                pair[0, j, i], pair[1, j, i] = a * pair[0, j, j], b * pair[1, j, j]
                pair[0, i, j], pair[1, i, j] = a, b
            else:
                pair[0, i, i], pair[1, i, i] = 1 / a, 1 / b
                first, second = (first * a, second * b) if a > 0 and b > 0 else (math.nan, math.nan)
        if not (1e-100 < first < 1e100 and 1e-100 < second < 1e100):
            first_log, second_log = first_log + math.log(first), second_log + math.log(second)
            first, second = 1.0, 1.0
    return first_log + math.log(first), second_log + math.log(second)


@uncounted
def invert(pair: Floats, out: Floats) -> tuple[float, float]:
    """Fill `out` with the whole inverses of a pair, which is left as `factor` leaves it."""
    d, log_determinants = pair.shape[1], factor(pair)
    for i in range(d - 1, -1, -1):
        for j in range(d - 1, i - 1, -1):
            a, b = pair[0, i, i] * (i == j), pair[1, i, i] * (i == j)
            for k in range(i + 1, d):
                a, b = a - pair[0, i, k] * out[0, j, k], b - pair[1, i, k] * out[1, j, k]
            out[0, i, j], out[1, i, j] = out[0, j, i], out[1, j, i] = a, b
    return log_determinants


@inlined
def products(inverse: Floats, t: Floats, x: Floats, j: int) -> Products:
    """Entry j of t and of x must be zero."""
    own_t, own_x, tt, tx, xx = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(t)):
        with_t, with_x = 0.0, 0.0
        for k in range(len(t)):
            with_t, with_x = with_t + inverse[i, k] * t[k], with_x + inverse[i, k] * x[k]
        tt, tx, xx = tt + t[i] * with_t, tx + t[i] * with_x, xx + x[i] * with_x
        own_t, own_x = (with_t, with_x) if i == j else (own_t, own_x)
    return inverse[j, j], own_t, own_x, tt, tx, xx


@inlined
def forms(rest: Products, t: float, x: float) -> tuple[float, float, float]:
    """tᵀMt, tᵀMx and xᵀMx, with these as entry j."""
    own, own_t, own_x, tt, tx, xx = rest
    return (
        tt + t * (2 * own_t + t * own),
        tx + t * own_x + x * (own_t + t * own),
        xx + x * (2 * own_x + x * own),
    )


@inlined
def determinant(rest: Products, t: float, x: float, h: float, change: float) -> float:
    """As a multiple of |A|, with these as entry j, and `change` added to A_jj."""
    (tt, tx, xx), own = forms(rest, t, x), rest[0]
    own_t, own_x, growth = rest[1] + t * own, rest[2] + x * own, 1 + change * own
    weight = change / growth
    tt, tx, xx = tt - weight * own_t**2, tx - weight * own_t * own_x, xx - weight * own_x**2
    return growth * ((1 + h * tt) * (1 + xx) - h * tx * tx)


@inlined
def add_to_diagonal(inverse: Floats, j: int, change: float, spare: Floats) -> None:
    """Update the inverse of A, for `change` added to A_jj."""
    d, weight = len(inverse), change / (1 + change * inverse[j, j])
    for i in range(d):
        spare[i] = inverse[j, i]
    for i in range(d):
        for k in range(d):
            inverse[i, k] -= weight * spare[i] * spare[k]
