"""Ways out of compiled walks: back to Python, and on to code that was compiled apart."""

from __future__ import annotations

import ctypes
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from hpipe.arrays import Floats, Ints
from hpipe.engine.primitives.simd import INT64, call, intrinsic

#: What compiled code asks for: to set a block, to add to one, or to sum weights ∘ ∂k.
SET, ADD, WEIGH = 0, 1, 2
#: Takes (request, term, matrix, row points, column points), with one point per column.
Answer = Callable[[int, int, Floats, Floats, Floats], None]

_answers: dict[int, Answer] = {}
_failures: dict[int, BaseException] = {}
_tickets = itertools.count(1)


def register(answer: Answer) -> Ints:
    """Return a handle by which compiled code can reach `answer`, as long as the handle lives."""
    ticket = next(_tickets)
    handle, _answers[ticket] = np.array([ticket]), answer
    weakref.finalize(handle, _forget, ticket)
    return handle


def _forget(ticket: int) -> None:
    del _answers[ticket]
    _failures.pop(ticket, None)


def answer_of(handle: Ints) -> Any:
    """Return what was registered. An exception cannot cross compiled code, so raise it now."""
    if (failure := _failures.pop(int(handle[0]), None)) is not None:
        raise failure
    return _answers.get(int(handle[0]))


def _matrix(address: int, rows: int, columns: int, step: int) -> Floats:
    memory: Any = (ctypes.c_char * ((rows - 1) * step + 8 * columns)).from_address(address)
    return np.ndarray((rows, columns), float, memory, strides=(step, 8))


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int64))
def _dispatch(record: Any) -> None:
    ticket, request, term, *layouts = record[:15]
    if not layouts[1] * layouts[2]:
        return
    out, rows, columns = (_matrix(*layouts[i : i + 4]) for i in (0, 4, 8))
    try:
        if ticket not in _failures:
            _answers[ticket](request, term, out, rows, columns)
            return
    except BaseException as error:
        _failures[ticket] = error
    out[:] = np.nan


binding.add_symbol("hpipe_call_back", ctypes.cast(_dispatch, ctypes.c_void_p).value)


@intrinsic
def call_back(
    _typing: Any, ticket: Any, request: Any, term: Any, out: Any, rows: Any, columns: Any
) -> Any:
    """Call the registered answer. If it fails, `out` is NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        fields = list(values[:3])
        for kind, value in zip(signature.args[3:], values[3:], strict=True):
            array = context.make_array(kind)(context, builder, value)
            step = cgutils.unpack_tuple(builder, array.strides)[0]
            fields += [
                builder.ptrtoint(array.data, INT64),
                *cgutils.unpack_tuple(builder, array.shape),
                step,
            ]
        record = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, fields))
        call(builder, "hpipe_call_back", ir.VoidType(), record)

    return types.none(types.int64, types.int64, types.int64, out, rows, columns), emit


@intrinsic
def call_at(_typing: Any, address: Any, arguments: Any) -> Any:
    """Call the entry that `address_of` found, with a tuple of arguments."""
    kinds = [types.unliteral(kind) for kind in arguments]

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        kind = context.call_conv.get_function_type(types.none, kinds)
        callee = builder.inttoptr(values[0], kind.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        context.call_conv.call_function(builder, callee, types.none, kinds, given)

    return types.none(types.int64, arguments), emit
