"""Matrices inside a flat workspace, and blocks of them, at no cost.

NumPy slicing in compiled code counts references and wraps negative indices. These views do
neither, so the caller keeps the workspace alive and the indices in range.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from hpipe.arrays import Ints
from hpipe.engine.primitives.simd import INT64, intrinsic

_MATRIX = types.Array(types.float64, 2, "A")


def room(rows: Ints | int, columns: Ints | int) -> Ints:
    """Return the length of workspace that `matrix` takes for this shape.

    A row takes an odd number of 64-byte cache lines, so that a column does not crowd into one
    cache set.
    """
    return np.asarray(rows * (((columns + 7) & -8) | 8))


def _view(context: Any, builder: Any, data: Any, shape: Any, *steps: Any) -> Any:
    view = context.make_array(_MATRIX)(context, builder)
    strides = [*steps, INT64(8)][:2]
    populate_array(view, data, list(shape), strides, INT64(8), meminfo=None)
    return view._getvalue()


def _matrix(context: Any, builder: Any, kind: Any, workspace: Any, start: Any, *shape: Any) -> Any:
    data = builder.gep(context.make_array(kind)(context, builder, workspace).data, [start])
    padded = builder.or_(builder.and_(builder.add(shape[1], INT64(7)), INT64(-8)), INT64(8))
    return _view(context, builder, data, shape, builder.mul(padded, INT64(8)))


def _row(context: Any, builder: Any, kind: Any, whole: Any, row: Any) -> tuple[Any, Any, Any]:
    """Emit a row's address, its length, and the bytes from one row to the next."""
    array = context.make_array(kind)(context, builder, whole)
    step = cgutils.unpack_tuple(builder, array.strides)[0]
    address = cgutils.pointer_add(builder, array.data, builder.mul(row, step))
    return address, cgutils.unpack_tuple(builder, array.shape)[1], step


@intrinsic
def matrix(_typing: Any, workspace: Any, start: Any, rows: Any, columns: Any) -> Any:
    """Return the matrix of this shape that begins at workspace[start]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _matrix(context, builder, signature.args[0], *values)

    return _MATRIX(workspace, types.int64, types.int64, types.int64), emit


@intrinsic
def placed(_typing: Any, work: Any, node: Any, which: Any) -> Any:
    """Return matrix(memory, *places[node, which]), where `work` is (memory, places)."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        memory, table = cgutils.unpack_tuple(builder, values[0])
        places = context.make_array(work[1])(context, builder, table)
        shape = cgutils.unpack_tuple(builder, places.shape)
        first = builder.mul(builder.add(builder.mul(values[1], shape[1]), values[2]), INT64(3))
        entries = (builder.gep(places.data, [builder.add(first, INT64(k))]) for k in range(3))
        return _matrix(context, builder, work[0], memory, *map(builder.load, entries))

    if work[1] != types.int64[:, :, ::1]:
        return None
    return _MATRIX(work, types.int64, types.int64), emit


@intrinsic
def block(_typing: Any, whole: Any, top: Any, left: Any, rows: Any, columns: Any) -> Any:
    """Return whole[top : top + rows, left : left + columns]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, _, step = _row(context, builder, signature.args[0], *values[:2])
        return _view(context, builder, builder.gep(row, [values[2]]), values[3:], step)

    return _MATRIX(whole, types.int64, types.int64, types.int64, types.int64), emit


@intrinsic
def rows_from(_typing: Any, whole: Any, top: Any, rows: Any) -> Any:
    """Return whole[top : top + rows], whatever its strides."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, columns, _ = _row(context, builder, signature.args[0], *values[:2])
        strides = context.make_array(signature.args[0])(context, builder, values[0]).strides
        return _view(
            context, builder, row, (values[2], columns), *cgutils.unpack_tuple(builder, strides)
        )

    return _MATRIX(whole, types.int64, types.int64), emit


@intrinsic
def upside_down(_typing: Any, whole: Any, last: Any, rows: Any) -> Any:
    """Return whole[last : last - rows : -1]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, columns, step = _row(context, builder, signature.args[0], *values[:2])
        return _view(context, builder, row, (values[2], columns), builder.neg(step))

    return _MATRIX(whole, types.int64, types.int64), emit


@intrinsic
def turned(_typing: Any, whole: Any, last: Any, size: Any) -> Any:
    """Return the square whose entry (i, j) is whole[last - j, last - i], for scalar access."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, _, step = _row(context, builder, signature.args[0], *values[:2])
        corner = builder.gep(row, [values[1]])
        return _view(context, builder, corner, [values[2]] * 2, INT64(-8), builder.neg(step))

    return _MATRIX(whole, types.int64, types.int64), emit


@intrinsic
def transposed(_typing: Any, whole: Any) -> Any:
    """Return wholeᵀ, for scalar access and as the left factor of `add_tiles`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        shape, steps = (cgutils.unpack_tuple(builder, one) for one in (array.shape, array.strides))
        return _view(context, builder, array.data, shape[::-1], *steps[::-1])

    return _MATRIX(whole), emit


@intrinsic
def index_of(_typing: Any, number: Any) -> Any:
    """Return an index as unsigned, so that numba does not test it for counting from the end."""

    def emit(_context: Any, _builder: Any, _signature: Any, values: Any) -> Any:
        return values[0]

    return types.uint64(types.int64), emit
