"""A kernel in the form that compiled code evaluates, and blocks of its matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.primitives.callback import ADD, SET, answer_of, call_at, call_back
from hpipe.engine.primitives.lookup import QUEUE, enqueue, look_up_queued, new_queue
from hpipe.engine.primitives.simd import WIDTH, load, splat, store
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled, entry

#: A look-up's tables: ρ, d·ρ′(d), and ρ's derivatives in up to two shape parameters.
VALUE, SLOPE, SHAPE, TABLES = 0, 1, 2, 4
#: The columns of `Covariance.forms`.
(
    HOW,  # PLAIN, PYTHON or CHAIN for a term's first look-up, and LATER for the others
    END,  # where the next term's look-ups begin
    FIRST,  # its scaled coordinates run from this one
    LAST,  # up to this one
    SHAPES,  # how many shape parameters it has
    WRAPS,  # whether its distance is that to the nearest whole number
    STRETCHES,  # whether its value is the next one's stretch, and not a factor
    LOCAL,  # where a point's σ ℓ^(d/2) and ℓ²/2 are among its scaled coordinates, or 0
    KIND,  # where a point's kind is among its scaled coordinates, or 0
    PAIRED,  # whether each pair of kinds has a table of its own
    FORM,
) = range(11)
PLAIN, PYTHON, CHAIN, LATER = range(4)


class Covariance(NamedTuple):
    """A sum of terms. Arrays run over *look-ups*, each of a table at a scaled distance.

    A plain term is one look-up: variance · ρ(‖A (x - x′)‖). `chains.py` has the others.
    """

    #: A term's variance is with its first look-up, and the others have zero.
    variances: Floats
    tables: Floats
    forms: Ints
    #: What multiplies the distance, in a chain.
    scales: Floats
    #: The map A of each factor of each term, one above the other, and padded to be square.
    metrics: Floats
    jitter: float
    #: Which terms Python evaluates, and the handle of the DirectTerms that does.
    direct: Flags
    handle: Ints
    #: The addresses of `fill_chain` and `contract_chain`, or 0 for one that is not needed.
    filler: int
    contractor: int
    #: How many kinds of point there are. The pair of kinds a and b has the code a · kinds + b.
    kinds: int
    #: (look-ups, codes): what multiplies a term, with its first look-up, and each one's table.
    between: Floats
    pairs: Ints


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
    queue = new_queue()
    for term in range(len(kernel.variances)):
        how, variance = kernel.forms[term, HOW], kernel.variances[term]
        first, last = kernel.forms[term, FIRST], kernel.forms[term, LAST]
        if how == PYTHON:
            a = block(rows, first, 0, last - first, out.shape[0])
            b = block(columns, first, 0, last - first, out.shape[1])
            call_back(kernel.handle[0], ADD if term else SET, term, out, a, b)
        if how == CHAIN:
            call_at(kernel.filler, (out, kernel, term, rows, columns, upper))
        if how != PLAIN:
            continue
        table = term * TABLES + VALUE
        for i in range(out.shape[0]):
            for start in range(i & -WIDTH if upper else 0, out.shape[1], QUEUE):
                count = min(QUEUE, out.shape[1] - start)
                for j in range(0, count, WIDTH):
                    squared = squared_distances(rows, i, columns, start + j, first, last)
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
