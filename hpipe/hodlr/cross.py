"""Adaptive cross approximation of one off-diagonal block, with recompression.

The block couples points 0 to mid with points mid to n. It comes out as `bases` (rank, n), with
the block equal to bases[:, :mid]ᵀ · bases[:, mid:]. kernels[0] gives its rows, and kernels[1]
its columns.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.primitives.blas import cross_product
from hpipe.engine.primitives.dense import assign
from hpipe.engine.primitives.simd import (
    INT64,
    INTEGERS,
    LANES,
    VECTOR,
    WIDTH,
    call,
    intrinsic,
    load,
    store,
)
from hpipe.engine.primitives.views import block
from hpipe.hodlr.orthogonal import orthonormalise
from hpipe.hodlr.probes import by_closeness, partners_of, probe, probe_all
from hpipe.jit import compiled

#: What a block gives in place of a rank.
TOO_HIGH, MISSED = -1, -2
#: Residuals are rounding below this many times the entries' size and the root of the rank.
ROUNDING = 2.5e-15
_RECOMPRESS_FROM, _PANEL = 24, 1024


@intrinsic
def _peak(_typing: Any, lanes: Any) -> Any:
    """Return the largest absolute value among the lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sizes = call(builder, "llvm.fabs.v8f64", VECTOR, values[0])
        bits = builder.bitcast(sizes, INTEGERS)  # which are in the same order as the sizes
        return builder.bitcast(
            call(builder, "llvm.vector.reduce.smax.v8i64", INT64, bits), VECTOR.element
        )

    return types.float64(LANES), emit


@compiled
def _largest(table: Floats, row: int, first: int, last: int, but: int) -> int:
    """Return the column of a row's largest entry from `first` to `last`, other than `but`."""
    span, start, size = block(table, row, first, 1, last - first), 0, -1.0
    kept = table[row, but] if but >= 0 else 0.0
    if but >= 0:
        table[row, but] = 0.0
    for j in range(0, last - first, WIDTH):
        peak = _peak(load(span, 0, j))
        start, size = (j, peak) if peak > size else (start, size)
    best = start
    for j in range(start, min(start + WIDTH, last - first)):
        best = j if abs(span[0, j]) > abs(span[0, best]) else best
    if but >= 0:
        table[row, but] = kept
    return first + best


@compiled
def _residual_of(
    point: int,
    kernels: tuple[Covariance, Covariance],
    points: Floats,
    bases: Floats,
    rank: int,
    mid: int,
) -> int:
    """Put a point's residual against the other side in the next row. Return where it peaks."""
    first, last = (mid, points.shape[1]) if point < mid else (0 * mid, mid)
    one = block(points, 0, point, len(points), 1)
    others = block(points, 0, first, len(points), last - first)
    fill(
        block(bases, rank, first, 1, last - first),
        kernels[0 if point < mid else 1],
        one,
        others,
        False,
    )
    for start in range(first, last, _PANEL):
        width = min(_PANEL, last - start)
        out, known = block(bases, rank, start, 1, width), block(bases, 0, start, rank, width)
        for k in range(0, rank, 4):  # rows beyond the last load as zeros
            a, b = bases[k, point], bases[min(k + 1, rank - 1), point]
            c, d = bases[min(k + 2, rank - 1), point], bases[min(k + 3, rank - 1), point]
            for j in range(0, width, WIDTH):
                early = a * load(known, k, j) + b * load(known, k + 1, j)
                store(
                    out,
                    0,
                    j,
                    load(out, 0, j)
                    - early
                    - (c * load(known, k + 2, j) + d * load(known, k + 3, j)),
                )
    return _largest(bases, rank, first, last, -last)


@compiled
def _add_cross(
    point: int,
    kernels: tuple[Covariance, Covariance],
    points: Floats,
    bases: Floats,
    rank: int,
    mid: int,
    least: float,
) -> int:
    """Add a cross near this point, if its residual passes `least`. Return the next point, or -1."""
    other = _residual_of(point, kernels, points, bases, rank, mid)
    if not abs(bases[rank, other]) > least:
        return -1
    for tries in range(4):  # a pivot that is large in its row and its column keeps rounding small
        better = _residual_of(other, kernels, points, bases, rank, mid)
        if abs(bases[rank, better]) <= 2 * abs(bases[rank, point]) or tries == 3:
            break
        point = better
        other = _residual_of(point, kernels, points, bases, rank, mid)
    n = points.shape[1]
    row = block(bases, rank, mid, 1, n - mid) if point < mid else block(bases, rank, 0, 1, mid)
    assign(row, 1 / bases[rank, other], row)
    return _largest(bases, rank, 0 if point < mid else mid, mid if point < mid else n, point)


@compiled
def _copy(out: Floats, source: Floats) -> None:
    assign(
        block(out, 0, 0, len(source), source.shape[1]),
        1.0,
        block(source, 0, 0, len(source), source.shape[1]),
    )


@compiled
def approximate(
    kernels: tuple[Covariance, Covariance],
    points: Floats,
    places: Floats,
    mid: int,
    tol: float,
    scale: float,
    limit: int,
    effort: int,
) -> tuple[Floats, int]:
    """Return the bases and their rank, with every probed entry within tol·scale."""
    n = points.shape[1]
    bases, rank = np.empty((16, n)), 0 * n
    if mid == 0 or mid == n:
        return bases, rank
    order, axis = by_closeness(places, mid)
    partners, state = partners_of(places, mid, order, axis), np.array([n])
    worst, probed = np.zeros((1, n)), False
    worst[0, order[0]] = np.inf
    while True:
        before, misses = rank, 0
        while misses < 3:
            allowed = scale * max(tol / 2, ROUNDING * math.sqrt(rank + 4))
            point = _largest(worst, 0 * n, 0 * n, n, -n)
            if not worst[0, point] > allowed:
                break
            worst[0, point], misses = 0.0, misses + 1
            while True:
                point = _add_cross(point, kernels, points, bases, rank, mid, allowed / 2)
                if point < 0:
                    break
                rank, misses = rank + 1, 0
                allowed = scale * max(tol / 2, ROUNDING * math.sqrt(rank + 4))
                if rank > limit:
                    return bases, TOO_HIGH
                if rank == len(bases):
                    bases, old = np.empty((2 * rank, n)), bases
                    _copy(bases, old)
        if probed and rank == before:
            break
        probe(worst[0], kernels, points, bases, rank, mid, order, partners, state)
        probe_all(worst[0], kernels[0], points, bases, rank, mid, effort)
        probed = True
    if misses:
        return bases, MISSED
    if rank >= _RECOMPRESS_FROM:
        return _recompressed(bases[:rank], mid, scale * tol / 2)
    return bases, rank


@compiled
def _recompressed(bases: Floats, mid: int, allowed: float) -> tuple[Floats, int]:
    """Turn to singular vectors, and drop as many as together change no entry by `allowed`."""
    rank, n = bases.shape
    low = np.empty((rank, rank))
    high = np.empty((rank, rank))
    core = np.empty((rank, rank))
    out = np.empty((rank, n))
    left, right = block(bases, 0, 0, rank, mid), block(bases, 0, mid, rank, n - mid)
    orthonormalise(left, block(low, 0, 0, rank, rank))
    orthonormalise(right, block(high, 0, 0, rank, rank))
    cross_product(core, 0.0, 1.0, low, high)
    u, values, vt = np.linalg.svd(core)
    for k in range(rank):
        for j in range(rank):
            low[j, k], high[j, k] = u[j, k] * values[k], vt[k, j]
    cross_product(out[:, :mid], 0.0, 1.0, low, bases[:, :mid])
    cross_product(out[:, mid:], 0.0, 1.0, high, bases[:, mid:])
    while rank:
        peaks = _largest(out, rank - 1, 0 * n, mid, -n), _largest(out, rank - 1, mid, n, -n)
        allowed -= abs(out[rank - 1, peaks[0]] * out[rank - 1, peaks[1]])
        if allowed < 0:
            break
        rank -= 1
    return out, rank
