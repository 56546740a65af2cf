"""Eight float64 values as one SIMD value, for the loops that LLVM does not vectorise.

The code is portable: LLVM splits the vector on processors with narrower registers.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model

intrinsic: Any = _intrinsic

WIDTH = 8
DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INTEGERS = ir.VectorType(INT64, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to the external function or LLVM intrinsic of this name."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit a pick of lanes from two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, WIDTH), order))


def transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the transpose of eight vectors."""
    for step in (1, 2, 4):
        low = [(lane ^ step) + WIDTH if lane & step else lane for lane in range(WIDTH)]
        high = [lane + WIDTH if lane & step else lane ^ step for lane in range(WIDTH)]
        rows = [
            _shuffle(builder, rows[i & ~step], rows[i | step], high if i & step else low)
            for i in range(WIDTH)
        ]
    return rows


def emit_repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * WIDTH)


def emit_reach(context: Any, builder: Any, kind: Any, matrix: Any, *place: Any) -> tuple[Any, Any]:
    """Emit the address of matrix[row, column], and the mask of lanes inside the matrix."""
    row, column = place
    array = context.make_array(kind)(context, builder, matrix)
    rows, columns = cgutils.unpack_tuple(builder, array.shape)
    step = cgutils.unpack_tuple(builder, array.strides)[0]
    start = cgutils.pointer_add(builder, array.data, builder.mul(row, step))
    address = builder.bitcast(builder.gep(start, [column]), VECTOR.as_pointer())
    inside = builder.icmp_signed("<", row, rows)
    count = builder.select(inside, builder.sub(columns, column), INT64(0))
    lane = ir.Constant(INTEGERS, list(range(WIDTH)))
    return address, builder.icmp_signed("<", lane, emit_repeat(builder, count))


def emit_load(context: Any, builder: Any, kind: Any, *place: Any) -> Any:
    address, mask = emit_reach(context, builder, kind, *place)
    zeros = ir.Constant(VECTOR, [0.0] * WIDTH)
    return call(builder, "llvm.masked.load.v8f64.p0", VECTOR, address, INT32(8), mask, zeros)


def emit_store(context: Any, builder: Any, kind: Any, value: Any, *place: Any) -> None:
    address, mask = emit_reach(context, builder, kind, *place)
    call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, address, INT32(8), mask)


@intrinsic
def load(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return matrix[row, column : column + 8], with zeros beyond the matrix's edges."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_load(context, builder, signature.args[0], *values)

    return LANES(matrix, types.int64, types.int64), emit


@intrinsic
def store(_typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set matrix[row, column : column + 8], as far as the matrix's edges."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit_store(context, builder, signature.args[0], values[3], *values[:3])

    return types.none(matrix, types.int64, types.int64, LANES), emit


@intrinsic
def store_transposed(_typing: Any, out: Any, row: Any, column: Any, scale: Any, source: Any) -> Any:
    """Set the 8 by 8 block of `out` at (row, column) from scale·sourceᵀ, as far as its edges."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, i, j, factor, origin = values
        rows = [
            emit_load(context, builder, signature.args[4], origin, builder.add(j, INT64(k)), i)
            for k in range(WIDTH)
        ]
        for k, vector in enumerate(transpose(builder, rows)):
            scaled = builder.fmul(vector, emit_repeat(builder, factor))
            emit_store(
                context, builder, signature.args[0], scaled, target, builder.add(i, INT64(k)), j
            )

    return types.none(out, types.int64, types.int64, types.float64, source), emit


@intrinsic
def splat(_typing: Any, scalar: Any) -> Any:
    """Return the scalar in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return emit_repeat(builder, values[0])

    return LANES(types.float64), emit


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        partial = values[0]
        for step in (4, 2, 1):
            swapped = _shuffle(builder, partial, partial, [lane ^ step for lane in range(WIDTH)])
            partial = builder.fadd(partial, swapped)
        return builder.extract_element(partial, INT32(0))

    return types.float64(LANES), emit


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an arithmetic operator, which also takes a scalar on either side."""

    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            sides = [side if side.type == VECTOR else emit_repeat(builder, side) for side in values]
            return getattr(builder, instruction)(*sides, flags=["contract"])

        return LANES(left, right), emit

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]
        if LANES in (left, right) and {left, right} <= {LANES, types.float64}:
            return lambda left, right: apply(left, right)
        return None


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
