"""Arrays whose values the tape will compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.steps import ONE, Tape
from mmanova_ppl.support.arrays import Integers

MOST_PENDING = 64


class Product(NamedTuple):
    """`weights` times the values in `slots`. The weights are known numbers, or slots as well."""

    weights: np.ndarray
    slots: Integers

    @classmethod
    def of(cls, slots: Integers) -> "Product":
        return cls(np.ones(()), slots)

    @property
    def is_linear(self) -> bool:
        """Whether the weights are known numbers."""
        return self.weights.dtype.kind == "f"


@dataclass(eq=False)
class Traced:
    """A sum of products that broadcast to `shape`, recorded only when its `slots` are asked for.

    So a product and the sum that follows it become one step, and a linear predictor can still be
    read term by term when it reaches the likelihood.
    """

    tape: Tape
    shape: tuple[int, ...]
    products: list[Product]
    recorded: Integers | None = None

    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class.

    @property
    def slots(self) -> Integers:
        if self.recorded is None:
            self.recorded = self.tape.inner(*self._operands())
        return self.recorded

    @property
    def pending(self) -> list[Product]:
        """What a sum that includes this array has still to add up."""
        if self.recorded is None and len(self.products) <= MOST_PENDING:
            return self.products
        return [Product.of(self.slots)]

    def broadcast(self, shape: tuple[int, ...]) -> "Traced":
        if shape == self.shape:
            return self
        return Traced(self.tape, shape, self.products, np.broadcast_to(self.slots, shape))

    def sum(self, axes: Sequence[int] | None = None) -> "Traced":
        summed = [*(range(len(self.shape)) if axes is None else axes), len(self.shape)]
        kept = [axis for axis in range(len(self.shape)) if axis not in summed]
        left, right = self._operands()
        shape = [*(self.shape[axis] for axis in kept), prod(left.shape[axis] for axis in summed)]
        operands = (each.transpose(kept + summed).reshape(shape) for each in (left, right))
        return traced(self.tape, self.tape.inner(*operands))

    def scatter(self, places: Integers, shape: tuple[int, ...]) -> "Traced":
        """An array of `shape`, to whose flat `places` these entries are added."""
        left, right = self._operands(places.shape)
        order = np.argsort(places, axis=None, kind="stable")
        sum_of = np.repeat(places.ravel()[order], left.shape[-1])
        left, right = (each.reshape(-1, each.shape[-1])[order].ravel() for each in (left, right))
        return traced(self.tape, self.tape.sums(prod(shape), sum_of, left, right).reshape(shape))

    def apply(self, kind: int) -> "Traced":
        return traced(self.tape, self.tape.apply(kind, self.slots))

    def __getitem__(self, index: Any) -> "Traced":
        return traced(self.tape, self.slots[index])

    def __add__(self, other: Any) -> "Traced":
        other = as_traced(self.tape, other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Traced(self.tape, shape, self.pending + other.pending)

    def __mul__(self, other: Any) -> "Traced":
        if isinstance(other, Traced):
            shape = np.broadcast_shapes(self.shape, other.shape)
            return Traced(self.tape, shape, [Product(self.slots, other.slots)])
        factor = np.asarray(other, dtype=float)
        shape, products = np.broadcast_shapes(self.shape, factor.shape), self.pending
        # Scaling a difference term by term would lose the digits that subtracting first keeps.
        rescales_sum = len(products) > 1 and np.any(np.abs(factor) != 1)
        if rescales_sum or not all(each.is_linear for each in products):
            products = [Product.of(self.slots)]
        return Traced(self.tape, shape, [Product(p.weights * factor, p.slots) for p in products])

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __sub__(self, other: Any) -> "Traced":
        return self + -as_traced(self.tape, other)

    def __rsub__(self, other: Any) -> "Traced":
        return -self + other

    def __truediv__(self, other: Any) -> "Traced":
        if isinstance(other, Traced):
            return self * other.apply(kernel.RECIPROCAL)
        return self * (1 / np.asarray(other, dtype=float))

    def __rtruediv__(self, other: Any) -> "Traced":
        return self.apply(kernel.RECIPROCAL) * other

    __radd__ = __add__
    __rmul__ = __mul__

    def _operands(self, shape: tuple[int, ...] | None = None) -> tuple[Integers, Integers]:
        """The products' left and right slots, along a last axis."""
        full = self.shape if shape is None else shape
        pairs = [
            (self.tape.constant(each.weights) if each.is_linear else each.weights, each.slots)
            for each in (self.products if self.recorded is None else self.pending)
        ]
        left, right = (
            np.stack([np.broadcast_to(each, full) for each in side], axis=-1)
            for side in zip(*pairs, strict=True)
        )
        return left, right


def traced(tape: Tape, slots: Any) -> Traced:
    """The array whose values are in these slots."""
    slots = np.asarray(slots, dtype=np.int32)
    return Traced(tape, slots.shape, [Product.of(slots)], slots)


def as_traced(tape: Tape, values: Any) -> Traced:
    """A traced array as it is, or a constant as one."""
    if isinstance(values, Traced):
        return values
    values = np.asarray(values, dtype=float)
    return Traced(tape, values.shape, [Product(values, np.array(ONE, np.int32))])


def slots_of(tape: Tape, values: Any) -> Integers:
    """Of a traced array, or of a constant."""
    return values.slots if isinstance(values, Traced) else tape.constant(values)
