"""Moving blocks between a child's given points and their slots in the parent's front.

A separator's points are in order along its cut, so a child's slots come in long runs, and each
run moves as whole vectors.
"""

from __future__ import annotations

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import WIDTH, load, store
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled
from hpipe.tree.tree import Tree


@compiled
def extend_add(own: Floats, given: Floats, message: Floats, tree: Tree, child: int) -> None:
    """Add a child's upper triangle to the parent's, held as own rows and a given block."""
    first, n, s = tree.nodes[child].given, len(message), len(own)
    for i in range(n):
        slot = tree.slots[first + i]
        out, row, early = (own, slot + 0, s - s) if slot < s else (given, slot - s, s)
        j = i
        while j < n:
            length = tree.runs[first + j]
            target = block(out, row, tree.slots[first + j] - early, 1, length)
            source = block(message, i, j, 1, length)
            for k in range(0, length, WIDTH):
                store(target, 0, k, load(target, 0, k) + load(source, 0, k))
            j += length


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
    for i in range(n):
        j = 0
        while j < n:
            length = tree.runs[first + j]
            target = block(out, i, j, 1, length)
            source = block(front, tree.slots[first + i], tree.slots[first + j], 1, length)
            for k in range(0, length, WIDTH):
                store(target, 0, k, load(source, 0, k))
            j += length
