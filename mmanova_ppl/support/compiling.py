"""The one way in which numba compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba


def cached(compiler: Callable[..., Any], **options: Any) -> Callable[[Any], Any]:
    """A decorator that keeps compiled code on disk, or in the process if it has nowhere to."""

    def compile_(function: Any) -> Any:
        try:
            return compiler(cache=True, error_model="numpy", **options)(function)
        except (RuntimeError, OSError):
            return compiler(error_model="numpy", **options)(function)

    return compile_


_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
kernel = cached(numba.njit, **_OPTIONS)


def inner(**options: Any) -> Callable[[Any], Any]:
    """For a function that only compiled code may call. Python's way in takes long to compile."""
    return cached(numba.njit, **_OPTIONS | {"no_cpython_wrapper": True} | options)


# For a function that makes no array, and so need not count references.
uncounted = inner(_nrt=False)
# The same, for one so short that a call would double its cost.
inlined = inner(_nrt=False, forceinline=True)
