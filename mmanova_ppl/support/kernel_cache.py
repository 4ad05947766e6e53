"""Compiled code on disk, under a name that changes with anything that was compiled into it.

numba looks only at a function's own file, but copies its callees and constants into its code. And
it rewrites its index before the code, so after a failed write the index points to the old code.
"""

import hashlib
import re
import sys
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

_IMPORTS_A_COMPILER = re.compile(rb"^(from|import) .*\b(numba|compiling|compiled)\b", re.MULTILINE)


class KernelCache(FunctionCache):
    """A disk that is full, or a file that is damaged, costs only the time to compile."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        key = fingerprint(function.__module__)
        self._function, self._python = re.split(r"-\w+\.", self._impl.filename_base)
        self._stem = f"{self._function}-{key}.{self._python}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._stem, key)

    @property
    def is_empty(self) -> bool:
        return not Path(self.cache_path, f"{self._stem}.nbi").exists()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            for file in Path(self.cache_path).glob(f"{self._function}-*.{self._python}.*"):
                if not file.name.startswith(self._stem):
                    file.unlink()
        with suppress(Exception):
            super().save_overload(signature, compiled)


@cache
def fingerprint(name: str) -> str:
    """A hash of a module's source and constants, and of all that it imports for compiled code.

    It is taken as the module is imported, since an upgrade may replace the files of a running
    program.
    """
    packages, homes = {name.partition(".")[0], __name__.partition(".")[0]}, set()
    digest = hashlib.sha256(numba.__version__.encode() + _source(name))
    for label, value in sorted(vars(sys.modules[name]).items()):
        if label.startswith("__"):
            continue
        digest.update(_constant(value))
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if home != name and str(home).partition(".")[0] in packages and _is_compiled(value, home):
            homes.add(home)
    for home in sorted(homes):
        digest.update(fingerprint(home).encode())
    return digest.hexdigest()[:16]


@cache
def _source(name: str) -> bytes:
    module: Any = sys.modules[name]
    return module.__loader__.get_data(module.__file__)


def _constant(value: Any) -> bytes:
    """What numba would freeze of a global."""
    if isinstance(value, tuple):
        return b"(%b)" % b",".join(map(_constant, value))
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    return repr(value).encode() if np.isscalar(value) else b""


def _is_compiled(value: Any, home: str) -> bool:
    """Whether a kernel could read or call it. Ordinary functions and classes are Python's alone."""
    is_record = isinstance(value, type) and issubclass(value, tuple | Enum)
    return (
        is_record
        or isinstance(value, ModuleType)
        or bool(_IMPORTS_A_COMPILER.search(_source(home)))
    )
