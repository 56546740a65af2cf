"""Chen and Stein's tree: a regular grid of landmarks in each node's bounding box."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.tree.cuts import TIE, box_of, cut_of
from hpipe.tree.tree import INNER, LEAF, NODE

#: A leaf of the paper's tree that holds more sites than this, through targets, is cut further.
_CROWDED = 3000


def height_of(n_sites: int, rank: int) -> int:
    """Return the tree's height, at which leaves hold from `rank` to twice `rank` sites."""
    return max(0, math.floor(math.log2(n_sites / rank)))


def grid_in(box: Floats, rank: int) -> Floats:
    """Return the centres of at most `rank` equal cells, as near to cubes as they can be."""
    sides = np.maximum(box[1] - box[0], 0.0)
    counts = np.ones(len(sides), dtype=int)
    while sides.any():
        lengths = sides / counts
        axis = np.argmax(lengths * TIE >= lengths.max())
        if counts.prod() // counts[axis] * (counts[axis] + 1) > rank:
            break
        counts[axis] += 1
    axes = [
        low + (np.arange(n) + 0.5) / n * side
        for low, side, n in zip(box[0], sides, counts, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(sides))


def plant(
    sites: Floats, observed: Flags, n_given: int, height: int, rank: int
) -> tuple[Any, Floats, Ints, Floats, Ints]:
    """Plan a subtree of this height, and return what `dissect` does.

    Only observed sites steer the cuts, so targets to be simulated leave the model as it is.
    """
    nodes: list[Any] = []
    cuts, slots, points, origins = [], [], [], []
    n_points, n_slots = n_given, 0
    waiting = [(np.arange(len(sites)), -1, 0, n_given)]
    while waiting:
        rows, parent, depth, b = waiting.pop()
        index, steering = len(nodes), sites[rows[observed[rows]]]
        if depth >= height and len(rows) > max(_CROWDED, 4 * rank):
            steering = sites[rows]
        elif depth >= height:
            steering = steering[:0]
        axis, cut = cut_of(steering)
        own = sites[rows] if axis < 0 else grid_in(box_of(steering), rank)
        kind = LEAF if axis < 0 else INNER
        nodes.append([kind, parent, -1, depth, max(axis, 0), n_points, len(own), n_slots, b, index])
        if parent >= 0:
            nodes[parent][2] = index
        if kind == INNER:
            high = sites[rows, axis] >= cut
            waiting += [(rows[side], index, depth + 1, len(own)) for side in (high, ~high)]
        cuts.append(cut)
        slots.append(np.arange(b))
        points.append(own)
        origins.append(rows if kind == LEAF else np.full(len(own), -1))
        n_points, n_slots = n_points + len(own), n_slots + b
    records = np.array(nodes, dtype=np.int64).view(NODE)[:, 0]
    return (
        records,
        np.array(cuts),
        np.concatenate(slots),
        np.vstack(points),
        np.concatenate(origins),
    )
