"""The one way in which numba compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba

from mmanova_ppl.support.private_interfaces import note_no_cache

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
# These only save time, and numba does not promise them.
_PRIVATE_OPTIONS = {"no_cfunc_wrapper", "no_cpython_wrapper", "no_rewrites", "_nrt"}


def _withdrawn_options() -> set[str]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return _PRIVATE_OPTIONS
    return _PRIVATE_OPTIONS - set(dir(CPUTargetOptions))


def _cached(compiled: Any, function: Any) -> Any:
    """Keep the code on disk. With nowhere to, or an unknown numba, it stays in the process."""
    try:
        from mmanova_ppl.support.kernel_cache import KernelCache

        compiled._cache = KernelCache(function)
    except Exception as error:
        # numba's words for a disk with no folder that can be written.
        if not isinstance(error, OSError) and "no locator available" not in str(error):
            note_no_cache(error)
    return compiled


def has_empty_cache(compiled: Any) -> bool:
    """Whether there is a place on disk for a kernel's code, with nothing in it yet."""
    return getattr(getattr(compiled, "_cache", None), "is_empty", False)


def _jit(**options: Any) -> Callable[[Any], Any]:
    withdrawn = _withdrawn_options()
    kept = {name: value for name, value in (_OPTIONS | options).items() if name not in withdrawn}
    compile_ = numba.njit(error_model="numpy", **kept)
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
