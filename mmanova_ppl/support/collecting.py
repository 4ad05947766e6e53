"""Keep the garbage collector out of the way."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    """Imports and compiling make millions of lasting objects, which each collection walks anew."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This counts them as old, which they would otherwise become in two more walks.
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
