"""Grouping parts into tasks, for a pass of which only the root's result is wanted.

A task takes a whole branch of the outline, part by part, so its memory stays that of a subtree.
Fewer tasks spare the scheduler, and leave fewer merges to run alone at the end.
"""

from __future__ import annotations

import heapq

from hpipe.store.manifest import Manifest

#: A task stays short, so that a lost worker costs little and progress shows. Yet a pass has at
#: most about so many.
_TASK_FLOPS, _MOST_TASKS = 1.5e10, 2000
#: The workers may idle for this share of a pass.
_SLACK = 0.08


def branches_of(manifest: Manifest, workers: int) -> set[int]:
    """Return the parts that each make one task with all that is under them."""
    outline, flops = manifest.outline, [float(cost[1]) for cost in manifest.costs]
    for part in reversed(range(1, len(outline))):
        flops[outline.nodes["parent"][part]] += flops[part]
    most, branches = max(_TASK_FLOPS, flops[0] / _MOST_TASKS), {0}
    while divisible := [part for part in branches if outline.children(part)]:
        large = [part for part in divisible if flops[part] > most]
        if not large and _is_even([flops[part] for part in branches], workers):
            break
        for part in large or divisible:
            branches ^= {part, *outline.children(part)}
    return branches


def _is_even(costs: list[float], workers: int) -> bool:
    loads = [0.0] * workers
    for cost in sorted(costs, reverse=True):
        heapq.heapreplace(loads, loads[0] + cost)
    return max(loads) <= (1 + _SLACK) * sum(costs) / workers
