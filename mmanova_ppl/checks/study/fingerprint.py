"""A digest of a function and its arguments that is the same in every process.

A pickle will not do: its bytes depend on object identity, set order and filled caches.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Set
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_SETTINGS = (int, float, str, tuple, np.ndarray, pd.DataFrame)


def fingerprint(value: object) -> str:
    """Equal for equal code and data. Functions that the code calls by name are not followed."""
    return _digest(value, ())[:20]


def _digest(value: Any, parents: tuple[int, ...]) -> str:
    digest = hashlib.sha256(type(value).__name__.encode())
    if isinstance(value, _PLAIN):
        digest.update(repr(value).encode())
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif id(value) not in parents:
        parts = [_digest(part, (*parents, id(value))) for part in _parts(value)]
        digest.update("".join(sorted(parts) if isinstance(value, Set) else parts).encode())
    return digest.hexdigest()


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
    elif isinstance(value, FunctionType):
        yield from (value.__qualname__, value.__code__, value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        # A script's settings are often constants of its module.
        used = (value.__globals__.get(name) for name in _names(value.__code__))
        yield from (each for each in used if isinstance(each, _SETTINGS))
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type | ModuleType):
        yield value.__name__
    elif dataclasses.is_dataclass(value):
        yield from (getattr(value, each.name) for each in dataclasses.fields(value))
    else:
        recipe = value.__reduce_ex__(4)
        yield recipe if isinstance(recipe, str) else recipe[:3]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
