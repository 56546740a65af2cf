"""From the derivative Ω in a block of the covariance to the sums for the kernel's parameters."""

from __future__ import annotations

from typing import NamedTuple

from hpipe.arrays import Floats
from hpipe.engine.covariance import SHAPE, SLOPE, TABLES, VALUE, Covariance, squared_distances
from hpipe.engine.primitives.callback import WEIGH, call_back
from hpipe.engine.primitives.lookup import QUEUE, enqueue, look_up_queued, new_queue, queued
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled


class Slopes(NamedTuple):
    """Sums that the pass adds to: derivatives of the log-likelihood, and two by-products."""

    variances: Floats
    shapes: Floats
    #: (terms, d, d), as in `metric_gradient`. If d is 1 here, only the trace is kept.
    stretches: Floats
    #: One number: the derivative in the jitter, at fixed latent noise.
    jitter: Floats
    #: K⁻¹Y at each own point.
    weights: Floats
    #: The diagonal of K⁻¹ at each own point.
    precisions: Floats


@compiled
def contract(
    weight: Floats, kernel: Covariance, points: Floats, spare: Floats, out: Slopes
) -> None:
    """Add ½ Σ Ω ∘ ∂k to each kernel parameter's sum."""
    f, dimensions = len(weight), kernel.metrics.shape[1]
    trace, queue = 0.0, new_queue()
    for i in range(f):
        trace += weight[i, i]
    for term in range(len(kernel.variances)):
        first, table, variance = term * dimensions, term * TABLES, kernel.variances[term]
        if kernel.direct[term]:
            places = block(points, first, 0, dimensions, f)
            call_back(kernel.handle[0], WEIGH, term, weight, places, places)
            continue
        shaped, last = kernel.shaped[term], first + dimensions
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
                        store(spare, 0, start + j, variance * slope / queued(queue, j))
            if out.stretches.shape[1] > 1:
                _add_directions(out.stretches, term, spare, points, i)
        out.variances[term] += total(by_variance) + trace / 2
        out.shapes[term] += variance * total(by_shape)
        out.stretches[term, 0, 0] += total(by_stretch)


@compiled
def _add_directions(stretches: Floats, term: int, factors: Floats, points: Floats, i: int) -> None:
    """Add Σ factors[j] · ΔΔᵀ to the upper triangle, where Δ runs from point i to later ones."""
    dimensions = stretches.shape[1]
    for p in range(dimensions):
        for q in range(p, dimensions):
            one, other, sums = term * dimensions + p, term * dimensions + q, splat(0.0)
            for j in range(i + 1, points.shape[1], WIDTH):
                along = load(points, one, j) - points[one, i]
                sums += load(factors, 0, j) * along * (load(points, other, j) - points[other, i])
            stretches[term, p, q] += total(sums)
