"""Use libraries whose settings and chatter belong to the whole process, and leave it as it was."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

Result = TypeVar("Result")
_TURN = threading.RLock()
_THREAD = threading.local()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Threads take turns here, so that none mistakes another's settings for the user's."""
    with _TURN:
        had_turn, _THREAD.has_turn = getattr(_THREAD, "has_turn", False), True
        try:
            yield
        finally:
            _THREAD.has_turn = had_turn


def in_background(work: Callable[[], Result]) -> "Future[Result]":
    """Start `work` on another thread, unless that would wait for this one's turn to end."""
    if getattr(_THREAD, "has_turn", False):
        done: Future[Result] = Future()
        done.set_result(work())
        return done
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


class _OnThisThread:
    """Stands in a warning filter for a pattern, and in a logger for a filter."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread

    def filter(self, record: logging.LogRecord) -> bool:
        return record.thread != self.thread


@contextmanager
def silenced(*loggers: str) -> Iterator[None]:
    """Drop this thread's warnings, and what it says to `loggers`. Other threads are still heard.

    `warnings.catch_warnings` will not do: two threads in it leave one's filters in place for good.
    """
    here = _OnThisThread()
    entry: Any = ("ignore", here, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    with ExitStack() as stack:
        for logger in map(logging.getLogger, loggers):
            logger.addFilter(here)
            stack.callback(logger.removeFilter, here)
        try:
            yield
        finally:
            # Another thread may have copied the filters meanwhile.
            here.thread = None
            current: Any = warnings.filters
            for each in (filters, current):
                with suppress(ValueError):
                    each.remove(entry)


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
