"""A piece of a HODLR matrix: a whole subtree, or one off-diagonal block above the subtrees.

A node's points are a range that is halved at its middle. Its block is U·Vᵀ, and U and V lie side
by side in the piece's `bases`, in columns that all the nodes of one level share.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.primitives.blas import cross_product, product
from hpipe.engine.primitives.dense import assign_transposed
from hpipe.engine.primitives.views import block
from hpipe.hodlr.cross import approximate
from hpipe.jit import compiled, entry

LEAF_POINTS = 64
#: The columns of `nodes`. A leaf's rank is -1. A node's level has its columns from OFFSET on.
START, STOP, LEVEL, RANK, OFFSET = range(5)


class Piece(NamedTuple):
    #: In postorder.
    nodes: Ints
    bases: Floats
    #: The diagonal blocks, one below another. A piece above the subtrees has none.
    leaves: Floats


def levels_for(n: int) -> int:
    """Return how many halvings bring n points down to leaves."""
    return max(-(-n // LEAF_POINTS) - 1, 0).bit_length()


def edges_of(n: int, levels: int) -> Ints:
    """Return where the ranges begin and end after so many halvings."""
    edges = np.array([0, n])
    for _ in range(levels):
        edges = np.insert(edges, np.arange(1, len(edges)), (edges[:-1] + edges[1:]) // 2)
    return edges


@functools.lru_cache(maxsize=64)
def nodes_of(n: int) -> Ints:
    """Return the nodes of a subtree, with their ranks still to be found."""
    levels = levels_for(n)
    rows = []
    for level in range(levels + 1):
        edges = edges_of(n, level)
        rows.append(
            np.column_stack(
                np.broadcast_arrays(edges[:-1], edges[1:], level, -(level == levels), 0)
            )
        )
    nodes = np.vstack(rows)
    return np.ascontiguousarray(nodes[np.lexsort((-nodes[:, LEVEL], nodes[:, STOP]))])


def spatial_order(places: Floats) -> Ints:
    """Return the order (of rows) in which each node is cut at the median of its longest side."""
    n, order = len(places), np.argsort(places[:, 0], kind="stable")
    for level in range(levels_for(n) if places.shape[1] > 1 else 0):
        edges, sorted_places = edges_of(n, level), places[order]
        sides = np.maximum.reduceat(sorted_places, edges[:-1]) - np.minimum.reduceat(
            sorted_places, edges[:-1]
        )
        node = np.repeat(np.arange(len(sides)), np.diff(edges))
        order = order[np.lexsort((sorted_places[np.arange(n), sides.argmax(axis=1)[node]], node))]
    return order


@entry
def compress_blocks(
    kernels: tuple[Covariance, Covariance],
    points: Floats,
    places: Floats,
    tol: float,
    scale: float,
    limit: int,
    effort: int,
    nodes: Ints,
    leaves: Floats,
) -> tuple[Floats, int]:
    """Fill in the nodes and leaves. Returns the bases, and 0 or what `approximate` failed with."""
    found, widths, axes = [], np.zeros(65, dtype=np.int64), len(points)
    for index in range(len(nodes)):
        start, size = nodes[index, START], nodes[index, STOP] - nodes[index, START]
        own = block(points, 0, start, axes, size)
        if nodes[index, RANK] < 0:
            fill(block(leaves, start, 0, size, size), kernels[0], own, own, False)
            continue
        bases, rank = approximate(
            kernels,
            own,
            block(places, 0, start, len(places), size),
            size // 2,
            tol,
            scale,
            limit,
            effort,
        )
        if rank < 0:
            return bases, rank
        found.append(bases)
        nodes[index, RANK] = rank
        widths[nodes[index, LEVEL] + 1] = max(widths[nodes[index, LEVEL] + 1], rank)
    for level in range(1, len(widths)):
        widths[level] += widths[level - 1]
    out, count = np.zeros((points.shape[1], widths[-1])), 0
    for index in range(len(nodes)):
        nodes[index, OFFSET] = widths[nodes[index, LEVEL]]
        if nodes[index, RANK] >= 0:
            _place(out, nodes, index, found[count])
            count += 1
    return out, 0


@compiled
def _place(out: Floats, nodes: Ints, index: int, bases: Floats) -> None:
    start, rank, size = nodes[index, START], nodes[index, RANK], bases.shape[1]
    assign_transposed(
        block(out, start, nodes[index, OFFSET], size, rank), 1.0, block(bases, 0, 0, rank, size)
    )


@compiled
def halves(table: Floats, nodes: Ints, index: int, left: int, width: int) -> tuple[Any, Any]:
    """Return some columns of the table, at the low and the high half of a node's points."""
    start, size = nodes[index, START], nodes[index, STOP] - nodes[index, START]
    return block(table, start, left, size // 2, width), block(
        table, start + size // 2, left, size - size // 2, width
    )


@entry
def add_product(out: Floats, piece: Piece, below: Piece, x: Floats, spare: Floats) -> None:
    """Add the piece times x. `below` is the same piece of the matrix's transpose."""
    c = x.shape[1]
    for index in range(len(piece.nodes)):
        start = piece.nodes[index, START]
        size = piece.nodes[index, STOP] - piece.nodes[index, START]
        if piece.nodes[index, RANK] < 0:
            product(
                block(out, start, 0, size, c),
                1.0,
                1.0,
                block(piece.leaves, start, 0, size, size),
                block(x, start, 0, size, c),
            )
            continue
        for side in range(2):
            nodes, bases = (below.nodes, below.bases) if side else (piece.nodes, piece.bases)
            uv = halves(bases, nodes, index, nodes[index, OFFSET], nodes[index, RANK])
            weights = block(spare, 0, 0, nodes[index, RANK], c)
            cross_product(
                weights, 0.0, 1.0, uv[1 - side], halves(x, nodes, index, 0 * c, c)[1 - side]
            )
            product(halves(out, nodes, index, 0 * c, c)[side], 1.0, 1.0, uv[side], weights)
