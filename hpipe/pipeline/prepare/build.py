"""Building a store's parts from blocks: scatter, sort, plan the top, plan the subtrees."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.model.geometry import EARTH_RADIUS_KM
from hpipe.pipeline.blocks import Stream
from hpipe.pipeline.prepare.buckets import Builder, Sorted, sites_in_layers
from hpipe.pipeline.prepare.census import Census
from hpipe.pipeline.prepare.sampling import ranks
from hpipe.runtime.graph import Graph, Where, in_waves
from hpipe.store.manifest import Header
from hpipe.store.scratch import Scratch
from hpipe.store.store import SAMPLE
from hpipe.tree.methods import Method
from hpipe.tree.outline import draw_outline
from hpipe.tree.plan import Brief, Planner, Survey
from hpipe.tree.rules import deep_axes

COPIES = "as copies of a pole or of a repeated meridian"
#: The spread of sites that start values and pilot fits use.
SAMPLE_SITES = 800
_SURVEYS = 96


def build_parts(
    scratch: Scratch,
    header: Header,
    method: Method,
    census: Census,
    sample: Floats,
    stream: Stream,
) -> dict[str, Any]:
    """Write the parts that no earlier run has, and return what the manifest says of them all."""
    n_observed = census.n_observed or census.n_sites
    box = header.shape.box_around(census.box)
    radius = EARTH_RADIUS_KM if header.geometry.sphere else 0.0
    places, deep = header.shape.planned(sample), deep_axes(box, n_observed, radius)
    outline = draw_outline(places, census.n_sites, n_observed, method, deep)
    planner = Planner(
        method,
        outline,
        box,
        radius,
        census.n_sites,
        n_observed,
        sites_in_layers(header, census.in_kinds),
    )
    header = dataclasses.replace(header, halo=planner.halo)
    builder = Builder(scratch, header, planner, len(census.patterns))
    where: Where = "anywhere" if len(outline) > 1 else "caller"

    done = scratch.names()
    found = _sorted(builder, stream, census, _sample_limits(header, sample), where, done)

    def plans() -> Iterator[tuple[Any, ...]]:
        for part, plan in planner.plan_top(_Surveys(builder)):
            if f"written{part}" in done:
                yield Builder.recall_written, part
            elif isinstance(plan, Brief):
                builder.post(part, plan)
                yield Builder.write_bucket, part, plan.cell, len(plan.given.places), plan.taken
            else:
                yield Builder.write_top, part, plan
        yield Builder.write_sample, SAMPLE, np.vstack([one.sample for one in found.values()])

    written = in_waves("plan", builder, plans(), len(outline) + 1, where)

    if any(one.shared for one in found.values()):
        kinds = dataclasses.replace(header.geometry.kinds, shared=True)
        header = dataclasses.replace(
            header, geometry=dataclasses.replace(header.geometry, kinds=kinds)
        )
    n_sites = sum(one.n_rows for one in found.values())
    dropped = dict(census.dropped) | {COPIES: census.n_sites - n_sites}
    conflicts = [one.conflict for one in found.values() if one.conflict is not None]
    return {
        "header": header,
        "method": method,
        "generation": scratch.generation,
        "n_sites": n_sites,
        "dropped": {reason: count for reason, count in sorted(dropped.items()) if count},
        "conflict": tuple(conflicts[0]) if conflicts else None,
        "splits": tuple(
            outline.split(part) if outline.children(part) else None for part in range(len(outline))
        ),
        "checksums": tuple(one.checksum for one in written),
        "costs": tuple(one.cost for one in written[:-1]),
    }


def _sorted(
    builder: Builder,
    stream: Stream,
    census: Census,
    sampled_below: tuple[int, ...],
    where: Where,
    done: set[str],
) -> dict[int, Sorted]:
    """Deal the blocks into buckets, and sort each."""
    scratch, buckets = builder.scratch, builder.planner.outline.buckets
    if "starts" in done:
        starts = scratch.get("starts")[0]
    else:
        graph = Graph()
        shared = graph.share("builder", builder)
        tasks = [
            graph.add("scatter", (i,), Builder.scatter, shared, i, block)
            for i, block in enumerate(stream.add_to(graph))
        ]
        starts = np.array(graph.compute(tasks, "scatter", where=stream.where))
        if starts[:, -1].sum(dtype=np.int64) != census.n_sites:
            raise DataError("The source changed while it was being read. Run prepare again.")
        scratch.put("starts", starts)

    def sort(bucket: int) -> tuple[Any, ...]:
        if f"sorted{bucket}" in done:
            return Builder.recall_sorted, bucket
        spans = np.column_stack([np.arange(len(starts)), starts[:, bucket : bucket + 2]])
        spans = spans[spans[:, 2] > spans[:, 1]].astype(np.int32)
        return Builder.sort, bucket, spans, sampled_below

    found = in_waves("sort", builder, map(sort, buckets), len(buckets), where)
    scratch.remove("blocks")
    return dict(zip(buckets, found, strict=True))


class _Surveys(Mapping[int, Survey]):
    """The buckets' surveys, of which only the latest few are in memory."""

    def __init__(self, builder: Builder) -> None:
        self._buckets = builder.planner.outline.buckets
        self._read = functools.lru_cache(_SURVEYS)(builder.survey)

    def __getitem__(self, bucket: int) -> Survey:
        return self._read(bucket)

    def __iter__(self) -> Iterator[int]:
        return iter(self._buckets)

    def __len__(self) -> int:
        return len(self._buckets)


def _sample_limits(header: Header, sample: Floats) -> tuple[int, ...]:
    """Return the highest rank that is sampled in each group. Sparse groups get their share too."""
    if not header.levels:
        return (int(ranks(sample[:SAMPLE_SITES], np.array(header.box)).max()),)
    each = max(SAMPLE_SITES // len(header.levels), 100)
    return tuple(min(each * 2**64 // max(int(rows), 1), 2**64 - 1) for rows, _, _ in header.levels)
