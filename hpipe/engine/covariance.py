"""A kernel in the form that compiled code evaluates, and blocks of its matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.primitives.callback import ADD, SET, answer_of, call_back
from hpipe.engine.primitives.lookup import QUEUE, enqueue, look_up_queued, new_queue
from hpipe.engine.primitives.simd import WIDTH, load, splat, store
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled, entry

#: A term's tables: ρ, d·ρ′(d), and ρ's derivative in its shape parameter.
VALUE, SLOPE, SHAPE, TABLES = 0, 1, 2, 3


class Covariance(NamedTuple):
    """k(x, x′) = Σ variances[t] · ρ_t(‖A_t (x - x′)‖)."""

    variances: Floats
    tables: Floats
    #: Whether each term has a shape parameter.
    shaped: Flags
    #: The maps A_t, one above the other: (terms · dimensions, dimensions).
    metrics: Floats
    jitter: float
    #: Which terms Python evaluates, and the handle of the DirectTerms that does.
    direct: Flags
    handle: Ints


@compiled
def squared_distances(one: Floats, i: int, others: Floats, j: int, first: int, last: int) -> Floats:
    """From point i of `one` to eight of `others` from j on, in coordinates first to last."""
    squared = splat(0.0)
    for axis in range(first, last):
        difference = load(others, axis, j) - one[axis, i]
        squared += difference * difference
    return squared  # type: ignore[no-any-return]


@compiled
def fill(out: Floats, kernel: Covariance, rows: Floats, columns: Floats, upper: bool) -> None:
    """out = k(rows, columns), for scaled points held as (coordinates, points).

    If `upper`, the part below the diagonal is left as scratch.
    """
    dimensions, queue = kernel.metrics.shape[1], new_queue()
    for term in range(len(kernel.variances)):
        first, variance = term * dimensions, kernel.variances[term]
        if kernel.direct[term]:
            a = block(rows, first, 0, dimensions, out.shape[0])
            b = block(columns, first, 0, dimensions, out.shape[1])
            call_back(kernel.handle[0], ADD if term else SET, term, out, a, b)
            continue
        table = term * TABLES + VALUE
        for i in range(out.shape[0]):
            for start in range(i & -WIDTH if upper else 0, out.shape[1], QUEUE):
                count = min(QUEUE, out.shape[1] - start)
                for j in range(0, count, WIDTH):
                    squared = squared_distances(
                        rows, i, columns, start + j, first, first + dimensions
                    )
                    enqueue(queue, j, squared)
                for j in range(0, count, WIDTH):
                    value = variance * look_up_queued(kernel.tables, table, queue, j)
                    store(out, i, start + j, value + load(out, i, start + j) if term else value)


@entry
def _fill_block(out: Floats, kernel: Covariance, rows: Floats, columns: Floats) -> None:
    (m, n), axes = out.shape, len(rows)
    fill(
        block(out, 0, 0, m, n),
        kernel,
        block(rows, 0, 0, axes, m),
        block(columns, 0, 0, axes, n),
        False,
    )


def block_between(kernel: Covariance, rows: Floats, columns: Floats) -> Floats:
    """Return k(rows, columns) to Python, for scaled points held as (coordinates, points)."""
    out = np.empty((rows.shape[1], columns.shape[1]))
    _fill_block(out, kernel, np.array(rows, order="C"), np.array(columns, order="C"))
    answer_of(kernel.handle)
    return out
