"""Moving blocks between a child's given points and their slots in the parent's front."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.lanes import WIDTH, load, store
from hpipe.engine.views import block
from hpipe.jit import compiled
from hpipe.tree.tree import Tree


@compiled
def extend_add(own: Floats, given: Floats, message: Floats, tree: Tree, child: int) -> None:
    """Add a child's upper triangle to the parent's, held as own rows and a given block."""
    first, n, s = tree.nodes[child].given, len(message), len(own)
    slots = tree.slots[first : first + n]
    for i in range(n):
        slot = np.int64(slots[i])
        # The row is addressed by slot, so in the given block it begins s columns early.
        row = block(own, slot, 0, 1, 0) if slot < s else block(given, slot - s, -s, 1, 0)
        source = block(message, i, 0, 1, n)
        for j in range(np.uint64(i), np.uint64(n)):
            row[0, np.uint32(slots[j])] += source[0, j]


@compiled
def extend_add_rows(own: Floats, given: Floats, rows: Floats, tree: Tree, child: int) -> None:
    """Add a child's rows to the parent's, held as own rows and given rows."""
    first, s = tree.nodes[child].given, len(own)
    for i in range(len(rows)):
        slot = tree.slots[first + i]
        out, at = (own, slot + 0) if slot < s else (given, slot - s)
        for j in range(0, rows.shape[1], WIDTH):
            store(out, at, j, load(out, at, j) + load(rows, i, j))


@compiled
def take_rows(out: Floats, front: Floats, tree: Tree, child: int) -> None:
    """out = the parent's rows at the child's slots."""
    first = tree.nodes[child].given
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, load(front, tree.slots[first + i], j))


@compiled
def take_block(out: Floats, front: Floats, tree: Tree, child: int) -> None:
    """out = the parent's rows and columns at the child's slots."""
    first, n = tree.nodes[child].given, len(out)
    slots = tree.slots[first : first + n]
    for i in range(n):
        row, source = block(out, i, 0, 1, n), block(front, slots[i], 0, 1, 0)
        for j in range(np.uint64(n)):
            row[0, j] = source[0, np.uint32(slots[j])]
