"""A tape of scalar steps, for the kernel to replay and differentiate.

An array on the tape is an array of slot numbers, so indexing and transposing cost nothing when the
tape runs, and neither do the zeros of a triangular, diagonal or sparse matrix.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mmanova_ppl.mcmc.tape import Unrecordable, kernel
from mmanova_ppl.mcmc.tape.program import Program
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# While recording, constant i has the number -1 - i, and computed values count from zero.
ZERO, ONE = -1, -2
MOST_PRODUCTS = 60_000_000


class Steps(NamedTuple):
    """Steps that do not depend on each other, as one operation on an array records them.

    Attributes:
        slots: Where each puts its value.
        lengths: The number of products of each. `left` and `right` have those products in turn.
    """

    slots: Integers
    kinds: Integers
    lengths: Integers
    left: Integers
    right: Integers

    def among(self, needed: Booleans) -> "Steps":
        """Those whose slots are `needed`. Like ones in a row let the processor guess its loops."""
        chosen = np.flatnonzero(needed[self.slots])
        chosen = chosen[np.lexsort((self.lengths[chosen], self.kinds[chosen]))]
        ends, lengths = np.cumsum(self.lengths)[chosen], self.lengths[chosen]
        products = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        return Steps(
            slots=self.slots[chosen],
            kinds=self.kinds[chosen],
            lengths=lengths,
            left=self.left[products],
            right=self.right[products],
        )


class DenseProduct(NamedTuple):
    """A large constant `matrix`, with the slots that it multiplied and those that it gave."""

    matrix: Floats
    operand: Integers
    result: Integers


class Tape:
    """The steps recorded so far. Each method takes arrays of slots, and gives its result's.

    Attributes:
        dense_products: Kept so that `cross_products` can fold such a matrix into its X.
    """

    def __init__(self) -> None:
        self._constants: list[Floats] = [np.array([0.0, 1.0])]
        self._constant_count = 2
        self._value_count = 0
        self._product_count = 0
        self._free: list[Integers] = []
        self._steps: list[Steps] = []
        self.dense_products: list[DenseProduct] = []

    def constant(self, values: Any) -> Integers:
        values = np.asarray(values, dtype=float)
        slots = np.where(values == 0, ZERO, ONE).astype(np.int32)
        new = (values != 0) & (values != 1)
        self._constants.append(values[new])
        slots[new] = -1 - self._constant_count - np.arange(new.sum())
        self._constant_count += int(new.sum())
        return slots

    def free(self, shape: tuple[int, ...]) -> Integers:
        """New coordinates of the point."""
        self._free.append(self._allocate(prod(shape)))
        return self._free[-1].reshape(shape)

    def sums(self, count: int, sum_of: Integers, left: Integers, right: Integers) -> Integers:
        """`count` sums of products. Product p is in the sum `sum_of[p]`, and those are sorted.

        An empty sum, or one times a slot, needs no step.
        """
        kept = (left != ZERO) & (right != ZERO)
        sum_of, left, right = sum_of[kept], left[kept], right[kept]
        # Constants have negative numbers, so this puts them on the left.
        left, right = np.minimum(left, right), np.maximum(left, right)
        lengths = np.bincount(sum_of, minlength=count)
        slots = np.full(count, ZERO, np.int32)
        copied = (lengths[sum_of] == 1) & (left == ONE)
        slots[sum_of[copied]] = right[copied]
        lengths[sum_of[copied]] = 0
        bilinear = np.bincount(sum_of[left >= 0], minlength=count) > 0
        used = lengths > 0
        kinds = np.where(bilinear[used], kernel.BILINEAR, kernel.LINEAR)
        slots[used] = self._record(kinds, lengths[used], left[~copied], right[~copied])
        return slots

    def inner(self, left: Integers, right: Integers) -> Integers:
        """Sums of products along the last axis."""
        left, right = np.broadcast_arrays(left, right)
        # Most may be zeros, but too many must be refused before they are looked at.
        self._check_room(left.size // 8)
        kept = (left != ZERO) & (right != ZERO)
        shape = kept.shape[:-1]
        self._check_room(int(kept.sum()))
        sum_of = np.repeat(np.arange(prod(shape)), kept.sum(axis=-1).ravel())
        return self.sums(prod(shape), sum_of, left[kept], right[kept]).reshape(shape)

    def apply(self, kind: int, slots: Integers) -> Integers:
        """A function of each entry."""
        operands, where = np.unique(slots, return_inverse=True)
        ones = np.ones(len(operands), int)
        return self._record(kind * ones, ones, operands, operands)[where].reshape(np.shape(slots))

    def combine(self, kind: int, left: Integers, right: Integers) -> Integers:
        """A function of each pair of entries."""
        left, right = np.broadcast_arrays(left, right)
        ones = np.ones(left.size, int)
        return self._record(kind * ones, ones, left.ravel(), right.ravel()).reshape(left.shape)

    def gate(self, conditions: Integers, slots: Integers) -> Integers:
        """Each entry where its condition holds, and zero elsewhere, even in place of NaN."""
        conditions, slots = np.broadcast_arrays(conditions, slots)
        gated = np.where(conditions == ONE, slots, ZERO).astype(np.int32)
        unknown = (conditions != ONE) & (conditions != ZERO) & (slots != ZERO)
        gated[unknown] = self.combine(kernel.GATE, conditions[unknown], slots[unknown])
        return gated

    def density(self, result: Integers) -> Program:
        """The program for a scalar and its gradient."""
        # The kernel takes the last slot as the result, so a last step copies it there.
        one = np.array([1])
        last = self._record(kernel.LINEAR * one, one, ONE * one, np.ravel(result))
        return self._program(last, ())

    def function(self, outputs: Sequence[Integers]) -> Program:
        """The program for some arrays."""
        return self._program(np.concatenate([[ONE], *outputs], axis=None), outputs)

    def _allocate(self, count: int) -> Integers:
        self._value_count += count
        return np.arange(self._value_count - count, self._value_count, dtype=np.int32)

    def _check_room(self, products: int) -> None:
        if self._product_count + products > MOST_PRODUCTS:
            raise Unrecordable(f"it needs over {MOST_PRODUCTS:,} multiplications")

    def _record(
        self, kinds: Integers, lengths: Integers, left: Integers, right: Integers
    ) -> Integers:
        self._check_room(len(left))
        self._product_count += len(left)
        slots = self._allocate(len(lengths))
        self._steps.append(Steps(slots, kinds, lengths, left, right))
        return slots

    def _program(self, wanted: Integers, outputs: Sequence[Integers]) -> Program:
        """Only the steps that `wanted` needs. The point is every free array in turn, in C order."""
        # Negative numbers index these tables from their ends, where the constants' places are.
        needed = np.zeros(self._value_count + self._constant_count, bool)
        needed[wanted] = True
        kept = [Steps(*[np.zeros(0, np.int32)] * len(Steps._fields))]
        for recorded in reversed(self._steps):
            kept.append(some := recorded.among(needed))
            needed[some.left] = needed[some.right] = True
        steps = Steps(*map(np.concatenate, zip(*kept[::-1], strict=True)))

        # Number the slots afresh: the point, each distinct constant, and then the steps.
        numbers = np.flatnonzero(needed[: self._value_count - 1 : -1])
        constants, where = np.unique(np.concatenate(self._constants)[numbers], return_inverse=True)
        free = np.concatenate(self._free)
        place = np.zeros(len(needed), np.uint32)
        place[free] = np.arange(len(free))
        place[-1 - numbers] = len(free) + where
        place[steps.slots] = len(free) + len(constants) + np.arange(len(steps.slots))
        return Program(
            size=len(free),
            constants=constants,
            kinds=steps.kinds.astype(np.uint8),
            starts=np.concatenate([[0], np.cumsum(steps.lengths)]).astype(np.uint64),
            left=place[steps.left],
            right=place[steps.right],
            outputs=tuple(place[each] for each in outputs),
        )
