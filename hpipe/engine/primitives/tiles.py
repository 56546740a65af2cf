"""leftᵀ·right a tile at a time, with the sums held in registers.

On the small triangles of a tree, BLAS computes much that is thrown away and pays for each call.
A tile is as large as the registers allow: 8 rows of 24 with AVX-512, and else 4 rows of 12.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import (
    DOUBLE,
    INT64,
    NATIVE,
    emit_count,
    emit_load_first,
    emit_repeat,
    emit_store_first,
    intrinsic,
)
from hpipe.engine.primitives.views import rows_from
from hpipe.jit import compiled

_VECTOR = ir.VectorType(DOUBLE, NATIVE)
_ZEROS = ir.Constant(_VECTOR, [0.0] * NATIVE)
#: So many rows of a tile's columns of `right` stay in the first cache.
_LAYER = 128


class _Matrix:
    """Emits the addresses of a matrix's entries."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.data = builder, array.data
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.steps = cgutils.unpack_tuple(builder, array.strides)

    def at(self, row: Any, column: Any) -> Any:
        offsets = (self.builder.mul(row, self.steps[0]), self.builder.mul(column, self.steps[1]))
        return cgutils.pointer_add(self.builder, self.data, self.builder.add(*offsets))

    def vectors(self, row: Any, column: Any, count: int) -> list[Any]:
        first = self.builder.bitcast(self.at(row, column), _VECTOR.as_pointer())
        return [self.builder.gep(first, [INT64(v)]) for v in range(count)]


def _add_product(builder: Any, total: Any, one: Any, other: Any) -> Any:
    return builder.fadd(total, builder.fmul(one, other, flags=["contract"]), flags=["contract"])


def _tile(width: int) -> Any:
    """Return what updates NATIVE rows and so many vectors from out[i, j] on, within its edges."""

    @intrinsic
    def tile(
        _typing: Any, out: Any, i: Any, j: Any, keep: Any, scale: Any, left: Any, right: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            top, first, keep, scale = values[1:5]
            out, a, b = (_Matrix(context, builder, signature.args[k], values[k]) for k in (0, 5, 6))
            rows = [builder.add(top, INT64(r)) for r in range(NATIVE)]
            inside = [builder.icmp_signed("<", row, out.shape[0]) for row in rows]
            edge = builder.sub(out.shape[1], builder.add(first, INT64(NATIVE * (width - 1))))
            counts = [None] * (width - 1) + [emit_count(builder, edge, NATIVE)]

            sums = [[cgutils.alloca_once_value(builder, _ZEROS) for _ in counts] for _ in rows]
            with cgutils.for_range(builder, a.shape[0]) as loop:
                places = zip(b.vectors(loop.index, first, width), counts, strict=True)
                vectors = [emit_load_first(builder, *place) for place in places]
                for row, real, totals in zip(rows, inside, sums, strict=True):
                    entry = builder.load(a.at(loop.index, builder.select(real, row, top)))
                    factor = emit_repeat(builder, entry, NATIVE)
                    for vector, total in zip(vectors, totals, strict=True):
                        builder.store(
                            _add_product(builder, builder.load(total), factor, vector), total
                        )

            kept = builder.fcmp_ordered("!=", keep, DOUBLE(0))
            scales = emit_repeat(builder, scale, NATIVE)
            for row, real, totals in zip(rows, inside, sums, strict=True):
                with builder.if_then(real, likely=True):
                    addresses = out.vectors(row, first, width)
                    for address, count, total in zip(addresses, counts, totals, strict=True):
                        old = builder.select(kept, emit_load_first(builder, address, count), _ZEROS)
                        new = _add_product(builder, old, scales, builder.load(total))
                        emit_store_first(builder, address, count, new)

        return types.none(
            out, types.int64, types.int64, types.float64, types.float64, left, right
        ), emit

    return tile


_narrow, _middle, _wide = map(_tile, (1, 2, 3))

#: Which entries `add_tiles` must get right, and whether `left` is zero above its diagonal.
FULL, UPPER_PART, LOWER_LEFT = range(3)


@compiled
def add_tiles(
    out: Floats, keep: float, scale: float, left: Floats, right: Floats, form: int
) -> None:
    """out = keep·out + scale·leftᵀ·right, for keep 0 or 1. `left` may have any strides.

    Unless the form is FULL, what lies below the diagonal is left as scratch.
    """
    (rows, columns), depth = out.shape, len(left)
    for top in range(0, max(depth, 1), _LAYER):
        end, j = min(top + _LAYER, depth), 0
        while j < columns:
            vectors = (columns - j + NATIVE - 1) // NATIVE
            vectors = 2 if vectors == 4 else min(vectors, 3)
            for i in range(0, rows if form == FULL else min(rows, j + vectors * NATIVE), NATIVE):
                first = min(max(top, i), end) if form == LOWER_LEFT else top
                skipped = 0 if form == FULL else max(i - j, 0)
                a, b = rows_from(left, first, end - first), rows_from(right, first, end - first)
                kept, width = 1.0 if top else keep, vectors - skipped // NATIVE
                if width == 3:
                    _wide(out, i, j, kept, scale, a, b)
                elif width == 2:
                    _middle(out, i, j + skipped, kept, scale, a, b)
                else:
                    _narrow(out, i, j + skipped, kept, scale, a, b)
            j += vectors * NATIVE
