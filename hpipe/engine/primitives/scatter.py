"""Moving blocks between a child's given points and their slots in the parent's front.

A separator's points are in order along its cut, so a child's slots come in long runs, and each
run moves as whole vectors.
"""

from __future__ import annotations

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import WIDTH, load, splat, store
from hpipe.engine.primitives.views import block, index_of
from hpipe.jit import compiled
from hpipe.tree.tree import Tree


@compiled
def extend_add(out: Floats, corner: int, message: Floats, tree: Tree, child: int) -> None:
    """Add a child's upper triangle to some rows of the parent's, from (corner, corner) on."""
    first, n = tree.nodes[child].given, len(message)
    for i in range(n):
        row = tree.slots[index_of(first + i)] - corner
        j = i if 0 <= row < len(out) else n
        while j < n:
            length = tree.runs[index_of(first + j)]
            target = block(out, row, tree.slots[index_of(first + j)] - corner, 1, length)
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


@compiled
def widen_columns(out: Floats, narrow: Floats, tree: Tree, index: int) -> None:
    """out = the own rows of an upper triangle over own and used points, zero at the others."""
    first, s = tree.nodes[index].given, len(out)
    for i in range(s):
        for j in range(i & -WIDTH, out.shape[1], WIDTH):
            store(out, i, j, load(block(narrow, 0, 0, s, s), i, j))
        for k in range(tree.n_used[index]):
            out[i, index_of(s + tree.used[index_of(first + k)])] = narrow[i, index_of(s + k)]


@compiled
def add_at_used(out: Floats, narrow: Floats, tree: Tree, index: int) -> None:
    """Add an upper triangle over the used points to one over all the given points."""
    first = tree.nodes[index].given
    for i in range(len(narrow)):
        row = index_of(tree.used[first + i])
        for k in range(i, len(narrow)):
            out[row, index_of(tree.used[index_of(first + k)])] += narrow[i, index_of(k)]


@compiled
def widen_rows(rows: Floats, tree: Tree, index: int) -> None:
    """Move the first rows, one for each used point, to those points' places. The rest are zero."""
    first, k = tree.nodes[index].given, tree.n_used[index] - 1
    for i in range(len(rows) - 1, -1, -1):
        if i == k:
            break
        moves = k >= 0 and tree.used[first + k] == i
        for j in range(0, rows.shape[1], WIDTH):
            store(rows, i, j, load(rows, k, j) if moves else splat(0.0))
        k -= moves


@compiled
def narrow_to_used(out: Floats, front: Floats, tree: Tree, index: int, square: bool) -> None:
    """out = the front's rows, and if it is square its columns, at the own and used points."""
    node, u = tree.nodes[index], tree.n_used[index]
    s, first = node.n_own, node.given
    for i in range(len(out)):
        row = index_of(i if i < s else s + tree.used[first + i - s])
        for j in range(0, s if square else out.shape[1], WIDTH):
            store(out, i, j, load(front, row, j))
        for k in range(u if square else 0):
            out[i, index_of(s + k)] = front[row, index_of(s + tree.used[index_of(first + k)])]
