"""Which subtrees each tile of targets falls in, so that no task reads more than it needs."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeWarning
from hpipe.pipeline.blocks import NO_PLACE, Block, Reading, add_blocks, tiles_for
from hpipe.readers.areas.within import Confined
from hpipe.readers.coordinates import time_axis
from hpipe.readers.sites import Sites, Tiling
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.manifest import Manifest
from hpipe.tree.cuts import box_of
from hpipe.tree.outline import Outline
from hpipe.tree.shape import Shape

#: A tile is not made shorter in time once it has so few targets.
_FEWEST_TARGETS = 1 << 11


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


def target_tiles(targets: Sites, manifest: Manifest, most: int) -> Tiling:
    """Return tiles of at most so many targets, which last about half as long as a subtree does.

    A few days of a lazy result then need little more than the subtrees that hold those days.
    """
    geometry, outline = targets.geometry, manifest.outline
    if (time := time_axis(geometry)) is None or not targets.size:
        return tiles_for(targets, most)
    place = geometry.axes.index(time)
    along = targets.coordinates[place].dims
    cuts = np.zeros(len(outline))
    for part in range(len(outline)):
        for child in outline.children(part):
            cuts[child] = cuts[part] + (outline.split(part)[0] == place + geometry.sphere)
    if len(along) != 1 or len(targets.dims) == 1 or not cuts.any():
        return tiles_for(targets, most)
    dim = targets.dims.index(str(along[0]))
    length, slabs = targets.shape[dim], 2 * 2 ** np.median(cuts[outline.buckets])
    steps = math.ceil(length * max(1 / slabs, _FEWEST_TARGETS / targets.size))
    slab = (*targets.shape[:dim], min(steps, length), *targets.shape[dim + 1 :])
    return Tiling(targets.shape, tiles_for(dataclasses.replace(targets, shape=slab), most).tile)


def route(
    targets: Sites, reading: Reading, manifest: Manifest, gaps_allowed: bool
) -> list[dict[int, float]]:
    """Return, for each tile, about how many targets each bucket that may have any gets."""
    router = Router(manifest.outline, manifest.header.shape)
    if targets.is_grid and targets.size and not targets.covariates and _usable(targets):
        return _route_grid(targets, reading.tiling, router)
    graph = Graph()
    tasks = [
        graph.add("route", (i,), router.survey, block)
        for i, block in enumerate(add_blocks(graph, targets, reading))
    ]
    surveys = graph.compute(tasks, "route", where="anywhere" if targets.is_lazy else "threads")
    dropped: Counter[str] = sum((Counter(dropped) for _, dropped in surveys), Counter())
    if isinstance(targets, Confined):
        dropped[NO_PLACE] -= round(targets.outside * targets.size)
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


def _route_grid(grid: Sites, tiling: Tiling, router: Router) -> list[dict[int, float]]:
    """Estimate the counts, and count exactly wherever a bucket may have no target at all."""
    tiles = []
    for index in tiling:
        spans = dict(zip(grid.dims, tiling.slices(index), strict=True))
        tiles.append([_within(axis, spans) for axis in grid.coordinates])
    counts = [_estimate_counts(grid, axes, router) for axes in tiles]
    certain = {bucket for found in counts for bucket, count in found.items() if count}
    for tile, axes in enumerate(tiles):
        if counts[tile].keys() - certain:
            counts[tile] = router.count(grid.geometry.embed(_product(axes)))
            certain |= counts[tile].keys()
    return counts


def _estimate_counts(grid: Sites, axes: list[Floats], router: Router) -> dict[int, float]:
    """Bound a tile by its extreme points, and estimate the counts from a coarse copy of it."""
    extremes = []
    for i, axis in enumerate(axes):
        angle = grid.geometry.sphere and i < 2
        forms = [np.cos(np.radians(axis)), np.sin(np.radians(axis))] if angle else [axis]
        extremes.append(axis[[pick(form) for form in forms for pick in (np.argmin, np.argmax)]])
    box = router.shape.box_around(box_of(grid.geometry.embed(_product(extremes))))
    box += 1e-12 * np.abs(box).max(axis=0) * [[-1], [1]]
    coarse = _product([axis[:: math.ceil(len(axis) / 2000 ** (1 / len(axes)))] for axis in axes])
    counts = router.count(grid.geometry.embed(coarse))
    weight = math.prod(map(len, axes)) / len(coarse)
    return {
        bucket: weight * counts.get(bucket, 0.0) for bucket in router.outline.buckets_meeting(box)
    }


def _within(axis: xr.Variable, spans: dict[str, slice]) -> Floats:
    return np.asarray(axis.values[spans[str(axis.dims[0])]], dtype=float)


def _product(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
