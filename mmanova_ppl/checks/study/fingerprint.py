"""A digest of a function's text and its arguments that is the same in every process.

A pickle will not do: its bytes depend on object identity, set order and filled caches.
"""

import dataclasses
import hashlib
import inspect
import os
import re
import time
from collections.abc import Iterator, Mapping, Set
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_SETTINGS = (int, float, str, tuple, np.ndarray, pd.DataFrame)
_STARTED = time.time()


class Fingerprint:
    """Functions that the code calls by name are not followed.

    Attributes:
        digest: Equal for equal text and data.
        unread: The functions whose text is not known for sure.
    """

    def __init__(self, value: object) -> None:
        self.unread: list[str] = []
        self.digest = self._digest(value, ())[:20]

    def _digest(self, value: Any, parents: tuple[int, ...]) -> str:
        digest = hashlib.sha256(type(value).__name__.encode())
        if isinstance(value, _PLAIN):
            digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif id(value) not in parents:
            inner = self._function(value) if isinstance(value, FunctionType) else _parts(value)
            parts = [self._digest(part, (*parents, id(value))) for part in inner]
            digest.update("".join(sorted(parts) if isinstance(value, Set) else parts).encode())
        return digest.hexdigest()

    def _function(self, function: FunctionType) -> Iterator[object]:
        text, is_certain = _text_of(function)
        if not is_certain:
            self.unread.append(function.__qualname__)
        yield from (function.__qualname__, text, is_certain)
        yield from (function.__defaults__, function.__kwdefaults__)
        yield from (cell.cell_contents for cell in function.__closure__ or ())
        # A script's settings are often constants of its module.
        names = re.findall(r"\w+", text) or inspect.getclosurevars(function).globals
        used = (function.__globals__.get(name) for name in sorted(set(names)))
        yield from (each for each in used if isinstance(each, _SETTINGS))


def _text_of(function: FunctionType) -> tuple[str, bool]:
    """The source, and whether it is surely what runs: a file may be edited after its import."""
    try:
        text = inspect.getsource(function.__code__)
    except (OSError, SyntaxError):
        return "", False
    file = function.__code__.co_filename
    was_edited = os.path.exists(file) and os.path.getmtime(file) > _STARTED
    return text, not was_edited and (function.__name__ != "<lambda>" or text.count("lambda") == 1)


def _parts(value: Any) -> Iterator[object]:
    if isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple | Set):
        yield from value
    elif isinstance(value, np.ndarray):
        yield value.tolist()
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        yield pd.util.hash_pandas_object(value).to_numpy()
        yield list(getattr(value, "columns", ()))
    elif isinstance(value, partial):
        yield from (value.func, value.args, sorted(value.keywords.items()))
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, type | ModuleType):
        yield value.__name__
    elif dataclasses.is_dataclass(value):
        yield from (getattr(value, each.name) for each in dataclasses.fields(value))
    else:
        recipe = value.__reduce_ex__(4)
        yield recipe if isinstance(recipe, str) else recipe[:3]
