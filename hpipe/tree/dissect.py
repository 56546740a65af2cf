"""Planning a whole subtree by nested dissection."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import Cut, choose_cut
from hpipe.tree.layers import LAYER, LIKE, SITE, handed, separate_layers
from hpipe.tree.rules import Rule
from hpipe.tree.tree import INNER, LEAF, NODE


def dissect(
    sites: Floats,
    spacing: Floats,
    layers: Ints,
    cell: Floats,
    given: tuple[Floats, Floats, Ints],
    rule: Rule,
) -> tuple[Any, Floats, Ints, Floats, Ints]:
    """Plan a subtree over the sites, under `given` points with their reach and their marks.

    Returns its nodes, cuts and slots, then its own points and their marks.
    """
    b, d = given[0].shape
    room = len(sites) + b + 64
    while True:
        nodes, cuts = np.zeros(room // 4, dtype=NODE), np.zeros(room // 4)
        points, reach = np.empty((2 * room, d)), np.empty(2 * room)
        marks = np.full((2 * room, 3), -1)
        slots, members = np.empty(24 * room, dtype=np.int32), np.empty(24 * room, dtype=np.int32)
        points[:b], reach[:b], marks[:b] = given
        slots[:b] = members[:b] = np.arange(b)
        nodes[0]["n_given"] = b
        filled = (nodes, cuts, points, reach, marks, slots, members)
        if count := _grow(
            sites, spacing, layers, cell, np.full(rule.layers, np.inf), rule, *filled
        ):
            break
        room *= 4
    last = nodes[count - 1]
    own = slice(b, last["own"] + last["n_own"])
    n_slots = last["given"] + last["n_given"]
    return nodes[:count], cuts[:count], slots[:n_slots], points[own], marks[own]


@entry
def _grow(
    sites: Floats,
    spacing: Floats,
    layers: Ints,
    root_cell: Floats,
    root_finest: Floats,
    rule: Rule,
    nodes: Any,
    cuts: Floats,
    points: Floats,
    reach: Floats,
    marks: Ints,
    slots: Ints,
    members: Ints,
) -> int:
    """Fill the arrays in preorder. Returns the number of nodes, or 0 if there is no room."""
    n_points = n_slots = nodes[0].n_given
    count, taken = 0, np.zeros(len(sites), dtype=np.bool_)
    waiting: list[tuple[Ints, Floats, int, Floats]] = [
        (np.arange(len(sites)), root_cell, -1, root_finest)
    ]
    while waiting:
        rows, cell, parent, finest = waiting.pop()
        if count == len(nodes):
            return 0
        node = nodes[count]
        node.kind, node.parent, node.high, node.own, node.twin = LEAF, parent, -1, n_points, count
        if count:
            above = nodes[parent]
            front = np.empty(above.n_own + above.n_given, dtype=np.int64)
            if n_slots + len(front) > len(slots):
                return 0
            above.high, node.depth, node.given = count, above.depth + 1, n_slots
            for slot in range(len(front)):
                beyond = slot - above.n_own
                front[slot] = above.own + slot if beyond < 0 else members[above.given + beyond]
            wanted = handed(points, reach, marks, front, cell, rule.layers)
            for slot in range(len(front)):
                slots[n_slots], members[n_slots] = slot, front[slot]
                n_slots += wanted[slot]
            node.n_given = n_slots - node.given

        axis, cut = choose_cut(sites, rows) if len(rows) > rule.leaf_sites else (-1, 0.0)
        if axis >= 0:
            node.kind, node.axis, cuts[count] = INNER, axis, cut
            counts, finest = np.empty(rule.layers, dtype=np.int64), finest.copy()
            for layer in range(rule.layers):
                counts[layer] = 0
            for row in rows:
                counts[layers[row]] += 1
            here = Cut(cell, axis, cut, len(rows), np.inf)
            n_points = separate_layers(
                sites,
                spacing,
                layers,
                rows,
                here,
                counts,
                finest,
                rule,
                points,
                reach,
                marks,
                n_points,
            )
            if n_points < 0:
                return 0
            for point in range(node.own, n_points):
                if marks[point, SITE] >= 0:
                    taken[marks[point, SITE]] = True
            for side in range(2):
                waiting.append((*_half(sites, rows, taken, cell, axis, cut, side), count, finest))
        elif n_points + len(rows) > len(points):
            return 0
        else:
            for row in rows:
                marks[n_points, SITE] = row
                marks[n_points, LAYER] = marks[n_points, LIKE] = layers[row]
                for k in range(sites.shape[1]):
                    points[n_points, k] = sites[row, k]
                n_points += 1
        node.n_own = n_points - node.own
        count += 1
    return count


@compiled
def _half(
    sites: Floats, rows: Ints, taken: Flags, cell: Floats, axis: int, cut: float, low: int
) -> tuple[Ints, Floats]:
    """Return the rows and the cell of the low (1) or high (0) side."""
    kept, count = np.empty(len(rows), dtype=np.int64), 0
    for row in rows:
        kept[count] = row
        count += not taken[row] and (sites[row, axis] < cut) == low
    half = cell.copy()
    half[low, axis] = cut
    return kept[:count], half
