"""PyTensor's elementwise functions, by the names of their classes. Truth is 0 or 1."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.traced import Traced, lifted, slots_of, traced

# An argument is a traced array or a constant, and at least one of a call's is traced.
Value = Any


def _switch(condition: Value, then: Value, otherwise: Value) -> Value:
    found = [each.tape for each in (condition, then, otherwise) if isinstance(each, Traced)]
    tape = found[0]
    branches = slots_of(tape, then), slots_of(tape, otherwise)
    if not isinstance(condition, Traced):
        return traced(tape, np.where(condition, *branches))
    opposite = _equal(condition, 0.0).slots
    chosen = tape.gate(condition.slots, branches[0]), tape.gate(opposite, branches[1])
    return traced(tape, chosen[0]) + traced(tape, chosen[1])


def _above(a: Value, b: Value) -> Traced:
    return (a - b).apply(kernel.POSITIVE)


def _at_least(a: Value, b: Value) -> Traced:
    """Equal infinities have no difference, so a constant one is compared as the largest number."""
    largest = np.finfo(float).max
    if not isinstance(b, Traced):
        b = np.minimum(np.asarray(b, dtype=float), largest)
    if not isinstance(a, Traced):
        a = np.maximum(np.asarray(a, dtype=float), -largest)
    return (a - b).apply(kernel.NONNEGATIVE)


def _equal(a: Value, b: Value) -> Traced:
    return _at_least(a, b) * _at_least(b, a)


def _power(base: Value, exponent: Value) -> Value:
    if not isinstance(base, Traced):
        return (exponent * np.log(np.asarray(base, dtype=float))).apply(kernel.EXP)
    if isinstance(exponent, Traced) or len(distinct := np.unique(exponent)) != 1:
        return (base.apply(kernel.LOG) * exponent).apply(kernel.EXP)
    power = float(distinct[0])
    base = base.broadcast(np.broadcast_shapes(base.shape, np.shape(exponent)))
    if power < 0:
        return 1 / _power(base, -power)
    if power == 0.5:
        return base.apply(kernel.SQRT)
    if power.is_integer() and power <= 32:
        return reduce(mul, [base] * int(power), lifted(base.tape, np.ones(base.shape)))
    return (base.apply(kernel.LOG) * power).apply(kernel.EXP)


def _sigmoid(x: Traced) -> Traced:
    return (-(-x).apply(kernel.SOFTPLUS)).apply(kernel.EXP)


def _sign(x: Traced) -> Traced:
    return _above(x, 0.0) - _above(0.0, x)


def _maximum(*values: Value) -> Value:
    return _folded(lambda a, b: _switch(_above(a, b), a, b), np.maximum)(*values)


def _minimum(*values: Value) -> Value:
    return _folded(lambda a, b: _switch(_above(b, a), a, b), np.minimum)(*values)


def _folded(rule: Callable[..., Value], constants: Callable[..., Any]) -> Callable[..., Value]:
    def pair(a: Value, b: Value) -> Value:
        return (rule if isinstance(a, Traced) or isinstance(b, Traced) else constants)(a, b)

    return lambda *values: reduce(pair, values)


def _second(template: Value, value: Value) -> Value:
    shape = np.broadcast_shapes(template.shape, value.shape)
    return value.broadcast(shape) if isinstance(value, Traced) else np.broadcast_to(value, shape)


def _kernel(kind: int) -> Callable[[Traced], Traced]:
    return lambda x: x.apply(kind)


RULES: dict[str, Callable[..., Value]] = {
    "Add": lambda *values: reduce(add, values),
    "Mul": lambda *values: reduce(mul, values),
    "Sub": sub,
    "Neg": neg,
    "TrueDiv": truediv,
    "Identity": lambda x: x,
    "Second": _second,
    "Sqr": lambda x: x * x,
    "Pow": _power,
    "Exp": _kernel(kernel.EXP),
    "Log": _kernel(kernel.LOG),
    "Sqrt": _kernel(kernel.SQRT),
    "Reciprocal": _kernel(kernel.RECIPROCAL),
    "Log1p": _kernel(kernel.LOG1P),
    "Softplus": _kernel(kernel.SOFTPLUS),
    "GammaLn": _kernel(kernel.GAMMALN),
    "Sigmoid": _sigmoid,
    "Tanh": lambda x: 2 * _sigmoid(2 * x) - 1,
    "Sign": _sign,
    "Abs": lambda x: x * _sign(x),
    "Switch": _switch,
    "Maximum": _maximum,
    "ScalarMaximum": _maximum,
    "Minimum": _minimum,
    "ScalarMinimum": _minimum,
    "Clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "GT": _above,
    "LT": lambda a, b: _above(b, a),
    "GE": _at_least,
    "LE": lambda a, b: _at_least(b, a),
    "EQ": _equal,
    "NEQ": lambda a, b: 1 - _equal(a, b),
    "IsNan": lambda x: 1 - _at_least(x, 0.0) - _above(0.0, x),
    "IsInf": lambda x: _at_least(x, np.inf) + _at_least(-np.inf, x),
}
# These are bitwise, and so are right only for booleans.
LOGICAL: dict[str, Callable[..., Value]] = {
    "AND": RULES["Mul"],
    "OR": lambda *values: _above(reduce(add, [1.0 * each for each in values]), 0.0),
    "Invert": lambda x: 1 - x,
}
