"""The kinds of compiled function, and a cheap way to call one every time step.

All use IEEE arithmetic (division by zero gives infinity) and no reference counting:
counting references to arrays costs more than a whole event. Such code can read, write and slice
the arrays it is given, but cannot allocate or return one.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from brian2_dca.jit.cache import attach_cache, identity_of
from brian2_dca.jit.compilers import HelperCompiler, KernelCompiler

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "forceinline": False}

#: The options of `inline`, for `numba.extending.overload(jit_options=...)`.
INLINE_OPTIONS = {**_OPTIONS, "forceinline": True, "pipeline_class": HelperCompiler}


def kernel(function: Any = None, **options: Any) -> Any:
    """Compile a function for Python or a list of calls. It runs without the GIL, and is cached."""
    if function is None:
        return functools.partial(kernel, **options)
    options = {**_OPTIONS, "nogil": True, **options}
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **options)(function)
    attach_cache(dispatcher, identity_of(function))
    return dispatcher


def _helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    identity_of(function)  # reads its file now, which may have changed by the time it is compiled
    return register_jitable(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper that is compiled into each kernel that calls it."""
    return _helper(function, INLINE_OPTIONS)


def outline(function: Callable[..., Any]) -> Any:
    """Mark a large or rarely taken helper, which the compiler may keep out of the hot loop."""
    return _helper(function, INLINE_OPTIONS | {"forceinline": False})


def splice(function: Callable[..., Any]) -> Any:
    """Mark the body of a kernel, which Numba copies into it so as to optimise it only once."""
    return numba.jit(**_OPTIONS, inline="always")(function)


def bind(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Compile a kernel for these arguments' types and return its bare entry point.

    Calling it skips Numba's type lookup, which costs microseconds for tuples of arrays. Nothing
    is checked: later arguments must have exactly the same types.
    """
    return function.compile(tuple(numba.typeof(argument) for argument in arguments))
