"""What a chain of look-ups needs beyond arithmetic: room on the stack, and two more functions."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from hpipe.engine.primitives.lookup import QUEUE
from hpipe.engine.primitives.simd import DOUBLE, INT64, LANES, VECTOR, WIDTH, call, intrinsic

_MATRIX = types.Array(types.float64, 2, "A")


@intrinsic(prefer_literal=True)
def new_strip(_typing: Any, rows: Any) -> Any:
    """Return a matrix on the stack, with a constant number of rows and QUEUE columns."""
    step = QUEUE + WIDTH  # an odd number of cache lines

    def emit(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        room = cgutils.alloca_once(builder, VECTOR, size=rows.literal_value * step // WIDTH)
        strip = context.make_array(_MATRIX)(context, builder)
        shape, strides = [INT64(rows.literal_value), INT64(QUEUE)], [INT64(8 * step), INT64(8)]
        data = builder.bitcast(room, DOUBLE.as_pointer())
        populate_array(strip, data, shape, strides, INT64(8), meminfo=None)
        return strip._getvalue()

    return _MATRIX(rows), emit


def _in_each_lane(name: str) -> Any:
    @intrinsic
    def apply(_typing: Any, value: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return call(builder, f"llvm.{name}.v{WIDTH}f64", VECTOR, values[0])

        return LANES(LANES), emit

    return apply


square_root, rounded = _in_each_lane("sqrt"), _in_each_lane("rint")
