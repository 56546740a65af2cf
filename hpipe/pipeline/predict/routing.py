"""Which subtrees each tile of targets falls in, so that no task reads more than it needs."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeWarning
from hpipe.pipeline.blocks import NO_PLACE, Block, Reading, add_blocks
from hpipe.readers.sites import Sites
from hpipe.readers.within import Confined
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.manifest import Manifest
from hpipe.tree.cuts import box_of
from hpipe.tree.outline import Outline
from hpipe.tree.shape import Shape


@dataclass(frozen=True)
class Router:
    outline: Outline
    shape: Shape

    def split(self, block: Block) -> dict[int, Parcel]:
        """Return a tile's embedded points and rows, by bucket."""
        buckets = self.outline.bucket_of(self.shape.planned(block.points))
        order = np.argsort(buckets.astype(np.min_scalar_type(len(self.outline))), kind="stable")
        counts = np.bincount(buckets, minlength=len(self.outline))
        groups = np.split(order, np.cumsum(counts)[:-1])
        return {
            bucket: Parcel(block.points.take(rows, axis=0), block.rows.take(rows, axis=0))
            for bucket, rows in enumerate(groups)
            if len(rows)
        }

    def count(self, points: Floats) -> dict[int, float]:
        """Return how many of the points fall in each bucket that has any."""
        counts = np.bincount(self.outline.bucket_of(self.shape.planned(points)))
        return {int(bucket): float(counts[bucket]) for bucket in np.flatnonzero(counts)}

    def survey(self, block: Block) -> tuple[dict[int, float], dict[str, int]]:
        return self.count(block.points), block.dropped


def route(
    targets: Sites, reading: Reading, manifest: Manifest, gaps_allowed: bool
) -> list[dict[int, float]]:
    """Return, for each tile, about how many targets each bucket that may have any gets."""
    router = Router(manifest.outline, manifest.header.shape)
    if targets.is_grid and targets.size and not targets.covariates and _usable(targets):
        return [_route_grid(targets, reading, index, router) for index in reading.tiling]
    graph = Graph()
    tasks = [
        graph.add("route", (i,), router.survey, block)
        for i, block in enumerate(add_blocks(graph, targets, reading))
    ]
    surveys = graph.compute(tasks, "route", where="anywhere" if targets.is_lazy else "threads")
    dropped: Counter[str] = sum((Counter(dropped) for _, dropped in surveys), Counter())
    dropped[NO_PLACE] -= targets.n_outside if isinstance(targets, Confined) else 0
    report_gaps(dropped, gaps_allowed)
    return [counts for counts, _ in surveys]


def report_gaps(dropped: Counter[str], gaps_allowed: bool) -> None:
    """Refuse targets that have no place, and warn of any others whose results will be NaN."""
    if dropped[NO_PLACE] and not gaps_allowed:
        raise DataError(f"There are {dropped[NO_PLACE]:,} targets {NO_PLACE}. Remove them.")
    for reason, count in (+dropped).items():
        warnings.warn(
            f"The results are NaN at {count:,} targets {reason}.", HpipeWarning, stacklevel=4
        )


def _usable(grid: Sites) -> bool:
    """Anything else takes the route that reads every target, and names the fault."""
    limits = [720, 90] * grid.geometry.sphere + [np.finfo(float).max] * len(grid.coordinates)
    return all(
        (np.abs(axis.values) <= limit).all()
        for axis, limit in zip(grid.coordinates, limits, strict=False)
    )


def _route_grid(
    grid: Sites, reading: Reading, index: tuple[int, ...], router: Router
) -> dict[int, float]:
    """Bound a tile by its extreme points, and estimate the counts from a coarse copy of it."""
    spans = dict(zip(grid.dims, reading.tiling.slices(index), strict=True))
    axes = [_within(axis, spans) for axis in grid.coordinates]
    extremes = []
    for i, axis in enumerate(axes):
        angle = grid.geometry.sphere and i < 2
        forms = [np.cos(np.radians(axis)), np.sin(np.radians(axis))] if angle else [axis]
        extremes.append(axis[[pick(form) for form in forms for pick in (np.argmin, np.argmax)]])
    box = router.shape.box_around(box_of(grid.geometry.embed(_product(extremes))))
    box += 1e-12 * np.abs(box).max(axis=0) * [[-1], [1]]
    coarse = _product([axis[:: math.ceil(len(axis) / 2000 ** (1 / len(axes)))] for axis in axes])
    counts, weight = (
        router.count(grid.geometry.embed(coarse)),
        math.prod(map(len, axes)) / len(coarse),
    )
    return {
        bucket: weight * counts.get(bucket, 0.0) for bucket in router.outline.buckets_meeting(box)
    }


def _within(axis: xr.Variable, spans: dict[str, slice]) -> Floats:
    return np.asarray(axis.values[spans[str(axis.dims[0])]], dtype=float)


def _product(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
