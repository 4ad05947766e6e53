"""The one way in which numba compiles a kernel."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def _cached(compiled: Any, function: Any) -> Any:
    """Keep the code on disk. With nowhere to, or an unknown numba, it stays in the process."""
    with suppress(Exception):
        from mmanova_ppl.support.kernel_cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled


def has_empty_cache(compiled: Any) -> bool:
    """Whether there is a place on disk for a kernel's code, with nothing in it yet."""
    return getattr(getattr(compiled, "_cache", None), "is_empty", False)


def _jit(**options: Any) -> Callable[[Any], Any]:
    compile_ = numba.njit(error_model="numpy", **_OPTIONS | options)
    return lambda function: _cached(compile_(function), function)


def callback(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """For a function that C calls. `numba.cfunc` would compile it before it had our cache."""
    from numba.core.ccallback import CFunc

    def compile_(function: Any) -> Any:
        compiled = CFunc(function, (arguments, result), {}, {"error_model": "numpy"})
        _cached(compiled, function).compile()
        return compiled

    return compile_


kernel = _jit()


def inner(**options: Any) -> Callable[[Any], Any]:
    """For a function that only compiled code may call. Python's way in takes long to compile."""
    return _jit(**{"no_cpython_wrapper": True} | options)


# For a function that makes no array, and so need not count references.
uncounted = inner(_nrt=False)
# The same, for one so short that a call would double its cost.
inlined = inner(_nrt=False, forceinline=True)
