"""One part of the planned tree, as flat arrays.

A node's *front* is its own points followed by its given points. The given points are a
subset of the parent's front, and their *slots* are their positions there, in rising order.
A node's own points are conditioned on those of its given points that it *uses*.

A part is either a whole subtree, or a single node near the root whose two children are
*open*: they stand for other parts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpipe.arrays import Floats, Ints
from hpipe.jit import entry

INNER, LEAF, OPEN = 0, 1, 2

#: `own` is the first of the node's rows in `points`; `given` is its first in `slots`.
#: `twin` is the last node whose subtree is a translate of this one's.
FIELDS = ("kind", "parent", "high", "depth", "axis", "own", "n_own", "given", "n_given", "twin")
NODE = np.dtype([(name, np.int64) for name in FIELDS])


class Tree(NamedTuple):
    """Nodes in preorder, so that an inner node's low child follows it."""

    nodes: NDArray[Any]
    #: A point goes to the high child if its coordinate on the node's axis is at least the cut.
    cuts: Floats
    slots: Ints
    #: For each slot, the row in `points` of the point that it holds.
    members: Ints
    #: For each slot, how many of the node's slots from it on are consecutive.
    runs: Ints
    #: The first node's given points, any sites of other parts for halos, then each node's own.
    points: Floats
    #: The positions among each node's given points of those that it uses, and how many they are.
    #: They begin where the node's slots do.
    used: Ints
    n_used: Ints

    @property
    def n_given(self) -> int:
        """The number of points that parts above this one give it."""
        return int(self.nodes[0]["n_given"])

    @property
    def n_borrowed(self) -> int:
        """The number of points that belong to other parts."""
        return int(self.nodes[0]["own"])

    def total_under(self, by_point: Any) -> Any:
        """Return, for each node, the sum over its own points and those of the nodes under it."""
        last = np.arange(len(self.nodes))
        while (inner := self.nodes["kind"][last] == INNER).any():
            last[inner] = self.nodes["high"][last[inner]]
        sums = np.concatenate([[0], np.cumsum(by_point)])
        return sums[(self.nodes["own"] + self.nodes["n_own"])[last]] - sums[self.nodes["own"]]

    def signed_slots(self) -> Ints:
        """Return the slots as `make_tree` takes them."""
        first = np.repeat(self.nodes["given"], self.nodes["n_given"])
        counts = np.repeat(self.n_used, self.nodes["n_given"])
        in_use = (first + self.used)[np.arange(len(first)) - first < counts]
        signed = ~self.slots
        signed[in_use] = self.slots[in_use]
        return signed

    def open_members(self) -> list[Ints]:
        """Return the rows in `points` of each open node's given points."""
        opened = self.nodes[self.nodes["kind"] == OPEN]
        return [self.members[node["given"] :][: node["n_given"]] for node in opened]


def make_tree(nodes: Ints, cuts: Floats, slots: Ints, points: Floats) -> Tree:
    """Assemble a tree from what the store keeps.

    `nodes` has one column per field. The slot of a point that its node does not use is ~slot.
    """
    records = np.array(nodes, dtype=np.int64, order="C").view(NODE)[:, 0]
    slots = np.array(slots, dtype=np.int32)
    members, runs, used = np.empty_like(slots), np.ones_like(slots), np.zeros_like(slots)
    n_used = np.zeros(len(records), dtype=np.int64)
    if len(slots):
        _resolve_slots(records, slots, members, runs, used, n_used)
    cuts, points = np.array(cuts, dtype=float), np.array(points, order="C")
    return Tree(records, cuts, slots, members, runs, points, used, n_used)


def top_node(axis: int, cut: float, given: Floats, own: Floats, slots: tuple[Ints, Ints]) -> Tree:
    """Return the part that is one inner node. `slots` are those of its two children."""
    b, s, low, high = len(given), len(own), len(slots[0]), len(slots[1])
    nodes = [
        [INNER, -1, 2, 0, axis, b, s, 0, b, 0],
        [OPEN, 0, -1, 1, 0, b + s, 0, b, low, 1],
        [OPEN, 0, -1, 1, 0, b + s, 0, b + low, high, 2],
    ]
    every_slot = np.concatenate([np.arange(b), *slots])
    return make_tree(np.array(nodes), np.array([cut, 0, 0]), every_slot, np.vstack([given, own]))


def single_leaf(points: Floats) -> Tree:
    """Return the tree of exact algebra."""
    nodes = np.array([[LEAF, -1, -1, 0, 0, 0, len(points), 0, 0, 0]])
    return make_tree(nodes, np.zeros(1), np.zeros(0, dtype=int), points)


@entry
def _resolve_slots(
    nodes: Any, slots: Ints, members: Ints, runs: Ints, used: Ints, n_used: Ints
) -> None:
    for index in range(len(nodes)):
        node = nodes[index]
        parent = nodes[node.parent]
        for k in range(node.given, node.given + node.n_given):
            if slots[k] < 0:
                slots[k] = ~slots[k]
            else:
                used[node.given + n_used[index]] = k - node.given
                n_used[index] += 1
            beyond = slots[k] - parent.n_own
            if not index:
                members[k] = k
            else:
                members[k] = parent.own + slots[k] if beyond < 0 else members[parent.given + beyond]
        for k in range(node.given + node.n_given - 2, node.given - 1, -1):
            runs[k] += runs[k + 1] * (slots[k + 1] == slots[k] + 1)


@entry
def _descend(nodes: Any, cuts: Floats, points: Floats, ends: Ints) -> None:
    for i in range(len(points)):
        index = 0
        while nodes[index].kind == INNER:
            node = nodes[index]
            index = node.high if points[i, node.axis] >= cuts[index] else index + 1
        ends[i] = index


def locate(nodes: NDArray[Any], cuts: Floats, points: Floats) -> Ints:
    """Return the childless node whose cell holds each point."""
    ends = np.zeros(len(points), dtype=np.int32)
    if len(nodes) > 1:
        _descend(nodes, cuts, np.require(points, float, ["C", "W"]), ends)
    return ends
