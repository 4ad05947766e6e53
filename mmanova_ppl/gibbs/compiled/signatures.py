"""Annotations that say to numba exactly what a routine takes."""

from typing import Annotated, Any, TypeAlias, get_args, get_origin

import numba
import numpy as np
from numba import types

from mmanova_ppl.support.arrays import Booleans, Floats, Integers

Vector: TypeAlias = Annotated[Floats, types.float64[::1]]
Stack: TypeAlias = Annotated[Floats, types.float64[:, :, ::1]]
Stacks: TypeAlias = Annotated[Floats, types.float64[:, :, :, ::1]]
Indices: TypeAlias = Annotated[Integers, types.intp[::1]]
# Unsigned indices spare numba a test for negative ones.
Unsigned: TypeAlias = Annotated[int | np.uintp, types.uintp]
Starts: TypeAlias = Annotated[Integers, types.uint64[::1]]
Columns: TypeAlias = Annotated[Integers, types.uint32[::1]]
# Plain `Floats` is a matrix.
TYPES: dict[Any, Any] = {
    Floats: types.float64[:, ::1],
    Booleans: types.boolean[::1],
    float: types.float64,
    int: types.intp,
    bool: types.boolean,
    None: types.none,
    np.random.Generator: numba.typeof(np.random.default_rng(0)),
}


def type_of(annotation: Any) -> Any:
    if annotation in TYPES:
        return TYPES[annotation]
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    members = [type_of(each) for each in annotation.__annotations__.values()]
    return types.BaseTuple.from_types(members, annotation)
