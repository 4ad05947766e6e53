"""Tables of arrays that compiled code holds by one pointer.

numba passes a tuple as all the fields of all its arrays, which is slow to compile. It also counts
references to each, atomically, so chains that share a table would take turns at it on every call.
"""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.numpy_support import as_dtype

from mmanova_ppl.gibbs.compiled.signatures import TYPES, type_of

Fields = TypeVar("Fields")


class _Reference(types.Type):
    """The address of a table's words: integers, arrays' addresses and shapes, tables' addresses."""

    def __init__(self, members: Any) -> None:
        self.members, self.pattern = members, _pattern(members)
        table = members.instance_class
        super().__init__(f"reference to {table.__module__}.{table.__name__}")


def by_reference(table: Any) -> Any:
    """A decorator for a named tuple. Routines read its fields by name, and Python packs it."""
    TYPES[table] = _Reference(type_of(table))
    return table


def _pattern(kind: Any) -> Any:
    """A numba type in plain terms, which are quick to compare."""
    if isinstance(kind, types.BaseTuple):
        return list(map(_pattern, kind.types))
    if isinstance(kind, types.Array):
        return as_dtype(kind.dtype), kind.ndim
    return Packed if isinstance(kind, _Reference) else int


class Packed(Generic[Fields]):
    """A table as compiled code takes it. The two share their arrays."""

    def __init__(self, table: Fields) -> None:
        self.table, self._numba_type_ = table, TYPES[type(table)]
        self._inner: list[Packed] = []
        self._words = np.array(self._words_of(self._numba_type_.pattern, table), np.intp)
        self.address = self._words.ctypes.data

    def _words_of(self, patterns: list[Any], fields: Any) -> list[int]:
        words = []
        for pattern, value in zip(patterns, fields, strict=True):
            if pattern is int:
                words.append(int(value))
            elif pattern is Packed:
                self._inner.append(Packed(value))
                words.append(self._inner[-1].address)
            elif isinstance(pattern, list):
                words += self._words_of(pattern, value)
            elif (value.dtype, value.ndim) == pattern and value.flags.c_contiguous:
                words += value.ctypes.data, *value.shape
            else:
                raise TypeError(f"A table needs a contiguous array of (dtype, ndim) {pattern}.")
        return words

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy's arrays lie elsewhere.
        return Packed, (self.table,)


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, cgutils.intp_t.as_pointer())


@unbox(_Reference)
def _unbox(kind: Any, packed: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(packed, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), cgutils.intp_t.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(zip(kind.members.fields, kind.members.types, strict=True)).get(name)


def _length(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind.types))
    return 1 + getattr(kind, "ndim", 0)


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [_read(context, builder, each, words) for each in kind.types]
        return context.make_tuple(builder, kind, members)
    if isinstance(kind, _Reference):
        return builder.inttoptr(next(words), cgutils.intp_t.as_pointer())
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.intp, kind)
    array, entry = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(words), entry.as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [cgutils.intp_t(context.get_abi_sizeof(entry))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    members, place = kind.members.types, kind.members.fields.index(name)
    first = sum(map(_length, members[:place]))
    places = range(first, first + _length(members[place]))
    words = (builder.load(cgutils.gep(builder, pointer, each)) for each in places)
    return _read(context, builder, members[place], words)
