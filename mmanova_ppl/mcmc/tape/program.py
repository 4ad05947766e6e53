"""A finished tape, and the work space that runs it."""

import ctypes
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Program:
    """Its slots hold a point of `size` numbers, then the constants, then one value a step.

    Attributes:
        steps: Each step's kind, where its products start, and their left and right slots.
        outputs: The slots of the arrays that it computes. With none, it is a log density.
    """

    size: int
    constants: Floats
    steps: tuple[Integers, Integers, Integers, Integers]
    outputs: tuple[Integers, ...]


class Evaluator:
    """Work space for one thread. It must outlive every use of `table`, which points into it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        kinds, _, left, _ = program.steps
        self.values = np.concatenate(
            [np.zeros(program.size), program.constants, np.zeros(len(kinds))]
        )
        self.iterations = np.zeros(1, np.int64)
        counts = np.array([len(self.values), len(kinds), len(left), not program.outputs], np.uint64)
        adjoints = np.zeros_like(self.values)
        self._arrays = (counts, *program.steps, self.values, adjoints, self.iterations)
        self.table = np.array([array.ctypes.data for array in self._arrays], np.uintp)

        self._point, self._gradient, self._result = map(np.zeros, (program.size, program.size, 1))
        doubles = ctypes.POINTER(ctypes.c_double)
        self._arguments = (
            program.size,
            *(each.ctypes.data_as(doubles) for each in (self._point, self._gradient, self._result)),
            self.table.ctypes.data_as(ctypes.POINTER(ctypes.c_void_p)),
        )

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log density and its gradient."""
        self._point[:] = point
        kernel.evaluate.ctypes(*self._arguments)
        return float(self._result[0]), self._gradient.copy()

    def fill(self, points: Floats, outputs: list[Floats]) -> None:
        """Fill each of `outputs` with the program's output at each of `points`."""
        for index, point in enumerate(points):
            self(point)
            for output, slots in zip(outputs, self.program.outputs, strict=True):
                output[index] = self.values[slots]

    def outputs(self, point: Floats) -> list[Floats]:
        self(point)
        return [self.values[slots] for slots in self.program.outputs]
