"""The rows of a *strip*, which is one point against up to QUEUE others, and its look-ups."""

from __future__ import annotations

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import PAIRED, TABLES, Covariance
from hpipe.engine.primitives.lookup import enqueue, look_up_each, look_up_queued, new_queue
from hpipe.engine.primitives.simd import WIDTH, load, store
from hpipe.engine.primitives.views import index_of
from hpipe.jit import compiled

#: The most look-ups that one term may take.
MOST_LOOKUPS = 8
#: All that multiplies the tables, that times some of them, the last one read, and the kinds' code.
AMPLITUDE, COFACTOR, READ, CODE, SHARED = range(5)
#: Then, for each look-up: its argument and value, s, and the sums for the other points' σ and ℓ.
SQUARED, FOUND, STRETCH, BY_SD, BY_RANGE, EACH = range(6)
ROWS = SHARED + EACH * MOST_LOOKUPS


@compiled
def read(strip: Floats, into: int, kernel: Covariance, one: int, table: int, squared: int) -> None:
    """Fill one row with the values, at another, of one of a look-up's tables."""
    queue, count = new_queue(), strip.shape[1]
    for j in range(0, count, WIDTH):
        enqueue(queue, j, load(strip, squared, j))
    if not kernel.forms[one, PAIRED]:
        for j in range(0, count, WIDTH):
            store(strip, into, j, look_up_queued(kernel.tables, one * TABLES + table, queue, j))
        return
    owners = new_queue()
    for j in range(count):
        owners[j] = TABLES * kernel.pairs[one, index_of(int(strip[CODE, j]))]
    for j in range(count, (count + WIDTH - 1) & -WIDTH):
        owners[j] = 0
    for j in range(0, count, WIDTH):
        store(strip, into, j, look_up_each(kernel.tables, table, queue, j, owners))


@compiled
def apply_between(strip: Floats, row: int, kernel: Covariance, term: int) -> None:
    """Multiply a row by the term's covariance between the kinds."""
    for j in range(strip.shape[1]):
        strip[row, j] *= kernel.between[term, index_of(int(strip[CODE, j]))]


@compiled
def add_by_pair(sums: Floats, strip: Floats, row: int) -> None:
    """Add COFACTOR times a row to the sums of the kinds' codes."""
    for j in range(strip.shape[1]):
        sums[index_of(int(strip[CODE, j]))] += strip[COFACTOR, j] * strip[row, j]
