"""An `Algebra` that records scalar steps, for the kernel to replay and differentiate.

A traced array is an array of slot numbers, so indexing and transposing cost nothing when the
tape runs, and neither do the zeros of a triangular, diagonal or sparse matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from mmanova_ppl.mcmc import kernel
from mmanova_ppl.mcmc.program import Program
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError

# While recording, constant i has the number -1 - i, and computed values count from zero.
ZERO, ONE = -1, -2
MOST_PRODUCTS = 30_000_000


@dataclass(frozen=True, eq=False)
class Traced:
    """An array of values that the tape will compute."""

    tape: "Tape"
    slots: Integers

    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class.

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.tape, self.slots[index])

    def reshape(self, shape: tuple[int, ...]) -> "Traced":
        return Traced(self.tape, self.slots.reshape(shape))

    @property
    def ndim(self) -> int:
        return self.slots.ndim

    @property
    def mT(self) -> "Traced":
        return Traced(self.tape, self.slots.mT)

    def sum(self, axis: int | None = None) -> "Traced":
        terms = self.slots.ravel() if axis is None else np.moveaxis(self.slots, axis, -1)
        return self.tape.inner(np.array(ONE), terms)

    def __add__(self, other: Any) -> "Traced":
        return self._mix(1.0, other, 1.0)

    def __sub__(self, other: Any) -> "Traced":
        return self._mix(1.0, other, -1.0)

    def __rsub__(self, other: Any) -> "Traced":
        return self._mix(-1.0, other, 1.0)

    def __mul__(self, other: Any) -> "Traced":
        return self.tape.inner(self.tape.slots(other)[..., None], self.slots[..., None])

    def __matmul__(self, other: Any) -> "Traced":
        return self.tape.matmul(self, other)

    def __rmatmul__(self, other: Any) -> "Traced":
        return self.tape.matmul(other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def _mix(self, weight: float, other: Any, other_weight: float) -> "Traced":
        pairs = np.stack(np.broadcast_arrays(self.slots, self.tape.slots(other)), axis=-1)
        return self.tape.inner(self.tape.slots([weight, other_weight]), pairs)


class Tape:
    """Records the operations of an `Algebra`."""

    def __init__(self) -> None:
        self._constants: list[Floats] = [np.array([0.0, 1.0])]
        self._constant_count = 2
        self._value_count = 0
        self._product_count = 0
        self._free: list[Integers] = []
        self._steps: list[tuple[Integers, Integers, Integers, Integers]] = []

    def slots(self, values: Any) -> Integers:
        """The slots of a traced array, or new ones for constants."""
        if isinstance(values, Traced):
            return np.asarray(values.slots)
        values = np.asarray(values, dtype=float)
        slots = np.where(values == 0, ZERO, ONE).astype(np.int32)
        new = (values != 0) & (values != 1)
        self._constants.append(values[new])
        slots[new] = -1 - self._constant_count - np.arange(new.sum())
        self._constant_count += int(new.sum())
        return slots

    def _allocate(self, count: int) -> Integers:
        self._value_count += count
        return np.arange(self._value_count - count, self._value_count, dtype=np.int32)

    def _record(self, kind: int, lengths: Integers, left: Integers, right: Integers) -> Integers:
        self._product_count += len(left)
        if self._product_count > MOST_PRODUCTS:
            raise MmanovaError(
                "This model is too large for the PyMC engine: its log density needs over "
                f"{MOST_PRODUCTS:,} multiplications. Fit fewer responses or terms at a time."
            )
        self._steps.append((np.full(len(lengths), kind, np.uint8), lengths, left, right))
        return self._allocate(len(lengths))

    def _sums(self, count: int, owner: Integers, left: Integers, right: Integers) -> Integers:
        """Slots for `count` sums, each of the products that it owns. `owner` is sorted."""
        left, right = np.minimum(left, right), np.maximum(left, right)
        lengths = np.bincount(owner, minlength=count)
        slots = np.full(count, ZERO, np.int32)
        copied = (lengths[owner] == 1) & (left == ONE)
        slots[owner[copied]] = right[copied]
        lengths[owner[copied]] = 0
        left, right = left[~copied], right[~copied]
        kind = kernel.LINEAR if (left < 0).all() else kernel.BILINEAR
        slots[lengths > 0] = self._record(kind, lengths[lengths > 0], left, right)
        return slots

    def inner(self, left: Integers, right: Integers) -> Traced:
        """Sums of products of slots along the last axis."""
        left, right = np.broadcast_arrays(left, right)
        kept = (left != ZERO) & (right != ZERO)
        shape = kept.shape[:-1]
        owner = np.repeat(np.arange(prod(shape)), kept.sum(axis=-1).ravel())
        return Traced(self, self._sums(prod(shape), owner, left[kept], right[kept]).reshape(shape))

    def _apply(self, kind: int, values: Traced) -> Traced:
        operands, where = np.unique(values.slots, return_inverse=True)
        slots = self._record(kind, np.ones(len(operands), int), operands, operands)
        return Traced(self, slots[where].reshape(np.shape(values.slots)))

    def free(self, name: str, shape: tuple[int, ...]) -> Traced:
        self._free.append(self._allocate(prod(shape)))
        return Traced(self, self._free[-1].reshape(shape))

    def exp(self, values: Traced) -> Traced:
        return self._apply(kernel.EXP, values)

    def log(self, values: Traced) -> Traced:
        return self._apply(kernel.LOG, values)

    def concatenate(self, parts: Sequence[Any], axis: int = 0) -> Traced:
        return Traced(self, np.concatenate([self.slots(part) for part in parts], axis))

    def matmul(self, left: Any, right: Any) -> Traced:
        return self.inner(self.slots(left)[..., :, None, :], self.slots(right).mT[..., None, :, :])

    def rows_dot(self, rows: Any, matrices: Traced) -> Traced:
        return self.inner(self.slots(rows)[:, None, :], matrices.slots.mT)

    def sparse_dot(self, matrix: sparse.csr_array, values: Traced) -> Traced:
        count = matrix.shape[0]
        owner = np.repeat(np.arange(count), np.diff(matrix.indptr))
        weights = self.slots(matrix.data)
        columns = [
            self._sums(count, owner, weights, column[matrix.indices]) for column in values.slots.T
        ]
        return Traced(self, np.column_stack(columns))

    def cholesky(self, matrices: Traced, size: int) -> Traced:
        factors = Traced(self, np.full_like(matrices.slots, ZERO))
        for j in range(size):
            known = self.inner(factors.slots[:, j:, :j], factors.slots[:, j : j + 1, :j])
            rest = matrices[:, j:, j] - known
            root = self._apply(kernel.SQRT, rest[:, :1])
            below = rest[:, 1:] * self._apply(kernel.RECIPROCAL, root)
            factors.slots[:, j:, j] = np.hstack([root.slots, below.slots])
        return factors

    def invert_lower(self, factors: Traced, size: int) -> Traced:
        inverses = Traced(self, np.full_like(factors.slots, ZERO))
        diagonal = np.arange(size)
        reciprocals = self._apply(kernel.RECIPROCAL, factors[:, diagonal, diagonal])
        inverses.slots[:, diagonal, diagonal] = reciprocals.slots
        for i in range(1, size):
            known = self.rows_dot(factors[:, i, :i], inverses[:, :i, :i])
            inverses.slots[:, i, :i] = (known * (-1.0 * reciprocals[:, i : i + 1])).slots
        return inverses

    def finish(self, log_density: Traced, outputs: Sequence[Traced] = ()) -> Program:
        """The program whose point is every free array in turn, in C order."""
        self._record(kernel.LINEAR, np.array([1]), np.array([ONE]), np.ravel(log_density.slots))
        free = np.concatenate(self._free)
        kinds, lengths, left, right = map(np.concatenate, zip(*self._steps, strict=True))
        # Negative numbers index this table from its end, where the constants' places are.
        order = [free, -1 - np.arange(self._constant_count)]
        order.append(np.setdiff1d(np.arange(self._value_count), free, assume_unique=True))
        place = np.empty(self._value_count + self._constant_count, np.uint32)
        place[np.concatenate(order)] = np.arange(len(place))
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.uint64)
        return Program(
            len(free),
            np.concatenate(self._constants),
            (kinds, starts, place[left], place[right]),
            tuple(place[output.slots] for output in outputs),
        )
