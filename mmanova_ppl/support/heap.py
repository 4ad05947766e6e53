"""Room for temporary arrays, in a process that would give each back to the system at once."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

ROOM = 32 << 20
# Below the size from which glibc maps a block apart from the heap.
PIECE = 100_000


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Leave a gap in this thread's heap, which temporaries then use again and again.

    Dask has glibc trim a worker's heap, so that every new array faults in its pages afresh. Only
    the heap's end is trimmed, so holding the last piece keeps the gap. No setting is changed, and
    the gap costs only the pages that are used.
    """
    pieces = [np.empty(PIECE, np.uint8) for _ in range(ROOM // PIECE)]
    del pieces[:-1]
    yield
