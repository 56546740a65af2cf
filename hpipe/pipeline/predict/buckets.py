"""Coming back to a bucket to krige in it, with its factors from the way up if they were kept."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import TaskRef

from hpipe.engine.messages import Factors
from hpipe.model.model import Model
from hpipe.pipeline.predict.results import joined_pieces
from hpipe.pipeline.solvers.conditioning import replicates_together
from hpipe.pipeline.solvers.visits import Outcome, Visit, Visitor, hand_down
from hpipe.pipeline.solvers.walk import Walk
from hpipe.store.manifest import Manifest

#: Factors are kept for buckets whose workspaces add up to so many bytes, and take less than that.
_KEPT_BYTES = 2 << 30


@dataclass(frozen=True)
class Bucket(Visit):
    factors: Factors = tuple


def worth_keeping(
    manifest: Manifest, model: Model, buckets: Iterable[int], folds: int = 1
) -> frozenset[int]:
    """Return the buckets whose factors are to wait, on the workers' disks, for their targets."""
    passes = folds * sum(-(-len(group) // replicates_together(model)) for group in manifest.groups)
    return _fitting(manifest, buckets, _KEPT_BYTES / passes)


def _fitting(manifest: Manifest, buckets: Iterable[int], room: float) -> frozenset[int]:
    kept = set()
    for bucket in sorted(buckets):
        if (room := room - 8 * manifest.costs[bucket][5]) >= 0:
            kept.add(bucket)
    return frozenset(kept)


def by_head(walk: Walk, buckets: Iterable[int]) -> dict[int, list[int]]:
    """Group buckets by the walk's task that holds them."""
    heads, found = list(walk.tasks), defaultdict(list)
    for bucket in buckets:
        found[heads[bisect.bisect(heads, bucket) - 1]].append(bucket)
    return found


def visit_buckets(
    walk: Walk,
    step: str,
    buckets: Collection[int],
    visitor: Visitor,
    reports: Mapping[int, TaskRef],
    givens: Mapping[int, TaskRef | None],
    *arguments: Any,
) -> TaskRef:
    """Add a task for some buckets of one head. Its visitor takes a Bucket, and returns pieces."""
    (head,) = by_head(walk, buckets)
    way = {*buckets, *(part for part in walk.store.manifest.outline.above(buckets) if part >= head)}
    if len(walk.tasks[head]) > 1:  # the factors wait only within this task
        walk = walk.numbered(0, keeping=_fitting(walk.store.manifest, buckets, _KEPT_BYTES))
    kept = not walk.one.keeping.isdisjoint(buckets)
    at = (head, reports, givens[head], _on_the_way)
    arguments = (*[None] * (not kept), visitor, *arguments)
    return walk.through(step, *at, *arguments, combine=joined_pieces, only=way, revisit=kept)


def _on_the_way(
    at: Visit, report: Outcome[Any] | None, visitor: Visitor, *arguments: Any
) -> Outcome[Any]:
    if at.below:
        return hand_down(at)
    kept = report.sent[1:] if report else ()
    return visitor(Bucket(**vars(at), factors=kept[0].open if kept else tuple), *arguments)
