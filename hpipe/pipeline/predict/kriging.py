"""`krige`: a lazy map over tiles of targets.

The posterior at each subtree's given points is computed once. Tiles are split by subtree, each
subtree kriges its targets in batches, and the pieces go back to their tiles.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import HpipeWarning
from hpipe.model.mean import Solution, independent_directions
from hpipe.model.model import Model
from hpipe.pipeline.blocks import Reading, add_blocks
from hpipe.pipeline.memory import BATCH_RESULTS, check_memory
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.buckets import Bucket, by_head, visit_buckets, worth_keeping
from hpipe.pipeline.predict.results import Collector, Piece, pieces_by_tile
from hpipe.pipeline.predict.routing import Router, route, target_tiles
from hpipe.pipeline.predict.subsets import remembering
from hpipe.pipeline.predict.summaries import Summary, asked_levels
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.solvers.conditioning import condition, replicates_together
from hpipe.pipeline.solvers.local import Local
from hpipe.pipeline.solvers.problems import covariates_of, design_for
from hpipe.pipeline.solvers.visits import Outcome
from hpipe.pipeline.solvers.walk import Walk
from hpipe.readers.areas.within import confined
from hpipe.readers.sites import Sites, Tiling
from hpipe.readers.variables import for_each_variable
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.manifest import ID
from hpipe.store.store import SAMPLE, Store
from hpipe.tree.methods import Exact

#: A tile gives about this many results.
_TILE_RESULTS = 1 << 18
#: Replicates share a chunk until it has this many.
_FEWEST_RESULTS = 1 << 10
#: A task that takes a branch gives at most so many times the results of a bucket's.
_BRANCH_BATCHES = 8

#: Takes a bucket's visit, the mean's solution, and its targets' points and rows. Returns
#: (layers, replicates, points).
Estimate = Callable[[Bucket, Solution, Floats, Floats], Floats]


def krige(
    model: Model,
    obs: Observations,
    targets: Any = None,
    *,
    noise: bool = False,
    within: Any = None,
    quantiles: Any = (),
    exceeds: Any = None,
) -> xr.Dataset:
    """Return a lazy Dataset of `prediction` and `sd`, shaped and labelled like the targets.

    targets: an (m, d) array, a DataFrame, an xarray object's grid, `hpipe.grid(...)` or a path.
        Left out, it is the source's own grid, gaps included. Targets carry the observations'
        covariates by name, or as further columns of the array.
    noise: whether `sd` is that of a new observation, nugget included, and not of the field.
        Either includes the uncertainty of an estimated mean.
    within: polygons (a path, GeoDataFrame, GeoSeries or shapely geometry), or a mask shaped
        like the targets. Results outside are NaN, and are not computed.
    quantiles: probabilities. They add `quantiles`, over a dimension `probability`.
    exceeds: a threshold, or several. It adds `exceedance`, the probability of a value above it.
        Both are of what the `sd` is of.

    With a family or a transform all of these are on the data's scale, for one trial or one unit
    of exposure, and `latent` and `latent_sd` are those of the Gaussian field. Several variables
    add a dimension `variable`. The results are of the field at points, as the first instrument
    would see it.
    """
    store = store_of(obs)
    check_pair(model, store)
    sites = for_each_variable(confined(targets_for(store, targets), within))
    warn_of_gaps(model, store)
    summary = Summary(model, bool(noise), *asked_levels(quantiles, exceeds))
    make = functools.partial(_kriged, store, summary)
    return remembering(make(sites, targets is None), sites, make)


def _kriged(store: Store, summary: Summary, sites: Sites, gaps_allowed: bool = True) -> xr.Dataset:
    estimate = functools.partial(summarise_points, summary=summary)
    array = over_targets(summary.model, store, sites, estimate, summary.count, gaps_allowed)
    return summary.dataset(summary.labeller(sites, store), array, "kriged")


def over_targets(
    model: Model, store: Store, sites: Sites, estimate: Estimate, layers: int, gaps_allowed: bool
) -> da.Array:
    """Return a lazy array (layers, replicates, *sites) of each bucket's estimates at its targets.

    A chunk depends on the way down to the buckets that it meets, in the passes of its replicates.
    """
    manifest = store.manifest
    check_memory(manifest, "prediction", here=False)
    together = min(max(map(len, manifest.groups)), replicates_together(model))
    # Exact kriging is slow enough to need small tiles, and scattered tiles meet every subtree.
    effort = max(1, manifest.costs[0][0] // 500) if isinstance(manifest.method, Exact) else 1
    effort *= math.ceil(together * layers / 16)
    most = _TILE_RESULTS * (1 if sites.is_grid or len(manifest.costs) < 32 else 2)
    tiling = target_tiles(sites, manifest, max(most // effort, 256))
    reading = Reading(sites.geometry, tiling, sites.columns, None)
    counts = route(sites, reading, manifest, gaps_allowed)
    buckets = set().union(*counts)

    graph = Graph()
    conditioned = condition(graph, store, model, keeping=worth_keeping(manifest, model, buckets))
    router = Router(manifest.outline, manifest.header.shape)
    blocks = add_blocks(graph, sites, reading, after=conditioned.solution)
    splits = [graph.add("split", (tile,), router.split, block) for tile, block in enumerate(blocks)]
    step = max(together, math.ceil(_FEWEST_RESULTS / max(sites.size, 1)))
    collector = Collector(graph, tiling, (layers,), manifest.n_replicates, step)
    first = conditioned.passes[0][0]
    batches = list(_batches(first, counts, BATCH_RESULTS // effort))
    for walk, reports in conditioned.passes:
        givens = walk.posteriors(reports, {head for head, _, _ in batches})
        for head, met, tiles in batches:
            found = [
                graph.add("targets", (head, tile), _among, splits[tile], walk.tasks[head])
                for tile in tiles
            ]
            arguments = (estimate, conditioned.solution, tiling, found)
            task = visit_buckets(
                walk.numbered(tiles[0]), "krige", met, _estimated, reports, givens, *arguments
            )
            collector.add(task, tiles, replicates=walk.one.replicates)
    return collector.array()


def warn_of_gaps(model: Model, store: Store) -> None:
    """Warn of results that the observations leave open."""
    manifest = store.manifest
    if empty := manifest.n_replicates - sum(map(len, manifest.groups)):
        warnings.warn(
            f"The results are NaN for {empty} replicates with no values.",
            HpipeWarning,
            stacklevel=3,
        )
    if model.mean == "linear":
        points = store.part(SAMPLE).read().tree.points
        table = design_for(model, manifest.header).regressors(
            points, np.zeros((len(points), len(manifest.header.covariates)))
        )
        table = table[:, : 1 + points.shape[1]]
        if independent_directions(table.T @ table).shape[1] < table.shape[1]:
            warnings.warn(
                "The sites lie on one line or plane, so the linear mean has no slope across it, "
                'and the sd away from it is too small. Use mean="constant" to krige there.',
                HpipeWarning,
                stacklevel=3,
            )


def _batches(
    walk: Walk, counts: list[dict[int, float]], most: int
) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yield (head, buckets, tiles): runs of tiles that give no bucket much over `most` targets."""
    tiles: dict[int, list[int]] = defaultdict(list)
    totals: dict[int, dict[int, float]] = defaultdict(dict)
    for tile, by_bucket in enumerate(counts):
        for head, buckets in by_head(walk, by_bucket).items():
            more = {one: totals[head].get(one, 0.0) + by_bucket[one] for one in buckets}
            every = (totals[head] | more).values()
            if tiles[head] and max(*every, sum(every) / _BRANCH_BATCHES) > most:
                yield head, list(totals.pop(head)), tiles.pop(head)
                more = {one: by_bucket[one] for one in buckets}
            tiles[head].append(tile)
            totals[head] |= more
    yield from ((head, list(totals[head]), its) for head, its in tiles.items())


def _among(split: dict[int, Parcel], parts: range) -> dict[int, Parcel]:
    return {bucket: parcel for bucket, parcel in split.items() if bucket in parts}


def _estimated(
    at: Bucket,
    estimate: Estimate,
    solution: Solution,
    tiling: Tiling,
    batches: list[dict[int, Parcel]],
) -> Outcome[dict[int, Piece]]:
    if not (found := [batch[at.number].open() for batch in batches if at.number in batch]):
        return Outcome({})
    points, rows = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    values = estimate(at, solution, points, rows)
    return Outcome(pieces_by_tile(tiling, rows[:, ID].astype(np.int64), at.one.replicates, values))


def summarise_points(
    at: Bucket, solution: Solution, points: Floats, rows: Floats, summary: Summary
) -> Floats:
    return summary.layers(krige_points(at, solution, points, rows, summary.has_nugget))


def krige_points(
    at: Bucket, solution: Solution, points: Floats, rows: Floats, noise: bool
) -> Floats:
    """Return the Gaussian field's mean and sd (2, replicates, points) in a bucket's cell.

    Universal kriging: the regressors are kriged too, and what they miss carries the mean. With
    `noise` the sd includes the nugget.
    """
    header, model, posed = at.ref.header, at.one.model, at.pose()
    design, covariates = design_for(model, header), covariates_of(rows, header)
    local = Local.of_rows(model, header, points, rows)
    places = (header.shape.planned(points), local.scaled(posed.kernel))
    means, variances = posed.problem.predict(at.given, *places, at.factors)

    factors = local.factors
    means *= factors[:, None]
    missed = design.regressors(points, covariates, local.groups) - means[:, : design.width]
    variances = factors**2 * variances + ((missed @ solution.factor) ** 2).sum(axis=1)
    values = np.empty((2, len(at.one.replicates), len(points)))
    kriged = means[:, design.width :] + design.offsets_of(local.groups)
    values[0] = kriged.T + missed @ solution.coefficients
    values[1] = np.sqrt(variances + local.noise if noise else variances)
    return values
