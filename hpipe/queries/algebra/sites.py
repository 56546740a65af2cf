"""A tree of boxes over the sites, and the kernel's values and bounds at its nodes.

Boxes are cut at their middles, which keeps clumps of sites together. They have each term's own
scaled coordinates, so that a sum of kernels with different shapes is bounded term by term.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import TABLES, VALUE, Covariance, squared_distances
from hpipe.engine.primitives.lookup import look_up
from hpipe.engine.primitives.simd import WIDTH, load, splat, store
from hpipe.jit import compiled, entry
from hpipe.model.kernels.terms import Kernel

#: The columns of `nodes`. The low child follows its parent, and a leaf's HIGH is -1.
START, STOP, HIGH, DEPTH = range(4)
#: Row j of the reaches is where the kernel has fallen to 2⁻ʲ of its variance.
LEVELS = 200


class SiteTree(NamedTuple):
    nodes: Ints
    #: Each node's lowest and highest corner: (nodes, 2, coordinates).
    boxes: Floats
    #: Scaled coordinates in the tree's order, one site per column.
    points: Floats


def site_tree(scaled: Floats) -> tuple[SiteTree, Ints]:
    """Return the tree over these points (as rows), and the order that it has them in."""
    order, room = np.arange(len(scaled)), 2 * len(scaled)
    nodes, boxes = np.zeros((room, 4), dtype=np.int64), np.zeros((room, 2, scaled.shape[1]))
    count = _grow(scaled, order, nodes, boxes)
    return SiteTree(nodes[:count].copy(), boxes[:count].copy(), scaled[order].T.copy()), order


@entry
def _grow(points: Floats, order: Ints, nodes: Ints, boxes: Floats) -> int:
    waiting, count = [(0, len(points), -1, 0)], 0
    while waiting:
        start, stop, parent, depth = waiting.pop()
        nodes[count, START], nodes[count, STOP] = start, stop
        nodes[count, HIGH], nodes[count, DEPTH] = -1, depth
        if parent >= 0:
            nodes[parent, HIGH] = count
        axis, longest = 0, 0.0
        for k in range(points.shape[1]):
            low, high = math.inf, -math.inf
            for i in range(start, stop):
                low, high = min(low, points[order[i], k]), max(high, points[order[i], k])
            boxes[count, 0, k], boxes[count, 1, k] = low, high
            if high - low > longest:
                axis, longest = k, high - low
        if stop - start > WIDTH:
            middle = start
            for i in range(start, stop):
                if points[order[i], axis] < boxes[count, 0, axis] + longest / 2:
                    order[i], order[middle] = order[middle], order[i]
                    middle += 1
            if middle in (start, stop):
                middle = (start + stop) // 2
            waiting.append((middle, stop, count, depth + 1))
            waiting.append((start, middle, -1, depth + 1))
        count += 1
    return count


def reaches_of(kernel: Kernel, dimensions: int) -> Floats:
    """Return the squared scaled distances (LEVELS, terms) beyond which ρ is at most 2⁻ʲ."""
    d, levels = 2 ** np.linspace(-20, 62, 82 * 32 + 1), 0.5 ** np.arange(LEVELS)
    squares, found = np.append(d * d, np.inf), []
    for term in (factor for one in kernel.terms for factor in one._factors):
        values = term._curve(d, term._shapes, dimensions)[0]
        found.append(squares[np.searchsorted(-np.maximum.accumulate(values[::-1])[::-1], -levels)])
    return np.column_stack(found)


@compiled
def kernel_at(kernel: Covariance, spots: Floats, side: int, points: Floats, j: int) -> Any:
    """Return the kernel between one of the spots and the eight points from j on."""
    values, d = splat(0.0), kernel.metrics.shape[1]
    for term in range(len(kernel.variances)):
        squared = squared_distances(spots, side, points, j, term * d, term * d + d)
        values += kernel.variances[term] * look_up(kernel.tables, term * TABLES + VALUE, squared)
    return values


@compiled
def bound_kernel(out: Floats, kernel: Covariance, spots: Floats, tree: SiteTree, node: int) -> None:
    """out[node] = the least and the greatest kernel value in its box, from each of two spots."""
    values, d = splat(0.0), kernel.metrics.shape[1]
    for term in range(len(kernel.variances)):
        for side in range(2):
            near = far = 0.0
            for axis in range(term * d, term * d + d):
                below = tree.boxes[node, 0, axis] - spots[axis, side]
                above = spots[axis, side] - tree.boxes[node, 1, axis]
                gap, span = max(max(below, above), 0.0), min(below, above)
                near, far = near + gap * gap, far + span * span
            out[node, 2 * side], out[node, 2 * side + 1] = far, near
        squared = load(out, node, 0)
        values += kernel.variances[term] * look_up(kernel.tables, term * TABLES + VALUE, squared)
    store(out, node, 0, values)


@compiled
def leaves_near(out: Ints, tree: SiteTree, low: Floats, high: Floats, reach: Floats) -> int:
    """List, in order, the leaves within a term's reach of some boxes, and return their count.

    The boxes' corners are the columns of `low` and `high`. The end of `out` is the stack.
    """
    count, top, d = 0, len(out) - 1, len(low) // len(reach)
    out[top] = 0
    while top < len(out):
        node, near = out[top], False
        top += 1
        for box in range(low.shape[1]):
            for term in range(len(reach)):
                squared = 0.0
                for axis in range(term * d, term * d + d):
                    below = tree.boxes[node, 0, axis] - high[axis, box]
                    gap = max(max(below, low[axis, box] - tree.boxes[node, 1, axis]), 0.0)
                    squared += gap * gap
                near |= squared < reach[term]
        if near and tree.nodes[node, HIGH] < 0:
            out[count] = node
            count += 1
        elif near:
            top -= 2
            out[top], out[top + 1] = node + 1, tree.nodes[node, HIGH]
    return count


@entry
def _list_leaves(out: Ints, tree: SiteTree, low: Floats, high: Floats, reach: Floats) -> int:
    return leaves_near(out, tree, low, high, reach)


def sites_near(tree: SiteTree, sites: Ints, reach: Floats) -> Ints:
    """Return, in order, the sites of the leaves within reach of the box around these sites."""
    points, found = tree.points[:, sites], np.empty(len(tree.nodes) + 2, dtype=np.int64)
    corners = points.min(axis=1)[:, None].copy(), points.max(axis=1)[:, None].copy()
    starts, stops = tree.nodes[found[: _list_leaves(found, tree, *corners, reach)], :2].T
    ends = np.cumsum(stops - starts)
    return np.asarray(np.arange(ends[-1]) + np.repeat(stops - ends, stops - starts))
