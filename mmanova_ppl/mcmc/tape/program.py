"""A finished tape, and the work space that runs it."""

import ctypes
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Its slots hold a point of `size` numbers, then the constants, then one value a step.

    Attributes:
        kinds: Each step's operation, as `kernel` numbers them.
        starts: Step s has the operands from starts[s] up to starts[s + 1].
        left: The slot of each product's left operand. A function of one operand ignores it.
        right: The slot of its right operand.
        outputs: The slots of the arrays that it computes. With none, it is a log density.
    """

    size: int
    constants: Floats
    kinds: Integers
    starts: Integers
    left: Integers
    right: Integers
    outputs: tuple[Integers, ...]

    @property
    def n_products(self) -> int:
        """The cost of one evaluation."""
        return len(self.right)


class Evaluator:
    """Work space for one thread. It must outlive every use of `table`, which points into it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n_steps = len(program.kinds)
        self.values = np.concatenate([np.zeros(program.size), program.constants, np.zeros(n_steps)])
        self.iterations = np.zeros(1, np.int64)
        header = np.zeros(kernel.HEADER_SIZE, np.uint64)
        header[kernel.N_SLOTS] = len(self.values)
        header[kernel.N_STEPS] = n_steps
        header[kernel.N_PRODUCTS] = program.n_products
        header[kernel.WANTS_GRADIENT] = not program.outputs
        self._arrays = {
            kernel.HEADER: header,
            kernel.KINDS: program.kinds,
            kernel.STARTS: program.starts,
            kernel.LEFT: program.left,
            kernel.RIGHT: program.right,
            kernel.VALUES: self.values,
            kernel.ADJOINTS: np.zeros_like(self.values),
            kernel.ITERATIONS: self.iterations,
        }
        self.table = np.zeros(len(self._arrays), np.uintp)
        for place, array in self._arrays.items():
            self.table[place] = array.ctypes.data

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
