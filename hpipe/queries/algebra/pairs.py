"""The product tree of Moore and Russell: bounded sums over sites, and over pairs of them.

A node of pairs lies in the product of two boxes of the site tree. Its weights k(a, xᵢ)·k(b, xⱼ)
are bounded by products of the boxes' own bounds, which each query works out once. That serves any
decreasing kernel, and for two balls it is at least as tight as the paper's table 1.

A node is cut off if its error bound is within its share of the budget that is left, in
proportion to its entries. Far nodes go first, so that near ones inherit what they did not use.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.primitives.simd import WIDTH, store
from hpipe.jit import compiled, entry
from hpipe.queries.algebra.frame import Query
from hpipe.queries.algebra.sites import HIGH, START, STOP, SiteTree, bound_kernel, kernel_at

#: The further columns of a node of pairs: the site tree's nodes that hold its rows and columns.
ROWS, COLUMNS = 3, 4
#: So few entries are summed exactly, and not split further.
_BIN = 64


class PairTree(NamedTuple):
    """M's upper triangle, with its diagonal halved, in the tree's order."""

    nodes: Ints
    #: Each node's sum of entries, and of their absolute values.
    sums: Floats
    rows: Ints
    columns: Ints
    values: Floats


class Memo(NamedTuple):
    """One thread's memory. An entry is current if its stamp is that of the query, stamps[-1]."""

    #: By node of the site tree, and then by run of eight sites.
    stamps: Ints
    bounds: Floats
    #: The kernel from each of the two points to the sites.
    values: Floats
    stack: Ints
    #: Lists of leaves and sites, for the hybrid methods.
    leaves: Ints
    sites: Ints


def pair_tree(tree: SiteTree, upper: Any) -> PairTree:
    """Arrange the entries of a sparse upper triangle."""
    entries = upper.tocoo()
    rows, columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
    values, sides = entries.data.copy(), np.ptp(tree.boxes, axis=1).max(axis=1)
    sides[tree.nodes[:, HIGH] < 0], room = -1.0, len(values) // 8 + 8
    while True:
        nodes, sums = np.zeros((room, 5), dtype=np.int64), np.zeros((room, 2))
        if count := _arrange(tree, sides, PairTree(nodes, sums, rows, columns, values)):
            return PairTree(nodes[:count].copy(), sums[:count].copy(), rows, columns, values)
        room *= 4


@entry
def _arrange(tree: SiteTree, sides: Floats, pairs: PairTree) -> int:
    """Split the wider of each node's boxes. Returns the count of nodes, or 0 if they do not fit."""
    waiting, count, nodes = [(0, len(pairs.values), 0, 0, -1)], 0, pairs.nodes
    while waiting:
        start, stop, p, q, parent = waiting.pop()
        by_row = sides[p] >= sides[q]
        box, keys, middle = p if by_row else q, pairs.rows if by_row else pairs.columns, start
        high = tree.nodes[box, HIGH]
        for i in range(start, stop if high >= 0 else start):
            if keys[i] < tree.nodes[high, START]:
                pairs.rows[i], pairs.rows[middle] = pairs.rows[middle], pairs.rows[i]
                pairs.columns[i], pairs.columns[middle] = pairs.columns[middle], pairs.columns[i]
                pairs.values[i], pairs.values[middle] = pairs.values[middle], pairs.values[i]
                middle += 1
        below, above = ((p + 1, q), (high, q)) if by_row else ((p, q + 1), (p, high))
        if high >= 0 and middle in (start, stop):  # the box only narrows
            p, q = above if middle == start else below
            waiting.append((start, stop, p, q, parent))
            continue
        if count == len(nodes):
            return 0
        nodes[count, START], nodes[count, STOP], nodes[count, HIGH] = start, stop, -1
        nodes[count, ROWS], nodes[count, COLUMNS] = p, q
        if parent >= 0:
            nodes[parent, HIGH] = count
        for i in range(start, stop):
            pairs.sums[count, 0] += pairs.values[i]
            pairs.sums[count, 1] += abs(pairs.values[i])
        if high >= 0 and stop - start > _BIN:
            waiting.append((middle, stop, above[0], above[1], count))
            waiting.append((start, middle, below[0], below[1], -1))
        count += 1
    return count


@entry
def node_sums(tree: SiteTree, table: Floats, out: Floats) -> None:
    """Add up the rows of a table over each node's sites."""
    for node in range(len(tree.nodes) - 1, -1, -1):
        for j in range(table.shape[1]):
            if tree.nodes[node, HIGH] >= 0:
                out[node, j] = out[node + 1, j] + out[tree.nodes[node, HIGH], j]
                continue
            for i in range(tree.nodes[node, START], tree.nodes[node, STOP]):
                out[node, j] += table[i, j]


@compiled
def _recall_bounds(kernel: Covariance, tree: SiteTree, query: Query, memo: Memo, node: int) -> None:
    if memo.stamps[node] != memo.stamps[len(memo.stamps) - 1]:
        memo.stamps[node] = memo.stamps[len(memo.stamps) - 1]
        bound_kernel(memo.bounds, kernel, query.spots, tree, node)


@compiled
def _recall_values(kernel: Covariance, tree: SiteTree, query: Query, memo: Memo, box: int) -> None:
    """Have the kernel ready at a box's sites."""
    for run in range(tree.nodes[box, START] // WIDTH, (tree.nodes[box, STOP] - 1) // WIDTH + 1):
        if memo.stamps[len(tree.nodes) + run] != memo.stamps[len(memo.stamps) - 1]:
            memo.stamps[len(tree.nodes) + run] = memo.stamps[len(memo.stamps) - 1]
            for side in range(2):
                values = kernel_at(kernel, query.spots, side, tree.points, run * WIDTH)
                store(memo.values, side, run * WIDTH, values)


@compiled
def _push(stack: Ints, top: int, low: int, high: int, low_is_nearer: bool) -> int:
    stack[top + 1 - low_is_nearer], stack[top + low_is_nearer] = low, high
    return top + 2


@compiled
def sum_over_sites(
    kernel: Covariance,
    tree: SiteTree,
    weights: Floats,
    totals: Floats,
    query: Query,
    memo: Memo,
    side: int,
    for_means: float,
    for_rest: float,
) -> None:
    """Add Σ k(point, xᵢ)·weights[i] to the point's sums, within two budgets.

    `totals` holds each node's sums of the weights, and then of the sizes that each budget covers.
    """
    c, top, left, least, most = weights.shape[1], 1, len(weights), 2 * side, 2 * side + 1
    memo.stack[0], bounds = 0, memo.bounds
    _recall_bounds(kernel, tree, query, memo, 0 * top)
    while top:
        top -= 1
        node = memo.stack[top]
        start, stop, high = tree.nodes[node, START], tree.nodes[node, STOP], tree.nodes[node, HIGH]
        half, share = (bounds[node, most] - bounds[node, least]) / 2, (stop - start) / left
        errors = half * totals[node, c], half * totals[node, c + 1]
        if errors[0] <= share * for_means and errors[1] <= share * for_rest:
            for j in range(c if bounds[node, most] else 0):
                query.sums[side, j] += (bounds[node, least] + half) * totals[node, j]
            for_means, for_rest = for_means - errors[0], for_rest - errors[1]
        elif high < 0:
            _recall_values(kernel, tree, query, memo, node)
            for i in range(start, stop):
                for j in range(c):
                    query.sums[side, j] += memo.values[side, i] * weights[i, j]
        else:
            _recall_bounds(kernel, tree, query, memo, node + 1)
            _recall_bounds(kernel, tree, query, memo, high)
            top = _push(
                memo.stack, top, node + 1, high, bounds[node + 1, most] > bounds[high, most]
            )
            continue
        left -= stop - start


@compiled
def _weight(bounds: Floats, pairs: PairTree, node: int, most: int) -> float:
    """Return a bound on k(a, xᵢ)·k(b, xⱼ) + k(a, xⱼ)·k(b, xᵢ): from above if `most` is 1."""
    p, q = pairs.nodes[node, ROWS], pairs.nodes[node, COLUMNS]
    return bounds[p, most] * bounds[q, 2 + most] + bounds[q, most] * bounds[p, 2 + most]  # type: ignore[no-any-return]


@compiled
def sum_over_pairs(
    kernel: Covariance, tree: SiteTree, pairs: PairTree, query: Query, memo: Memo, budget: float
) -> float:
    """Return k(a)ᵀM k(b), within the budget."""
    found, top, left, nodes, k = 0.0, 1, len(pairs.values), pairs.nodes, memo.values
    memo.stack[0] = 0
    for side in range(ROWS, COLUMNS + 1):
        _recall_bounds(kernel, tree, query, memo, nodes[0, side])
    while top:
        top -= 1
        node = memo.stack[top]
        start, stop, high = nodes[node, START], nodes[node, STOP], nodes[node, HIGH]
        least, most = _weight(memo.bounds, pairs, node, 0), _weight(memo.bounds, pairs, node, 1)
        error = (most - least) / 2 * pairs.sums[node, 1]
        if error <= (stop - start) / left * budget:
            found, budget = found + (most + least) / 2 * pairs.sums[node, 0], budget - error
        elif high < 0:
            for side in range(ROWS, COLUMNS + 1):
                _recall_values(kernel, tree, query, memo, nodes[node, side])
            for at in range(start, stop):
                i, j = pairs.rows[at], pairs.columns[at]
                found += pairs.values[at] * (k[0, i] * k[1, j] + k[0, j] * k[1, i])
        else:
            for side in range(ROWS, COLUMNS + 1):
                _recall_bounds(kernel, tree, query, memo, nodes[node + 1, side])
                _recall_bounds(kernel, tree, query, memo, nodes[high, side])
            nearer = _weight(memo.bounds, pairs, node + 1, 1) > _weight(memo.bounds, pairs, high, 1)
            top = _push(memo.stack, top, node + 1, high, nearer)
            continue
        left -= stop - start
    return found
