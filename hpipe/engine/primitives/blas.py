"""SciPy's BLAS, called from compiled code on row-major views, without the GIL.

The routines are bound by symbol name, so that compiled callers can be cached on disk.
Every matrix has unit stride along its rows.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from hpipe.engine.primitives.simd import INT32, INT64, call, intrinsic

binding.add_symbol("hpipe_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any, Any]:
    """Emit a matrix's address, shape and leading dimension."""
    array = context.make_array(kind)(context, builder, value)
    step = builder.ashr(cgutils.unpack_tuple(builder, array.strides)[0], INT64(3))
    shape = cgutils.unpack_tuple(builder, array.shape)
    for least in (shape[1], INT64(1)):  # NumPy gives an empty matrix strides that BLAS refuses
        step = builder.select(builder.icmp_signed(">", step, least), step, least)
    return array.data, shape, step


def _product(left_form: str, right_form: str) -> Any:
    """Return gemm(out, keep, scale, left, right): out = keep·out + scale·left·right.

    A form of "T" transposes that factor. Fortran sees every row-major matrix transposed, so
    the factors change places.
    """

    @intrinsic
    def gemm(_typing: Any, out: Any, keep: Any, scale: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            c, (rows, columns), ldc = _unpack(context, builder, signature.args[0], values[0])
            a, shape, lda = _unpack(context, builder, signature.args[3], values[3])
            b, _, ldb = _unpack(context, builder, signature.args[4], values[4])

            def at(value: Any) -> Any:
                narrow = builder.trunc(value, INT32) if value.type == INT64 else value
                return cgutils.alloca_once_value(builder, narrow)

            forms = [at(ir.IntType(8)(ord(form))) for form in (right_form, left_form)]
            sizes = [at(columns), at(rows), at(shape[0 if left_form == "T" else 1])]
            factors = [at(values[2]), b, at(ldb), a, at(lda), at(values[1]), c, at(ldc)]
            with builder.if_then(builder.icmp_signed(">", builder.mul(rows, columns), INT64(0))):
                call(builder, "hpipe_dgemm", ir.VoidType(), *forms, *sizes, *factors)

        return types.none(out, types.float64, types.float64, left, right), emit

    return gemm


#: out = keep·out + scale·left·right
product = _product("N", "N")
#: out = keep·out + scale·leftᵀ·right
cross_product = _product("T", "N")
#: out = keep·out + scale·left·rightᵀ
outer_product = _product("N", "T")
