"""Compiled routines that call each other through pointers.

numba copies every callee into its caller and optimises it again, so the time to compile grows with
the depth of the calls, and every choice of features would compile the whole sweep anew. A `routine`
is compiled once, alone, for the types of its annotations, and only when a model needs it.
"""

import ctypes
import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, type_callable

from mmanova_ppl.gibbs.compiled.signatures import type_of
from mmanova_ppl.support.compiling import has_empty_cache, inner
from mmanova_ppl.support.private_interfaces import compiler_failures_explained

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass
class _Routine:
    dispatcher: Any
    signature: Any
    optional: bool
    address: ctypes.c_void_p = field(default_factory=ctypes.c_void_p)


_ROUTINES: dict[Any, _Routine] = {}
_LOADING = threading.RLock()


def _register(dispatcher: Any, optional: bool, **exact: Any) -> Any:
    function, written = dispatcher.py_func, inspect.signature(dispatcher.py_func)
    arguments = [
        type_of(exact.get(name, each.annotation)) for name, each in written.parameters.items()
    ]
    signature = type_of(written.return_annotation)(*arguments)
    _ROUTINES[function] = own = _Routine(dispatcher, signature, optional)
    # Cached code finds the address under this name, wherever it lies in the next process.
    symbol = f"{function.__module__}.{function.__name__}.address"
    binding.add_symbol(symbol, ctypes.addressof(own.address))

    def typer(*given: Any) -> Any:
        return signature

    def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape, module = (signature.return_type, signature.args), builder.module
        pointer = context.call_conv.get_function_type(*shape).as_pointer()
        cell = module.globals.get(symbol) or ir.GlobalVariable(module, pointer, symbol)
        status, result = context.call_conv.call_function(
            builder, builder.load(cell), *shape, values
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    typer.pysig = written  # type: ignore[attr-defined]
    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def routine(
    *, optional: bool = False, entry: bool = False, allocates: bool = True
) -> Callable[[Function], Function]:
    """A decorator for a function that compiled code calls by name.

    Args:
        optional: It is not loaded with its callers. `load` it before any run that reaches it.
        entry: Python calls it, through what `load` returns.
        allocates: If it neither makes an array nor gets one back, it need not count references.
    """
    compile_ = inner(no_cpython_wrapper=not entry, no_rewrites=True, _nrt=allocates)
    return lambda function: _register(compile_(function), optional)


def linked(kernel: Function, **exact: Any) -> Function:
    """An ordinary kernel as a routine. `exact` annotates any array that is not a matrix."""
    return _register(kernel, optional=False, **exact)


def needed_by(function: Any) -> list[Any]:
    """A routine and all that it always needs, callees first."""
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    # An inlined function brings its own callees.
    for each in [each.py_func for each in named if hasattr(each, "py_func")]:
        named += [each.__globals__.get(name) for name in each.__code__.co_names]
    callees = [each for each in named if inspect.isfunction(each) and each in _ROUTINES]
    below = [need for each in callees if not _ROUTINES[each].optional for need in needed_by(each)]
    return list(dict.fromkeys([*below, function]))


def awaits_compiling(function: Any) -> bool:
    """Whether numba has a cache for a routine, with nothing in it yet."""
    own = _ROUTINES[function]
    return not own.address and has_empty_cache(own.dispatcher)


def compile_alone(function: Any) -> int:
    """The address of a routine's code, from the compiler or from numba's cache."""
    own = _ROUTINES[function]
    own.dispatcher.compile(own.signature.args)
    result = own.dispatcher.overloads[own.signature.args]
    assert result.signature.return_type == own.signature.return_type, function
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@compiler_failures_explained()
def load(function: Function) -> Function:
    """Make a routine and its callees ready to be called."""
    with _LOADING:
        for each in [] if _ROUTINES[function].address else needed_by(function):
            if not _ROUTINES[each].address:
                _ROUTINES[each].address.value = compile_alone(each)
    return _ROUTINES[function].dispatcher
