"""Spread independent pieces of work over the cores, with the same draws for any number."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from mmanova_ppl.support.errors import MmanovaError

Piece = TypeVar("Piece")
Result = TypeVar("Result")
_LIMITING_BLAS = threading.Lock()
_THREAD = threading.local()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. Calls may nest, and may overlap in any order across threads.

    The setting is the whole process's. A second caller would take the limit for the original and
    put it back for good, so only the first sets it, and restores it on its own thread.
    Apple's Accelerate has no such setting, and is left as it is.
    """
    with ExitStack() as stack:
        if _LIMITING_BLAS.acquire(blocking=False):
            stack.callback(_LIMITING_BLAS.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield


def thread_count() -> int:
    """`MMANOVA_THREADS`, or the cores that this process may use."""
    setting = os.environ.get("MMANOVA_THREADS", "").strip()
    if not setting:
        has_affinity = hasattr(os, "sched_getaffinity")
        return min(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, 8)
    if not setting.isdecimal() or int(setting) < 1:
        raise MmanovaError(f"MMANOVA_THREADS is {setting!r}. Set it to a whole number from 1.")
    return int(setting)


def streams(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent generators, one for each piece of work. SFC64 is NumPy's fastest."""
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2)).spawn(count)
    return [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]


def in_parallel(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Work that is itself a piece of such a call stays on its own thread."""
    threads = min(thread_count(), len(pieces))
    if threads < 2 or hasattr(_THREAD, "in_pool"):
        return [work(piece) for piece in pieces]
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_THREAD, "in_pool", True))
    try:
        return list(pool.map(work, pieces))
    finally:
        pool.shutdown(cancel_futures=True)


def in_blocks(
    work: Callable[[np.random.Generator, slice], Result],
    rng: np.random.Generator,
    draws: int,
    length: int,
) -> list[Result]:
    """Call `work` for each block of at most `length` draws, with a generator of its own."""
    edges = np.linspace(0, draws, -(-draws // length) + 1).astype(int)
    blocks = list(map(slice, edges[:-1], edges[1:]))
    pieces = list(zip(streams(rng, len(blocks)), blocks, strict=True))
    return in_parallel(lambda piece: work(*piece), pieces)
