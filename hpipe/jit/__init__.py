"""Compilation: `entry` for what Python calls, and `compiled` for what compiled code calls."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from hpipe.jit.cache import load
from hpipe.jit.shortcuts import dispatcher_of

Function = TypeVar("Function", bound=Callable[..., Any])

#: NumPy's flags for C order, Fortran order, aligned and writeable.
_LAYOUT_FLAGS = 0x1 | 0x2 | 0x100 | 0x400


def compiled(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, dispatcher_of(function, helper=True))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    ready: dict[tuple[Any, ...], Callable[..., Any]] = {}
    dispatcher = dispatcher_of(function, helper=False)

    def code_for(*arguments: Any) -> Callable[..., Any]:
        if (kinds := _kind(arguments)) not in ready:
            ready[kinds] = load(dispatcher, tuple(map(dispatcher.typeof_pyval, arguments)))
        return ready[kinds]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return code_for(*arguments)(*arguments)

    vars(call)["code_for"] = code_for
    vars(call)["dispatcher"] = dispatcher
    return cast(Function, call)


def _kind(value: Any) -> Any:
    """Return all that decides a value's numba type, which takes numba far longer to work out."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return type(value), type(value) is int and value >= 1 << 63


def unchecked(function: Function, *examples: Any) -> Function:
    """Return an entry's machine code, which must be given arguments of just these types."""
    return cast(Function, vars(function)["code_for"](*examples))


def address_of(function: Callable[..., None], *examples: Any) -> int:
    """Return where compiled code may call an entry, with arguments of just these types."""
    code, overloads = unchecked(function, *examples), vars(function)["dispatcher"].overloads
    (found,) = (one for one in list(overloads.values()) if one.entry_point is code)
    return int(found.library.get_pointer_to_function(found.fndesc.llvm_func_name))
