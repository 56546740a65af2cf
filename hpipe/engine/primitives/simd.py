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
from numba.extending import lower_builtin, models, register_model, type_callable

from hpipe.jit.target import has_feature

intrinsic: Any = _intrinsic

WIDTH = 8
#: The values in one register, or in the pair that does the same work on ARM.
NATIVE = WIDTH if has_feature("avx512f") else WIDTH // 2
DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INTEGERS = ir.VectorType(INT64, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _LanesType()
_OPERANDS = ((LANES, LANES), (LANES, types.float64), (types.float64, LANES))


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
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(INT32, len(order)), order)
    )


def transpose(builder: Any, rows: list[Any], steps: tuple[int, ...] = (1, 2, 4)) -> list[Any]:
    """Emit the transpose of eight vectors, by swapping blocks of each of these sizes."""
    for step in steps:
        low = [(lane ^ step) + WIDTH if lane & step else lane for lane in range(WIDTH)]
        high = [lane + WIDTH if lane & step else lane ^ step for lane in range(WIDTH)]
        rows = [
            _shuffle(builder, rows[i & ~step], rows[i | step], high if i & step else low)
            for i in range(WIDTH)
        ]
    return rows


def load_transposed(builder: Any, addresses: list[Any]) -> list[Any]:
    """Emit the transpose of the eight vectors at these addresses. Loads do the largest swap."""
    half = ir.VectorType(DOUBLE, WIDTH // 2).as_pointer()

    def part(row: int, which: int) -> Any:
        return builder.load(
            builder.gep(builder.bitcast(addresses[row], half), [INT64(which)]), align=8
        )

    rows = [
        _shuffle(builder, part(row, which), part(row + 4, which), list(range(WIDTH)))
        for which in (0, 1)
        for row in range(4)
    ]
    return transpose(builder, rows, (1, 2))


def emit_repeat(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * width)


def emit_count(builder: Any, count: Any, width: int) -> tuple[Any, Any]:
    """Emit the mask of the first so many lanes, and whether that is all of them."""
    lane = ir.Constant(ir.VectorType(INT64, width), list(range(width)))
    mask = builder.icmp_signed("<", lane, emit_repeat(builder, count, width))
    return mask, builder.icmp_signed(">=", count, INT64(width))


def emit_load_first(builder: Any, address: Any, count: tuple[Any, Any] | None) -> Any:
    """Emit a load of the lanes that `emit_count` gave, or of all. The others are zero."""
    if count is None:
        return builder.load(address, align=8)
    kind = address.type.pointee
    name, zeros = f"llvm.masked.load.v{kind.count}f64.p0", ir.Constant(kind, [0.0] * kind.count)
    return call(builder, name, kind, address, INT32(8), count[0], zeros)


def emit_store_first(builder: Any, address: Any, count: tuple[Any, Any] | None, value: Any) -> None:
    """Emit a store of those lanes. Without AVX-512 a mask is slow, so it is a last resort."""
    if count is None:
        builder.store(value, address, align=8)
        return
    masked = (
        f"llvm.masked.store.v{value.type.count}f64.p0",
        ir.VoidType(),
        value,
        address,
        INT32(8),
        count[0],
    )
    if NATIVE == WIDTH:
        call(builder, *masked)
        return
    with builder.if_else(count[1], likely=True) as (whole, part):
        with whole:
            builder.store(value, address, align=8)
        with part:
            call(builder, *masked)


def _emit_reach(context: Any, builder: Any, kind: Any, matrix: Any, *place: Any) -> tuple[Any, Any]:
    """Emit the address of matrix[row, column], and the count of lanes inside the matrix."""
    row, column = place
    array = context.make_array(kind)(context, builder, matrix)
    rows, columns = cgutils.unpack_tuple(builder, array.shape)
    step = cgutils.unpack_tuple(builder, array.strides)[0]
    start = cgutils.pointer_add(builder, array.data, builder.mul(row, step))
    address = builder.bitcast(builder.gep(start, [column]), VECTOR.as_pointer())
    inside = builder.icmp_signed("<", row, rows)
    count = builder.select(inside, builder.sub(columns, column), INT64(0))
    return address, emit_count(builder, count, WIDTH)


def emit_load(context: Any, builder: Any, kind: Any, *place: Any) -> Any:
    return emit_load_first(builder, *_emit_reach(context, builder, kind, *place))


def emit_store(context: Any, builder: Any, kind: Any, value: Any, *place: Any) -> None:
    emit_store_first(builder, *_emit_reach(context, builder, kind, *place), value)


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
def store_transposed(
    _typing: Any, out: Any, row: Any, column: Any, keep: Any, scale: Any, source: Any
) -> Any:
    """Set the 8 by 8 block at (row, column) to keep·out + scale·sourceᵀ, as far as its edges."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, i, j, keep, factor, origin = values
        kinds, kept = signature.args, builder.fcmp_ordered("!=", keep, DOUBLE(0))
        rows = [
            emit_load(context, builder, kinds[5], origin, builder.add(j, INT64(k)), i)
            for k in range(WIDTH)
        ]
        for k, vector in enumerate(transpose(builder, rows)):
            place = (target, builder.add(i, INT64(k)), j)
            new = builder.fmul(vector, emit_repeat(builder, factor))
            old = builder.fmul(
                emit_load(context, builder, kinds[0], *place), emit_repeat(builder, keep)
            )
            total = builder.select(kept, builder.fadd(new, old), new)
            emit_store(context, builder, kinds[0], total, *place)

    return types.none(out, types.int64, types.int64, types.float64, types.float64, source), emit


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

    @type_callable(operation)
    def typing(_context: Any) -> Any:
        return lambda left, right: LANES if (left, right) in _OPERANDS else None

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sides = [side if side.type == VECTOR else emit_repeat(builder, side) for side in values]
        return getattr(builder, instruction)(*sides, flags=["contract"])

    for operands in _OPERANDS:
        lower_builtin(operation, *operands)(emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
