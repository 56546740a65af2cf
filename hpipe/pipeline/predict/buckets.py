"""Coming back to a bucket to krige in it, with its factors from the way up if they were kept."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import TaskRef

from hpipe.engine.messages import Factors
from hpipe.model.model import Model
from hpipe.pipeline.solvers.conditioning import replicates_together
from hpipe.pipeline.solvers.walk import Outcome, Visit, Visitor, Walk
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
    kept, room = set(), _KEPT_BYTES / passes
    for bucket in sorted(buckets):
        if (room := room - 8 * manifest.costs[bucket][5]) >= 0:
            kept.add(bucket)
    return frozenset(kept)


def visit_bucket(
    walk: Walk,
    step: str,
    bucket: int,
    visitor: Visitor,
    reports: Mapping[int, TaskRef],
    givens: Mapping[int, TaskRef | None],
    *arguments: Any,
) -> TaskRef:
    """Add a visit whose visitor takes a Bucket."""
    report = reports[bucket] if bucket in walk.one.keeping else None
    return walk.visit(step, bucket, _with_factors, givens[bucket], [], report, visitor, *arguments)


def _with_factors(
    at: Visit, report: Outcome[Any] | None, visitor: Visitor, *arguments: Any
) -> Outcome[Any]:
    kept = report.sent[1:] if report else ()
    return visitor(Bucket(**vars(at), factors=kept[0].open if kept else tuple), *arguments)
