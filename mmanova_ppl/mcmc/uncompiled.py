"""Use PyMC and PyTensor without waiting for a compiler, and without their chatter."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from math import prod
from typing import Any

import numpy as np
import pytensor

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.isolation import one_at_a_time, silenced


@contextmanager
def quiet_pymc(model: Any = None, **flags: str) -> Iterator[None]:
    """Keep back PyMC's running commentary, and set PyTensor's `flags` for a while.

    Those belong to the whole process, so threads take turns. Numbers are doubles, whatever the
    user's `floatX`, unless `model` was built with singles.
    """
    singles = model is not None and any(each.dtype == "float32" for each in model.value_vars)
    logger = logging.getLogger("pymc")
    with one_at_a_time(), silenced():
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            with pytensor.config.change_flags(floatX="float32" if singles else "float64", **flags):
                yield
        finally:
            logger.setLevel(level)


def no_compiler(model: Any = None) -> AbstractContextManager[None]:
    """PyMC evaluates shapes and starting points as it goes. Within this it does so in Python."""
    return quiet_pymc(model, mode="FAST_COMPILE", cxx="")


def interpreted(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """The graph as it stands, with each node run by its own Python code."""
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function(
        list(inputs), list(outputs), mode=mode, on_unused_input="ignore", allow_input_downcast=True
    )


def unravel(point: Floats, shapes: Iterable[tuple[int, ...]]) -> list[Floats]:
    shapes = list(shapes)
    parts = np.split(point, np.cumsum([prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
