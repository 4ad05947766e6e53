"""Run a tape forwards for values and backwards for the gradient.

No model is compiled into it, so numba compiles it once for each installation. Both functions have
the C signatures that nutpie calls, so chains run side by side without Python's lock.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import carray, types

from mmanova_ppl.support.compiling import callback

# A step of the first two kinds sums products of slots. LINEAR's left operands are constants.
LINEAR, BILINEAR = range(2)
# Functions of the right operand.
EXP, LOG, SQRT, RECIPROCAL, LOG1P, SOFTPLUS, GAMMALN, TANH = range(2, 10)
# Functions of both. A gate is the right operand wherever the left is not zero.
POWER, ABOVE, AT_LEAST, GATE = range(10, 14)
# nutpie passes one pointer, `table`. These are the places in it of the arrays' addresses.
HEADER, KINDS, STARTS, LEFT, RIGHT, VALUES, ADJOINTS, ITERATIONS = range(8)
HEADER_SIZE = 4
N_SLOTS, N_STEPS, N_PRODUCTS, WANTS_GRADIENT = range(HEADER_SIZE)

_DOUBLES, _TABLE = types.CPointer(types.double), types.CPointer(types.voidptr)


@numba.njit(inline="always")
def _digamma(x: float) -> float:
    """By reflection, recurrence and the asymptotic series. SciPy's cannot be cached."""
    total = 0.0
    if x < 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 12:
        total, x = total - 1 / x, x + 1
    s = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))


@callback(types.int64, types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE)
def evaluate(size: int, point: Any, gradient: Any, result: Any, table: Any) -> int:
    """Steps fill the last slots in turn, and the very last is the result.

    Returns one, which nutpie takes as a divergence, if anything is not finite.
    """
    header = carray(table[HEADER], HEADER_SIZE, np.uint64)
    slots, steps, products = header[N_SLOTS], header[N_STEPS], header[N_PRODUCTS]
    # Unsigned indices spare numba a test for negative ones.
    one, first = np.uint64(1), slots - steps
    kinds = carray(table[KINDS], steps, np.uint8)
    starts = carray(table[STARTS], steps + one, np.uint64)
    left = carray(table[LEFT], products, np.uint32)
    right = carray(table[RIGHT], products, np.uint32)
    values = carray(table[VALUES], slots, np.float64)
    adjoints = carray(table[ADJOINTS], slots, np.float64)

    # The forward pass.
    for slot in range(size):
        values[slot], adjoints[slot] = point[slot], 0.0
    for step in range(steps):
        kind, start, value = kinds[step], starts[step], 0.0
        if kind <= BILINEAR:
            for product in range(start, starts[step + one]):
                value += values[left[product]] * values[right[product]]
        else:
            x = values[right[start]]
            if kind == EXP:
                value = math.exp(x)
            elif kind == LOG:
                value = math.log(x)
            elif kind == SQRT:
                value = math.sqrt(x)
            elif kind == RECIPROCAL:
                value = 1.0 / x
            elif kind == LOG1P:
                value = math.log1p(x)
            elif kind == SOFTPLUS:
                value = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
            elif kind == GAMMALN:
                value = math.lgamma(x)
            elif kind == TANH:
                value = math.tanh(x)
            elif kind == POWER:
                value = values[left[start]] ** x
            elif kind == ABOVE:
                value = 1.0 if values[left[start]] > x else 0.0
            elif kind == AT_LEAST:
                value = 1.0 if values[left[start]] >= x else 0.0
            elif values[left[start]] != 0:
                value = x
        values[first + step], adjoints[first + step] = value, 0.0
    if not header[WANTS_GRADIENT]:
        return 0

    # The reverse pass: each step adds its adjoint times ∂ step / ∂ operand to that operand's.
    adjoints[slots - one] = 1.0
    for done in range(steps):
        step = steps - one - done
        kind, start = kinds[step], starts[step]
        value, adjoint = values[first + step], adjoints[first + step]
        if adjoint == 0:  # The branch that a switch does not take may hold NaN.
            continue
        if kind == LINEAR:
            for product in range(start, starts[step + one]):
                adjoints[right[product]] += adjoint * values[left[product]]
        elif kind == BILINEAR:
            for product in range(start, starts[step + one]):
                adjoints[right[product]] += adjoint * values[left[product]]
                adjoints[left[product]] += adjoint * values[right[product]]
        else:
            x, slope = values[right[start]], 0.0
            if kind == EXP:
                slope = value
            elif kind == LOG:
                slope = 1.0 / x
            elif kind == SQRT:
                slope = 0.5 / value
            elif kind == RECIPROCAL:
                slope = -value * value
            elif kind == LOG1P:
                slope = 1.0 / (1.0 + x)
            elif kind == SOFTPLUS:
                slope = -math.expm1(-value)
            elif kind == GAMMALN:
                slope = _digamma(x)
            elif kind == TANH:
                slope = 1.0 - value * value
            elif kind == POWER:
                base = values[left[start]]
                if x != 0:
                    adjoints[left[start]] += adjoint * x * base ** (x - 1)
                if base != 0:
                    slope = value * math.log(base)
            elif kind == GATE and values[left[start]] != 0:
                slope = 1.0
            if slope != 0:
                adjoints[right[start]] += adjoint * slope

    total = result[0] = values[slots - one]
    for slot in range(size):
        gradient[slot] = adjoints[slot]
        total += adjoints[slot]
    return 0 if math.isfinite(total) else 1


@callback(types.int64, types.uint64, types.uint64, _DOUBLES, _DOUBLES, _TABLE)
def keep(size: int, _kept_size: int, point: Any, kept: Any, table: Any) -> int:
    """Store a draw as it is, and count it for the progress bar."""
    for slot in range(size):
        kept[slot] = point[slot]
    carray(table[ITERATIONS], 1, np.int64)[0] += 1
    return 0
