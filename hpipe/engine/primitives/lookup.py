"""Any correlation function as a piecewise polynomial in the squared distance.

Every octave of q = d² from 2⁻¹²⁸ to 2¹²⁸ has 16 pieces of degree 7, which is accurate to
about 1e-15. The exponent and leading mantissa bits of q are the index of its piece and the
remaining bits are its place in it, so a lookup needs no square root, logarithm or branch.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import (
    INT32,
    INT64,
    INTEGERS,
    LANES,
    VECTOR,
    WIDTH,
    intrinsic,
    transpose,
)

_OCTAVES, _BITS = 128, 4
PIECES = 2 * _OCTAVES << _BITS
_FIRST_PIECE = (1023 - _OCTAVES) << _BITS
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


@intrinsic
def look_up(_typing: Any, tables: Any, which: Any, squared: Any) -> Any:
    """Return the function that tables[which] holds, at eight squared distances."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def integers(value: int) -> Any:
            return ir.Constant(INTEGERS, [value] * WIDTH)

        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        table = builder.gep(data, [builder.mul(values[1], INT64(PIECES * WIDTH))])
        bits = builder.bitcast(values[2], INTEGERS)
        piece = builder.sub(builder.lshr(bits, integers(52 - _BITS)), integers(_FIRST_PIECE))
        for beyond, end in (("<", integers(0)), (">", integers(PIECES - 1))):
            piece = builder.select(builder.icmp_signed(beyond, piece, end), end, piece)
        starts = builder.shl(piece, integers(3))
        rows = []
        for lane in range(WIDTH):
            address = builder.gep(table, [builder.extract_element(starts, INT32(lane))])
            rows.append(builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8))
        fraction = builder.and_(builder.shl(bits, integers(_BITS)), integers((1 << 52) - 1))
        one_to_two = builder.bitcast(builder.or_(fraction, integers(1023 << 52)), VECTOR)
        place = builder.fsub(one_to_two, ir.Constant(VECTOR, [1.5] * WIDTH))
        *lower, result = transpose(builder, rows)
        for coefficient in reversed(lower):
            scaled = builder.fmul(result, place, flags=["contract"])
            result = builder.fadd(scaled, coefficient, flags=["contract"])
        return result

    return LANES(tables, types.int64, LANES), emit
