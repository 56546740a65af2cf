"""From the derivative Ω in a block of the covariance to the sums for the kernel's parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import (
    CHAIN,
    FIRST,
    HOW,
    LAST,
    LOCAL,
    PLAIN,
    PYTHON,
    SHAPE,
    SHAPES,
    SLOPE,
    TABLES,
    VALUE,
    Covariance,
    squared_distances,
)
from hpipe.engine.primitives.callback import WEIGH, call_at, call_back
from hpipe.engine.primitives.lookup import QUEUE, enqueue, look_up_queued, new_queue, queued
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled


class Slopes(NamedTuple):
    """Sums that the pass adds to: derivatives of the log-likelihood, and two by-products."""

    #: These three run over look-ups.
    variances: Floats
    shapes: Floats
    #: (look-ups, d, d), as in `metric_gradient`. If d is 1 here, only the trace is kept.
    stretches: Floats
    #: One number: the derivative in the jitter, at fixed latent noise.
    jitter: Floats
    #: K⁻¹Y at each own point.
    weights: Floats
    #: The diagonal of K⁻¹ at each own point.
    precisions: Floats
    #: (points, 2 · varying factors): in each point's log sd and log range, given points included.
    local: Floats
    #: (look-ups, 3, codes): in `between`, and in the shapes of each pair's own table.
    by_pair: Floats


def zero_slopes(kernel: Covariance, points: int, columns: int, directions: bool) -> Slopes:
    """Return the sums before a pass. Without `directions` a metric is only scaled."""
    count, d = len(kernel.variances), kernel.metrics.shape[1] if directions else 1
    return Slopes(
        variances=np.zeros(count),
        shapes=np.zeros((count, TABLES - SHAPE)),
        stretches=np.zeros((count, d, d)),
        jitter=np.zeros(1),
        weights=np.zeros((points, columns)),
        precisions=np.zeros(points),
        local=np.zeros((points, 2 * np.count_nonzero(kernel.forms[:, LOCAL]))),
        by_pair=np.zeros((count, 1 + TABLES - SHAPE, kernel.between.shape[1])),
    )


@compiled
def contract(
    weight: Floats, kernel: Covariance, points: Floats, spare: Floats, out: Slopes
) -> None:
    """Add ½ Σ Ω ∘ ∂k to each kernel parameter's sum."""
    f, trace, queue = len(weight), 0.0, new_queue()
    for i in range(f):
        trace += weight[i, i]
    for term in range(len(kernel.variances)):
        how, table, variance = kernel.forms[term, HOW], term * TABLES, kernel.variances[term]
        first, last = kernel.forms[term, FIRST], kernel.forms[term, LAST]
        if how == PYTHON:
            places = block(points, first, 0, last - first, f)
            call_back(kernel.handle[0], WEIGH, term, weight, places, places)
        if how == CHAIN and kernel.contractor:
            call_at(kernel.contractor, (weight, kernel, term, points, out))
        if how != PLAIN:
            continue
        shaped = kernel.forms[term, SHAPES]
        by_variance, by_shape, by_stretch = splat(0.0), splat(0.0), splat(0.0)
        for i in range(f):
            for start in range(i + 1, f, QUEUE):
                count = min(QUEUE, f - start)
                for j in range(0, count, WIDTH):
                    enqueue(queue, j, squared_distances(points, i, points, start + j, first, last))
                for j in range(0, count, WIDTH):
                    omega = load(weight, i, start + j)
                    by_variance += omega * look_up_queued(kernel.tables, table + VALUE, queue, j)
                    if shaped:
                        by_shape += omega * look_up_queued(kernel.tables, table + SHAPE, queue, j)
                    slope = omega * look_up_queued(kernel.tables, table + SLOPE, queue, j)
                    if out.stretches.shape[1] == 1:
                        by_stretch += variance * slope
                    else:
                        store(spare, 0, start + j - i - 1, variance * slope / queued(queue, j))
            if out.stretches.shape[1] > 1:
                later = block(points, 0, i + 1, len(points), f - i - 1)
                factors = block(spare, 0, 0, 1, f - i - 1)
                add_directions(out.stretches, term, factors, points, i, later, first, last)
        out.variances[term] += total(by_variance) + trace / 2
        out.shapes[term, 0] += variance * total(by_shape)
        out.stretches[term, 0, 0] += total(by_stretch)


@compiled
def add_directions(
    stretches: Floats,
    which: int,
    factors: Floats,
    points: Floats,
    i: int,
    others: Floats,
    first: int,
    last: int,
) -> None:
    """Add Σ factors[j] · ΔΔᵀ to an upper triangle, where Δ runs from point i to the others."""
    for p in range(first, last):
        for q in range(p, last):
            sums = splat(0.0)
            for j in range(0, others.shape[1], WIDTH):
                along = load(others, p, j) - points[p, i]
                sums += load(factors, 0, j) * along * (load(others, q, j) - points[q, i])
            stretches[which, p - first, q - first] += total(sums)
