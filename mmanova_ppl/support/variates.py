"""Random numbers from NumPy's own C functions. numba's copies of them take a second to compile."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# NumPy exports its distributions from this module, for other compilers to call.
_NUMPY = ctypes.CDLL(np.random._generator.__file__)  # type: ignore[attr-defined]
# NumPy's `bitgen_t`, by numba's names. Its last field is for raw bits, which are not asked for.
BITGEN_FIELDS = (
    "state",
    "fnptr_next_uint64",
    "fnptr_next_uint32",
    "fnptr_next_double",
    "fnptr_next_uint64",
)


def _lowering(name: str) -> Callable[..., Any]:
    """The code for a call of `double name(bitgen_t *, double...)`."""
    symbol = f"{__name__}.{name}"
    binding.add_symbol(symbol, ctypes.cast(getattr(_NUMPY, name), ctypes.c_void_p).value)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        generator = context.make_helper(builder, signature.args[0], values[0])
        kind = context.data_model_manager[signature.args[0]].get_type("bit_generator")
        bits = context.make_helper(builder, kind, generator.bit_generator)
        record = cgutils.pack_array(builder, [getattr(bits, each) for each in BITGEN_FIELDS])
        pointer = builder.bitcast(cgutils.alloca_once_value(builder, record), cgutils.voidptr_t)
        arguments = [pointer, *values[1:]]
        shape = ir.FunctionType(ir.DoubleType(), [each.type for each in arguments])
        function = cgutils.get_or_insert_function(builder.module, shape, symbol)
        return builder.call(function, arguments)

    return call


_UNIFORM, _NORMAL = _lowering("random_standard_uniform"), _lowering("random_standard_normal")
_CHI_SQUARE = _lowering("random_chisquare")


@intrinsic
def uniform(typing_context: Any, rng: Any) -> Any:
    return types.float64(rng), _UNIFORM


@intrinsic
def normal(typing_context: Any, rng: Any) -> Any:
    return types.float64(rng), _NORMAL


@intrinsic
def chi_square(typing_context: Any, rng: Any, df: Any) -> Any:
    return types.float64(rng, types.float64), _CHI_SQUARE
