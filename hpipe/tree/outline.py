"""The top of the tree: the cuts that divide the sites into buckets, one per subtree.

Each node of the outline is one part of the store, and its index in preorder is the part's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.tree.cuts import cut_of, halves
from hpipe.tree.landmarks import height_of
from hpipe.tree.methods import HODLR, ChenStein, Exact, Method, Separators
from hpipe.tree.tree import INNER, LEAF, NODE, locate


@dataclass(frozen=True)
class Outline:
    """Nodes in preorder, of which only kind, parent, high, depth and axis are set."""

    nodes: Any
    cuts: Floats

    def __len__(self) -> int:
        return len(self.cuts)

    @property
    def buckets(self) -> list[int]:
        """The parts that are whole subtrees."""
        return [int(part) for part in np.flatnonzero(self.nodes["kind"] == LEAF)]

    def children(self, part: int) -> tuple[int, ...]:
        """Return the low and high child, or nothing for a bucket."""
        high = int(self.nodes["high"][part])
        return (part + 1, high) if high >= 0 else ()

    def split(self, part: int) -> tuple[int, float]:
        """Return the axis and place of an inner part's cut."""
        return int(self.nodes["axis"][part]), float(self.cuts[part])

    def above(self, parts: Iterable[int]) -> set[int]:
        """Return the parts that have one of these under them."""
        found: set[int] = set()
        for part in parts:
            while (part := int(self.nodes["parent"][part])) >= 0 and part not in found:
                found.add(part)
        return found

    def cells_above(self, part: int, root: Floats) -> dict[int, Floats]:
        """Return the cell of each part above this one."""
        cells, above, cell = {}, 0, root
        while above != part:
            cells[above], side = cell, int(part >= self.children(above)[1])
            above, cell = self.children(above)[side], halves(cell, *self.split(above))[side]
        return cells

    def cells(self, root: Floats) -> list[Floats]:
        """Return every part's cell."""
        cells = [root] * len(self)
        for part in range(len(self)):
            if children := self.children(part):
                cells[children[0]], cells[children[1]] = halves(cells[part], *self.split(part))
        return cells

    def bucket_of(self, points: Floats) -> Ints:
        """Return the bucket that each point falls in."""
        return locate(self.nodes, self.cuts, points)

    def buckets_meeting(self, box: Floats) -> list[int]:
        """Return the buckets that a point inside the box can fall in."""
        found, waiting = [], [0]
        while waiting:
            part = waiting.pop()
            if children := self.children(part):
                axis, cut = self.split(part)
                waiting += [children[1]] * int(box[1, axis] >= cut)
                waiting += [children[0]] * int(box[0, axis] < cut)
            else:
                found.append(part)
        return found


def outline_from(splits: list[tuple[int, float] | None]) -> Outline:
    """Return the outline whose parts, in preorder, have these cuts, or None for a bucket."""
    nodes, cuts = np.zeros(len(splits), dtype=NODE), np.zeros(len(splits))
    waiting = [(-1, 0)]
    for part, split in enumerate(splits):
        parent, depth = waiting.pop()
        node = nodes[part]
        node["kind"], node["parent"], node["high"], node["depth"] = LEAF, parent, -1, depth
        if parent >= 0:
            nodes[parent]["high"] = part
        if split is not None:
            node["kind"], (node["axis"], cuts[part]) = INNER, split
            waiting += [(part, depth + 1)] * 2
    return Outline(nodes, cuts)


def sample_size(n_sites: int) -> int:
    """Return how many sites steer the outline. It never falls as the count rises."""
    return min(max(n_sites // 64, 1 << 15), 1 << 20)


def draw_outline(
    sample: Floats, n_sites: int, n_observed: int, method: Method, deep: int
) -> Outline:
    """Cut the sample until its buckets stand for about `method.subtree` sites or fewer.

    Sites that are `deep` along three axes or more cost more, so fewer are worth two workers.
    """
    depth = 0
    if not isinstance(method, Exact | HODLR):
        depth = math.ceil(math.log2(n_sites / method.subtree))
    if type(method) is Separators and deep > 2 and 3 * n_sites > method.subtree:
        depth = max(depth, 1)
    if isinstance(method, ChenStein):
        depth = min(depth, height_of(n_observed, method.rank))

    def splits(points: Floats, levels: int) -> Iterator[tuple[int, float] | None]:
        axis, cut = cut_of(points) if levels > 0 else (-1, 0.0)
        if axis < 0:
            yield None
            return
        yield axis, cut
        high = points[:, axis] >= cut
        yield from splits(points[~high], levels - 1)
        yield from splits(points[high], levels - 1)

    return outline_from(list(splits(sample, depth)))
