"""leftᵀ·right for eight rows at a time, with the sums held in registers.

On the small triangles of a tree, BLAS computes much that is thrown away and pays for each call.
This wins where there are 32 vector registers of eight values. Elsewhere BLAS does the work.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import (
    INT32,
    INT64,
    VECTOR,
    WIDTH,
    call,
    emit_reach,
    emit_repeat,
    intrinsic,
)
from hpipe.jit import compiled
from hpipe.jit.target import has_feature

HAS_REGISTERS = has_feature("avx512f")
_ZEROS = ir.Constant(VECTOR, [0.0] * WIDTH)


def _tile(vectors: int) -> Any:
    """Return what updates out[i : i + 8, j : j + 8·vectors], as far as out's edges."""

    @intrinsic
    def tile(
        _typing: Any, out: Any, i: Any, j: Any, keep: Any, scale: Any, left: Any, right: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            target, top, first, keep, scale, _, b = values
            kinds = signature.args
            arrays = [context.make_array(kinds[k])(context, builder, values[k]) for k in (5, 6)]
            a_step, b_step = (cgutils.unpack_tuple(builder, one.strides)[0] for one in arrays)
            depth, width = cgutils.unpack_tuple(builder, arrays[0].shape)
            # Rows beyond the edge repeat the last one, and are masked when they are stored.
            last, rows = (
                builder.sub(width, INT64(1)),
                [builder.add(top, INT64(r)) for r in range(WIDTH)],
            )
            picks = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
            columns = [builder.add(first, INT64(WIDTH * v)) for v in range(vectors)]
            reach = [
                emit_reach(context, builder, kinds[6], b, INT64(0), column) for column in columns
            ]
            sums = [[cgutils.alloca_once_value(builder, _ZEROS) for _ in columns] for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                a_row = cgutils.pointer_add(
                    builder, arrays[0].data, builder.mul(loop.index, a_step)
                )
                start = cgutils.pointer_add(builder, reach[0][0], builder.mul(loop.index, b_step))
                lanes = [
                    builder.load(builder.gep(start, [INT64(v)]), align=8)
                    for v in range(vectors - 1)
                ]
                end = builder.gep(start, [INT64(vectors - 1)])
                lanes.append(
                    call(
                        builder,
                        "llvm.masked.load.v8f64.p0",
                        VECTOR,
                        end,
                        INT32(8),
                        reach[-1][1],
                        _ZEROS,
                    )
                )
                for pick, row in zip(picks, sums, strict=True):
                    factor = emit_repeat(builder, builder.load(builder.gep(a_row, [pick])))
                    for vector, total in zip(lanes, row, strict=True):
                        builder.store(
                            call(
                                builder,
                                "llvm.fma.v8f64",
                                VECTOR,
                                factor,
                                vector,
                                builder.load(total),
                            ),
                            total,
                        )
            array = context.make_array(kinds[0])(context, builder, target)
            height, step = (
                cgutils.unpack_tuple(builder, one)[0] for one in (array.shape, array.strides)
            )
            corner = emit_reach(context, builder, kinds[0], target, top, first)[0]
            mask = emit_reach(context, builder, kinds[0], target, top, columns[-1])[1]
            kept, scales = (
                builder.fcmp_ordered("!=", keep, keep.type(0)),
                emit_repeat(builder, scale),
            )
            for r, (row, totals) in enumerate(zip(rows, sums, strict=True)):
                with builder.if_then(builder.icmp_signed("<", row, height), likely=True):
                    start = cgutils.pointer_add(builder, corner, builder.mul(step, INT64(r)))
                    for v, total in enumerate(totals):
                        at, lanes = (
                            builder.gep(start, [INT64(v)]),
                            mask if v == vectors - 1 else mask.type([1] * WIDTH),
                        )
                        old = call(
                            builder,
                            "llvm.masked.load.v8f64.p0",
                            VECTOR,
                            at,
                            INT32(8),
                            lanes,
                            _ZEROS,
                        )
                        new = call(
                            builder,
                            "llvm.fma.v8f64",
                            VECTOR,
                            scales,
                            builder.load(total),
                            builder.select(kept, old, _ZEROS),
                        )
                        call(
                            builder,
                            "llvm.masked.store.v8f64.p0",
                            ir.VoidType(),
                            new,
                            at,
                            INT32(8),
                            lanes,
                        )

        return types.none(
            out, types.int64, types.int64, types.float64, types.float64, left, right
        ), emit

    return tile


_narrow, _middle, _wide = map(_tile, (1, 2, 3))


@compiled
def add_tiles(
    out: Floats, keep: float, scale: float, left: Floats, right: Floats, upper: bool
) -> None:
    """out = keep·out + scale·leftᵀ·right, for keep 0 or 1. If `upper`, from the diagonal on."""
    rows, columns = out.shape
    for i in range(0, rows, WIDTH):
        j = i if upper else 0
        while j < columns:
            vectors = (columns - j + WIDTH - 1) // WIDTH
            if vectors == 2 or vectors == 4:
                _middle(out, i, j, keep, scale, left, right)
                j += 2 * WIDTH
            elif vectors > 2:
                _wide(out, i, j, keep, scale, left, right)
                j += 3 * WIDTH
            else:
                _narrow(out, i, j, keep, scale, left, right)
                j += WIDTH
