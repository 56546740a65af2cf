"""Any correlation function as a piecewise polynomial in the squared distance.

Every octave of q = d² from 2⁻¹²⁸ to 2¹²⁸ has 16 pieces of degree 7, which is accurate to
about 1e-15. The exponent and leading mantissa bits of q are the index of its piece and the
remaining bits are its place in it, so a lookup needs no square root, logarithm or branch.
"""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import (
    INT32,
    INT64,
    INTEGERS,
    LANES,
    VECTOR,
    WIDTH,
    intrinsic,
    load_transposed,
)

_OCTAVES, _BITS = 128, 4
PIECES = 2 * _OCTAVES << _BITS
_FIRST_PIECE = (1023 - _OCTAVES) << _BITS
#: The squared distances that a table covers.
_LEAST, _MOST = 2.0**-_OCTAVES, 0.999 * 2.0**_OCTAVES
QUEUE, _QUEUE = 256, types.CPointer(types.int64)
#: Which 16 bits of a double hold its sign, its exponent and the first _BITS of its mantissa.
_TOP_WORD = 3 if sys.byteorder == "little" else 0
_PLACES = np.cos(np.pi * (np.arange(WIDTH) + 0.5) / WIDTH) / 2


@functools.cache
def sample_distances() -> Floats:
    """Return the distances (pieces, 8) at which `tabulate` needs a function's values."""
    octave, step = np.divmod(np.arange(PIECES), 1 << _BITS)
    mantissa = 1 + (step[:, None] + 0.5 + _PLACES) / (1 << _BITS)
    return np.asarray(np.sqrt(np.ldexp(mantissa, octave[:, None] - _OCTAVES)))


def tabulate(samples: Floats, at_zero: float) -> Floats:
    """Return the coefficients (pieces, 8) that interpolate the samples."""
    samples = np.where(np.abs(samples) < 1e-60, 0.0, samples)  # subnormal products are slow
    level = samples[:, 3:4]
    inverse = np.linalg.inv(np.vander(_PLACES, increasing=True))
    table: Floats = np.einsum("pk,ck->pc", samples - level, inverse)
    table[:, :1] += level
    table[0] = [at_zero] + [0] * (WIDTH - 1)
    return table


class Places:
    """Where squared distances lie in any table, for NumPy to do as `look_up` does."""

    def __init__(self, squared: Floats) -> None:
        self.squared = np.fmin(np.fmax(squared, _LEAST), _MOST)
        bits = self.squared.view(np.int64)
        self._pieces = (bits >> 52 - _BITS) - _FIRST_PIECE
        self._within = (bits & (1 << 52 - _BITS) - 1) * 2.0 ** (_BITS - 52) - 0.5

    def look_up(self, table: Floats) -> Floats:
        """Return the function that the table holds, by Horner's scheme."""
        coefficients = table.take(self._pieces, axis=0)
        values = coefficients[..., -1].copy()
        for power in reversed(range(WIDTH - 1)):
            values *= self._within
            values += coefficients[..., power]
        return values


def _emit_polynomials(builder: Any, table: Any, pieces: list[Any], bits: Any) -> Any:
    """Emit each lane's piece at its own place, by Estrin's scheme."""
    starts = [builder.gep(table, [builder.shl(piece, INT64(3))]) for piece in pieces]
    terms = load_transposed(builder, starts)
    fraction = builder.and_(builder.shl(bits, _integers(_BITS)), _integers((1 << 52) - 1))
    one_to_two = builder.bitcast(builder.or_(fraction, _integers(1023 << 52)), VECTOR)
    power = builder.fsub(one_to_two, ir.Constant(VECTOR, [1.5] * WIDTH))
    while len(terms) > 1:
        terms = [
            builder.fadd(builder.fmul(high, power, flags=["contract"]), low, flags=["contract"])
            for low, high in zip(terms[::2], terms[1::2], strict=True)
        ]
        power = builder.fmul(power, power)
    return terms[0]


def _integers(value: int) -> Any:
    return ir.Constant(INTEGERS, [value] * WIDTH)


def _emit_clamp(builder: Any, squared: Any) -> Any:
    """Emit the bits of the squared distances, held to those that the table covers."""
    for order, end in ((">", _LEAST), ("<", _MOST)):
        limit = ir.Constant(VECTOR, [end] * WIDTH)
        squared = builder.select(builder.fcmp_ordered(order, squared, limit), squared, limit)
    return builder.bitcast(squared, INTEGERS)


def _emit_table(context: Any, builder: Any, kind: Any, tables: Any, which: Any) -> Any:
    """Emit where piece 0 of the whole range of doubles would lie."""
    data = context.make_array(kind)(context, builder, tables).data
    start = builder.sub(builder.mul(which, INT64(PIECES * WIDTH)), INT64(_FIRST_PIECE * WIDTH))
    return builder.gep(data, [start])


@intrinsic
def look_up(_typing: Any, tables: Any, which: Any, squared: Any) -> Any:
    """Return the function that tables[which] holds, at eight squared distances."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = _emit_clamp(builder, values[2])
        every = builder.lshr(bits, _integers(52 - _BITS))
        pieces = [builder.extract_element(every, INT32(lane)) for lane in range(WIDTH)]
        table = _emit_table(context, builder, signature.args[0], *values[:2])
        return _emit_polynomials(builder, table, pieces, bits)

    return LANES(tables, types.int64, LANES), emit


@intrinsic
def new_queue(_typing: Any) -> Any:
    """Return room on the stack for QUEUE squared distances.

    A loop that queues a row of them, and another that looks them up, are twice as fast as one
    that does both: each piece is then found by one scalar load.
    """

    def emit(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        room = cgutils.alloca_once(builder, INTEGERS, size=QUEUE // WIDTH)
        return builder.bitcast(room, INT64.as_pointer())

    return _QUEUE(), emit


@intrinsic
def enqueue(_typing: Any, queue: Any, at: Any, squared: Any) -> Any:
    """Put eight squared distances into the queue, from this place on."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), INTEGERS.as_pointer())
        builder.store(_emit_clamp(builder, values[2]), address, align=8)

    return types.none(_QUEUE, types.int64, LANES), emit


@intrinsic
def queued(_typing: Any, queue: Any, at: Any) -> Any:
    """Return eight squared distances from this place in the queue on. None is zero."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), VECTOR.as_pointer())
        return builder.load(address, align=8)

    return LANES(_QUEUE, types.int64), emit


def _emit_queued(builder: Any, queue: Any, at: Any) -> tuple[list[Any], Any]:
    """Emit the pieces and the bits of eight squared distances in a queue."""
    first = builder.gep(queue, [at])
    bits = builder.load(builder.bitcast(first, INTEGERS.as_pointer()), align=8)
    words = builder.bitcast(first, ir.IntType(16).as_pointer())
    tops = (builder.gep(words, [INT64(4 * lane + _TOP_WORD)]) for lane in range(WIDTH))
    return [builder.zext(builder.load_atomic(top, "unordered", 2), INT64) for top in tops], bits


@intrinsic
def look_up_queued(_typing: Any, tables: Any, which: Any, queue: Any, at: Any) -> Any:
    """`look_up`, for the eight squared distances from this place in the queue on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pieces, bits = _emit_queued(builder, *values[2:])
        table = _emit_table(context, builder, signature.args[0], *values[:2])
        return _emit_polynomials(builder, table, pieces, bits)

    return LANES(tables, types.int64, _QUEUE, types.int64), emit


@intrinsic
def look_up_each(_typing: Any, tables: Any, which: Any, queue: Any, at: Any, more: Any) -> Any:
    """`look_up_queued`, with each lane's table so many on from `which` as a second queue says."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pieces, bits = _emit_queued(builder, *values[2:4])
        for lane in range(WIDTH):
            skipped = builder.load(builder.gep(values[4], [builder.add(values[3], INT64(lane))]))
            pieces[lane] = builder.add(pieces[lane], builder.mul(skipped, INT64(PIECES)))
        table = _emit_table(context, builder, signature.args[0], *values[:2])
        return _emit_polynomials(builder, table, pieces, bits)

    return LANES(tables, types.int64, _QUEUE, types.int64, _QUEUE), emit
