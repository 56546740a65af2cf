"""Grouping parts into tasks, so that a pass has a few thousand at most.

A task may take a whole branch of the outline, part by part, so its memory stays that of a subtree.
Fewer tasks spare the scheduler, and leave fewer messages waiting.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Ints
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import Manifest
from hpipe.store.parts import Parts, Readable

#: A task stays short, so that a lost worker costs little and progress shows. Yet a likelihood has
#: at most about so many branches.
_TASK_FLOPS, _MOST_BRANCHES = 1.5e10, 1024
#: The workers may idle for this share of a pass.
_SLACK = 0.08
#: In a pass that comes down again, the parts to the first depth always have tasks of their own,
#: and never more parts than a full tree has to the second.
_DEPTHS = (6, 9)
#: Between those, their messages may take so many bytes of each worker's disk.
_WAITING_BYTES = 4e9
#: A message is over about this share of its part's largest front.
_GIVEN_SHARE = 0.65


class Branch(NamedTuple):
    """A part and all that are under it, in preorder."""

    parts: range
    refs: Sequence[Readable]
    #: The high child of each, or -1.
    highs: Ints

    def ref(self, part: int) -> Readable:
        return self.refs[part - self.parts.start]

    def children(self, part: int) -> tuple[int, ...]:
        high = int(self.highs[part - self.parts.start])
        return (part + 1, high) if high >= 0 else ()


def branch_at(store: Parts, head: int) -> Branch:
    outline, last = store.manifest.outline, head
    while children := outline.children(last):
        last = children[1]
    parts = range(head, last + 1)
    return Branch(parts, store.span(parts), outline.nodes["high"][head : last + 1].astype(np.int32))


def tasks_of(manifest: Manifest, graph: Graph) -> dict[int, range]:
    """Return the parts of each task, by the first, for a pass that goes up and down again.

    Within a branch no message waits between the two: the way down begins by climbing it again.
    """
    depths, deepest = manifest.outline.nodes["depth"], _DEPTHS[0]
    while deepest < depths.max() and (depths <= deepest + 1).sum() < 2 << _DEPTHS[1]:
        fronts = [manifest.costs[part][2] for part in np.flatnonzero(depths <= deepest + 1)]
        waiting = 8 * sum((_GIVEN_SHARE * front) ** 2 for front in fronts)
        if waiting > _WAITING_BYTES * max(graph.workers, 2):
            break
        deepest += 1
    heads = [*np.flatnonzero(depths <= deepest).tolist(), len(depths)]
    return {head: range(head, end) for head, end in itertools.pairwise(heads)}


def branches_of(manifest: Manifest, workers: int) -> set[int]:
    """Return the parts that each make one task with all that is under them, on a way up alone."""
    outline, flops = manifest.outline, [float(cost[1]) for cost in manifest.costs]
    for part, parent in reversed(list(enumerate(outline.nodes["parent"].tolist()))[1:]):
        flops[parent] += flops[part]
    most, branches = max(_TASK_FLOPS, 2 * flops[0] / _MOST_BRANCHES), {0}
    while divisible := [part for part in branches if outline.children(part)]:
        large = [part for part in divisible if flops[part] > most]
        if not large and (
            len(branches) + len(divisible) > _MOST_BRANCHES
            or _is_even([flops[part] for part in branches], workers)
        ):
            break
        for part in large or divisible:
            branches ^= {part, *outline.children(part)}
    return branches


def _is_even(costs: list[float], workers: int) -> bool:
    loads = [0.0] * workers
    for cost in sorted(costs, reverse=True):
        heapq.heapreplace(loads, loads[0] + cost)
    return max(loads) <= (1 + _SLACK) * sum(costs) / workers
