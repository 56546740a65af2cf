"""Queries of the tree engine's posterior, which is kept leaf by leaf.

A leaf keeps its front's points, U with UᵀU their covariance, U⁻ᵀ times their posterior mean, and
the posterior covariance P of its given points. A variance is then as in `engine/predict.py`.
Points in different leaves covary through their common ancestors, whose pivots [C, W] are kept.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.views import block, matrix, room
from hpipe.jit import compiled, entry
from hpipe.queries.algebra.frame import Frame, Query, finish, place
from hpipe.tree.shape import Shape
from hpipe.tree.tree import INNER, LEAF, Tree

#: The columns of `nodes`. A leaf has no children: LOW is -1. SLOTS and NUMBERS are starts.
PARENT, LOW, HIGH, AXIS, OWN, GIVEN, SLOTS, NUMBERS = range(8)


class Leaves(NamedTuple):
    """The whole tree, parents before children."""

    nodes: Ints
    cuts: Floats
    #: Embedded coordinates divided by these, and then sheared, are the cuts' coordinates.
    scales: Floats
    shear: Floats
    slots: Ints
    numbers: Floats


def _trapezoid(rows: Any, columns: Any) -> Any:
    """Return how many entries lie on and above the diagonal."""
    return rows * columns - rows * (rows - 1) // 2


def lengths_of(tree: Tree, axes: int, columns: int) -> Ints:
    """Return how many numbers each node keeps."""
    s, b, kind = (tree.nodes[name] for name in ("n_own", "n_given", "kind"))
    leaf = room(axes + columns, s + b) + _trapezoid(s + b, s + b) + _trapezoid(b, b)
    return np.select([kind == LEAF, kind == INNER], [leaf, _trapezoid(s, s + b)])


def join(trees: list[Tree], children: list[list[int]], axes: int, c: int, shape: Shape) -> Leaves:
    """Return the parts as one tree, with no numbers yet. Open nodes stay, and are never reached."""
    firsts = np.cumsum([0] + [len(tree.nodes) for tree in trees])
    slots = np.cumsum([0] + [len(tree.slots) for tree in trees])
    nodes = np.zeros((firsts[-1], NUMBERS + 1), dtype=np.int64)
    for tree, first, slot in zip(trees, firsts, slots, strict=False):
        own, index = tree.nodes, first + np.arange(len(tree.nodes))
        low = np.where(own["kind"] == INNER, index + 1, -1)
        links = [first + own["parent"], low, first + own["high"], own["axis"]]
        sizes = [own["n_own"], own["n_given"], slot + own["given"], lengths_of(tree, axes, c)]
        nodes[index] = np.column_stack(links + sizes)
    for first, below in zip(firsts, children, strict=False):
        for side, child in enumerate(below):
            nodes[first, LOW + side] = firsts[child]
            nodes[firsts[child], [PARENT, SLOTS]] = first, nodes[first + 1 + side, SLOTS]
    nodes[:, NUMBERS] = np.cumsum(nodes[:, NUMBERS]) - nodes[:, NUMBERS]
    cuts = np.concatenate([tree.cuts for tree in trees])
    every_slot = np.concatenate([tree.slots for tree in trees])
    return Leaves(nodes, cuts, np.array(shape.lengths), shape.shearing, every_slot, np.zeros(0))


class PartKeeper:
    """Packs the factors of one part's nodes, which take these lengths, into `out`."""

    def __init__(self, out: Floats, lengths: Ints) -> None:
        self._numbers = np.split(out, np.cumsum(lengths))

    def inner(self, index: int, pivot: Floats) -> None:
        self._numbers[index][:] = _upper(pivot)

    def leaf(
        self, index: int, points: Floats, white: Floats, upper: Floats, root: Floats, spread: Floats
    ) -> None:
        numbers, f = self._numbers[index], len(white)
        head = int(room(len(points) + white.shape[1], f))
        numbers[:head].reshape(-1, int(room(1, f)))[:, :f] = [*points, *white.T]
        halved = spread * (1 - np.eye(len(spread)) / 2)
        np.concatenate([_upper(upper), _upper(root), _upper(halved)], out=numbers[head:])


def _upper(square: Floats) -> Floats:
    return np.asarray(square[~np.tri(len(square), square.shape[1], -1, dtype=bool)])


@compiled
def _dot(left: Floats, i: int, right: Floats, k: int) -> float:
    """Return left[i]·right[k]."""
    sums = splat(0.0)
    for j in range(0, left.shape[1], WIDTH):
        sums += load(left, i, j) * load(right, k, j)
    return total(sums)  # type: ignore[no-any-return]


@compiled
def _eliminate(x: Floats, numbers: Floats, at: int, rows: int) -> int:
    """x = U⁻ᵀx for a row x, as far as U's packed rows from `at` on go. Returns their end."""
    width = x.shape[1]
    for i in range(rows):
        x[0, i] /= numbers[at]
        row, rest = matrix(numbers, at + 1, 1, width - i - 1), block(x, 0, i + 1, 1, width - i - 1)
        step = x[0, i]
        for j in range(0, width - i - 1, WIDTH):
            store(rest, 0, j, load(rest, 0, j) - step * load(row, 0, j))
        at += width - i
    return at


@compiled
def _substitute_back(x: Floats, numbers: Floats, end: int) -> None:
    """x = U⁻¹x for a row x, where U's packed rows end at `end`."""
    width = x.shape[1]
    for i in range(width - 1, -1, -1):
        end -= width - i
        row, rest = matrix(numbers, end + 1, 1, width - i - 1), block(x, 0, i + 1, 1, width - i - 1)
        x[0, i] = (x[0, i] - _dot(row, 0, rest, 0)) / numbers[end]


@compiled
def _leaf_of(leaves: Leaves, query: Query, side: int) -> int:
    node = 0
    while leaves.nodes[node, LOW] >= 0:
        axis, planned = leaves.nodes[node, AXIS], 0.0
        for k in range(len(leaves.scales)):
            planned += leaves.shear[axis, k] * (query.rows[side, k] / leaves.scales[k])
        high = planned >= leaves.cuts[node]
        node = leaves.nodes[node, LOW + high]
    return node


@compiled
def _condition(
    leaves: Leaves, kernel: Covariance, query: Query, side: int, leaf: int, room: Floats
) -> int:
    """Fill the point's sums, V in room[2 + side] and w in room[side]. Returns where P begins."""
    f, axes = leaves.nodes[leaf, OWN] + leaves.nodes[leaf, GIVEN], len(query.spots)
    at, c = leaves.nodes[leaf, NUMBERS], query.sums.shape[1]
    head, w = matrix(leaves.numbers, at, axes + c, f), block(room, side, 0, 1, f)
    fill(w, kernel, block(query.spots, 0, side, axes, 1), block(head, 0, 0, axes, f), False)
    end = _eliminate(w, leaves.numbers, at + (axes + c) * (head.strides[0] // 8), f)
    for j in range(c):
        query.sums[side, j] = _dot(w, 0, head, axes + j)
    for j in range(f):
        room[2 + side, j] = w[0, j]
    if leaves.nodes[leaf, GIVEN]:
        _substitute_back(w, leaves.numbers, end)
    return end


@compiled
def _within_leaf(
    leaves: Leaves, kernel: Covariance, query: Query, other: int, leaf: int, at: int, room: Floats
) -> float:
    """Return k(a, b) - V_a·V_b + w_aᵀP w_b. P is kept with its diagonal halved."""
    b, axes = leaves.nodes[leaf, GIVEN], len(query.spots)
    spots = (block(query.spots, 0, 0, axes, 1), block(query.spots, 0, 1, axes, 1))
    fill(block(room, 4, 0, 1, 1), kernel, spots[0], spots[1], False)
    white = block(room, 2, 0, 2, b + leaves.nodes[leaf, OWN])
    spread = room[4, 0] - _dot(white, 0, white, other)
    for i in range(b):
        row, rest = matrix(leaves.numbers, at, 1, b - i), block(room, 0, i, 2, b - i)
        one_way = room[0, i] * _dot(row, 0, rest, other)
        spread += one_way + (room[1, i] * _dot(row, 0, rest, 0) if other else one_way)
        at += b - i
    return spread  # type: ignore[no-any-return]


@compiled
def _climb(leaves: Leaves, node: int, side: int, room: Floats) -> int:
    """Pass weights on a node's given points to its parent, and return that.

    They become z = C⁻ᵀ(the weights on its own points) in room[2 + side], and new weights.
    """
    parent = leaves.nodes[node, PARENT]
    s, b = leaves.nodes[parent, OWN], leaves.nodes[parent, GIVEN]
    front = block(room, 2 + side, 0, 1, s + b)
    for j in range(s + b):
        front[0, j] = 0.0
    for k in range(leaves.nodes[node, GIVEN]):
        front[0, leaves.slots[leaves.nodes[node, SLOTS] + k]] = room[side, k]
    _eliminate(front, leaves.numbers, leaves.nodes[parent, NUMBERS], s)
    for j in range(b):
        room[side, j] = front[0, s + j]
    return parent  # type: ignore[no-any-return]


@compiled
def _between_leaves(leaves: Leaves, a: int, b: int, room: Floats) -> float:
    """Return the sum of z_a·z_b over the common ancestors."""
    spread = 0.0
    while a or b:
        later = max(a, b)
        a = _climb(leaves, a, 0 * a, room) if a == later else a
        b = _climb(leaves, b, 1 + 0 * b, room) if b == later else b
        if a == b:
            own = block(room, 2, 0, 2, leaves.nodes[a, OWN])
            spread += _dot(own, 0, own, 1)
    return spread


@entry
def query_leaves(
    frame: Frame,
    kernel: Covariance,
    leaves: Leaves,
    query: Query,
    room: Floats,
    first: Floats,
    second: Floats,
    same: bool,
    out: Floats,
) -> int:
    """Answer each pair of rows. Returns the first that cannot be answered, or -1."""
    for i in range(len(first)):
        a = b = at = 0
        for side in range(2):
            if not place(frame, kernel, query, side, second if side else first, i):
                return i
            if not (side and same):
                a, b = b, _leaf_of(leaves, query, side)
                at = _condition(leaves, kernel, query, side, b, room)
        if same or a == b:
            spread = _within_leaf(leaves, kernel, query, 1 - same, b, at, room)
        else:
            spread = _between_leaves(leaves, a, b, room)
        if not finish(frame, query, spread, same, out, i):
            return i
    return -1


def room_for(leaves: Leaves) -> Floats:
    """Return one thread's memory: two rows of weights, two of whitened ones, and a spare."""
    return np.zeros((5, int((leaves.nodes[:, OWN] + leaves.nodes[:, GIVEN]).max()) + 1))
