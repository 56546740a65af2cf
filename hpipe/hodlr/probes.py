"""Checking a block's approximation on entries that did not shape it.

Random entries alone miss a block that vanishes except where its two sides nearly touch. So every
point is also checked against the other side's nearest and last points, and some points are drawn at
every scale of distance from the cut. A block has points 0 to n, and its sides meet at `mid`.
"""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.primitives.blas import cross_product
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled

#: The `effort` of `probe_all` for kernels with compact support, and for others.
THOROUGH, USUAL = 64, 2
_RUN, _PARTNERS, _RANDOM, _SCALES = 512, 32, 2, 16


@compiled
def by_closeness(places: Floats, mid: int) -> tuple[Ints, int]:
    """Return each side's points in order of their distance from the cut, and the cut's axis."""
    n, axis, widest = places.shape[1], 0, -np.inf
    for candidate in range(len(places)):
        top, bottom, low, high = -np.inf, np.inf, np.inf, -np.inf
        for i in range(mid):
            top, low = max(top, places[candidate, i]), min(low, places[candidate, i])
        for i in range(mid, n):
            bottom, high = min(bottom, places[candidate, i]), max(high, places[candidate, i])
        if high > low and (bottom - top) / (high - low) > widest:
            axis, widest = candidate, (bottom - top) / (high - low)
    order, keys = np.empty(n, dtype=np.int64), np.empty(n)
    for i in range(n):
        order[i], keys[i] = i, places[axis, i]
    if len(places) > 1:  # on a line they are in order already
        for first, last in ((0 * mid, mid), (mid, n)):
            for i, position in enumerate(np.argsort(keys[first:last])):
                order[first + i] = first + position
    for i in range(mid // 2):
        order[i], order[mid - 1 - i] = order[mid - 1 - i], order[i]
    return order, axis


@compiled
def partners_of(places: Floats, mid: int, order: Ints, axis: int) -> Ints:
    """Return each point's nearest point on the other side."""
    n = places.shape[1]
    partners = np.empty(n, dtype=np.int64)
    for i in range(n):
        least, partners[i] = np.inf, order[mid if i < mid else 0]
        for k in range(mid if i < mid else 0, n if i < mid else mid):
            other, square = order[k], 0.0
            if (places[axis, other] - places[axis, i]) ** 2 >= least:
                break
            for along in range(len(places)):
                square += (places[along, other] - places[along, i]) ** 2
            if square < least:
                least, partners[i] = square, other
    return partners


@compiled
def _uniform(state: Ints) -> float:
    """A linear congruential generator, so that the same block always has the same probes."""
    state[0] = state[0] * 6364136223846793005 + 1442695040888963407
    return float((state[0] >> 20) & 0xFFFFFFFF) / 4294967296.0


@compiled
def _gathered(table: Floats, count: int, chosen: Ints) -> Floats:
    out = np.empty((count, len(chosen)))
    for k in range(count):
        for i in range(len(chosen)):
            out[k, i] = table[k, chosen[i]]
    return out


@compiled
def _residual(
    out: Floats, kernel: Covariance, rows: Floats, columns: Floats, left: Floats, right: Floats
) -> None:
    (m, n), axes = out.shape, len(rows)
    fill(
        block(out, 0, 0, m, n),
        kernel,
        block(rows, 0, 0, axes, m),
        block(columns, 0, 0, axes, n),
        False,
    )
    cross_product(out, 1.0, -1.0, left, right)


@compiled
def _check(
    worst: Floats,
    kernel: Covariance,
    points: Floats,
    bases: Floats,
    rank: int,
    few: Ints,
    many: Ints,
) -> None:
    """Raise each of the many points' `worst` to its largest residual against the few."""
    out, axes = np.empty((len(few), len(many))), len(points)
    rows, columns = _gathered(points, axes, few), _gathered(points, axes, many)
    _residual(out, kernel, rows, columns, _gathered(bases, rank, few), _gathered(bases, rank, many))
    for i in range(len(few)):
        for j in range(len(many)):
            worst[many[j]] = max(worst[many[j]], abs(out[i, j]))


@compiled
def probe(
    worst: Floats,
    kernels: tuple[Covariance, Covariance],
    points: Floats,
    bases: Floats,
    rank: int,
    mid: int,
    order: Ints,
    partners: Ints,
    state: Ints,
) -> None:
    """Fill `worst` with the largest residual that each point is seen to have."""
    n = len(worst)
    few = np.empty(_RANDOM + _PARTNERS, dtype=np.int64)
    many = np.empty(_RUN, dtype=np.int64)
    for i in range(n):
        worst[i] = 0.0
    start = 0
    while start < n:
        end, first, others = (mid, mid, n - mid) if start < mid else (n, 0 * mid, mid)
        for k in range(_RANDOM):
            few[k] = first + int(_uniform(state) * others)
        few[_RANDOM] = order[first + others - 1]
        count, length = _RANDOM + 1, 0
        while length < _RUN and start + length < end and count < len(few):
            many[length], few[count], known = start + length, partners[start + length], False
            for k in range(count):
                known |= few[k] == few[count]
            count, length = count + (not known), length + 1
        _check(
            worst, kernels[1 if start < mid else 0], points, bases, rank, few[:count], many[:length]
        )
        start += length
    for k in range(_SCALES):
        few[k] = order[int(math.pow(mid, (k + _uniform(state)) / _SCALES)) - 1 + (mid > 1)]
        many[k] = order[
            mid + int(math.pow(n - mid, (k + _uniform(state)) / _SCALES)) - 1 + (n - mid > 1)
        ]
    _check(worst, kernels[0], points, bases, rank, few[:_SCALES], many[:_SCALES])


@compiled
def probe_all(
    worst: Floats,
    kernel: Covariance,
    points: Floats,
    bases: Floats,
    rank: int,
    mid: int,
    effort: int,
) -> None:
    """Check every entry that may not be zero, if they are under `effort` times the crosses'.

    A kernel with compact support leaves single entries along the edge of its support.
    """
    active, low, count = np.empty(len(worst), dtype=np.int64), 0, 0
    if effort * rank * 4 < len(worst) and effort < THOROUGH:
        return
    for i in range(len(worst)):
        active[count], size = i, worst[i]
        for k in range(rank):
            size += abs(bases[k, i])
        low, count = low + (size > 0 and i < mid), count + (size > 0)
    for i in range(0, low if low * (count - low) <= effort * rank * count else 0, 64):
        for j in range(low, count, _RUN):
            _check(
                worst,
                kernel,
                points,
                bases,
                rank,
                active[i : min(i + 64, low)],
                active[j : min(j + _RUN, count)],
            )
