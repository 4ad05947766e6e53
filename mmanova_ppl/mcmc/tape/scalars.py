"""PyTensor's elementwise functions, by the names of their classes. Truth is 0 or 1."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.steps import Tape
from mmanova_ppl.mcmc.tape.traced import Traced, slots_of, traced

# An argument is a traced array or an array of floats, and at least one of a call's is traced.
Value = Any


def _tape_of(*values: Value) -> Tape:
    return next(each.tape for each in values if isinstance(each, Traced))


def _of_two(kind: int, of_constants: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    def rule(a: Value, b: Value) -> Value:
        if not isinstance(a, Traced) and not isinstance(b, Traced):
            return 1.0 * of_constants(a, b)
        tape = _tape_of(a, b)
        return traced(tape, tape.combine(kind, slots_of(tape, a), slots_of(tape, b)))

    return rule


_above, _at_least = _of_two(kernel.ABOVE, np.greater), _of_two(kernel.AT_LEAST, np.greater_equal)
_any_power = _of_two(kernel.POWER, np.power)


def _equal(a: Value, b: Value) -> Value:
    return _at_least(a, b) * _at_least(b, a)


def _is_nan(x: Value) -> Value:
    return 1 - _at_least(x, x)


def switch(condition: Value, then: Value, otherwise: Value) -> Value:
    if not any(isinstance(each, Traced) for each in (condition, then, otherwise)):
        return np.where(condition, then, otherwise)
    tape = _tape_of(condition, then, otherwise)
    branches = slots_of(tape, then), slots_of(tape, otherwise)
    if not isinstance(condition, Traced):
        return traced(tape, np.where(condition, *branches))
    opposite = 1 - traced(tape, tape.gate(condition.slots, tape.constant(1.0)))
    chosen = tape.gate(condition.slots, branches[0]), tape.gate(opposite.slots, branches[1])
    return traced(tape, chosen[0]) + traced(tape, chosen[1])


def _power(base: Value, exponent: Value) -> Value:
    """The commonest powers are quicker as products or a root."""
    distinct = np.zeros(0) if isinstance(exponent, Traced) else np.unique(exponent)
    if len(distinct) != 1 or (size := abs(distinct[0])) not in (0.5, 1, 2, 3, 4):
        return _any_power(base, exponent)
    power = base.apply(kernel.SQRT) if size == 0.5 else reduce(mul, [base] * int(size))
    return _second(exponent, power if distinct[0] > 0 else 1 / power)


def _sigmoid(x: Traced) -> Traced:
    return (-(-x).apply(kernel.SOFTPLUS)).apply(kernel.EXP)


def _sign(x: Traced) -> Traced:
    return _above(x, 0.0) - _above(0.0, x)


def _maximum(*values: Value) -> Value:
    return reduce(lambda a, b: switch(_above(b, a) + _is_nan(b), b, a), values)


def _minimum(*values: Value) -> Value:
    return reduce(lambda a, b: switch(_above(a, b) + _is_nan(b), b, a), values)


def _clip(x: Value, low: Value, high: Value) -> Value:
    return switch(_above(low, x), low, switch(_above(x, high), high, x))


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
    "Tanh": _kernel(kernel.TANH),
    "Sign": lambda x: switch(_is_nan(x), np.nan, _sign(x)),
    "Abs": lambda x: x * _sign(x),
    "Switch": switch,
    "Maximum": _maximum,
    "ScalarMaximum": _maximum,
    "Minimum": _minimum,
    "ScalarMinimum": _minimum,
    "Clip": _clip,
    "GT": _above,
    "LT": lambda a, b: _above(b, a),
    "GE": _at_least,
    "LE": lambda a, b: _at_least(b, a),
    "EQ": _equal,
    "NEQ": lambda a, b: 1 - _equal(a, b),
    "IsNan": _is_nan,
    "IsInf": lambda x: _at_least(x, np.inf) + _at_least(-np.inf, x),
}
# These are bitwise, and so are right only for booleans.
LOGICAL: dict[str, Callable[..., Value]] = {
    "AND": RULES["Mul"],
    "OR": lambda *values: _above(reduce(add, values), 0.0),
    "Invert": lambda x: 1 - x,
}
