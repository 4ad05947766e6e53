"""Use PyMC and PyTensor without waiting for a compiler, and without their chatter."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from math import prod
from typing import Any

import numpy as np
import pytensor

from mmanova_ppl.support.arrays import Floats


def no_compiler() -> AbstractContextManager[Any]:
    """PyMC evaluates shapes and starting points as it goes. Within this it does so in Python."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Keep back PyMC's running commentary. What matters of it is in the result."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def interpreted(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """The graph as it stands, with each node run by its own Python code."""
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


def unravel(point: Floats, shapes: Iterable[tuple[int, ...]]) -> list[Floats]:
    shapes = list(shapes)
    parts = np.split(point, np.cumsum([prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
