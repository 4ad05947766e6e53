"""Evaluate a stack of proposals of which a few may be beyond floating point."""

from collections.abc import Callable

import numpy as np


def each_that_works(fill: Callable[[slice], None], chosen: slice) -> None:
    """Call `fill` on all of `chosen`, but for the entries on which a factorisation fails."""
    try:
        with np.errstate(all="ignore"):
            fill(chosen)
    except np.linalg.LinAlgError:
        if (middle := (chosen.start + chosen.stop) // 2) > chosen.start:
            each_that_works(fill, slice(chosen.start, middle))
            each_that_works(fill, slice(middle, chosen.stop))
