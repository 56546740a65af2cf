"""`cross_validate`: each observation predicted without itself, or without its fold."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError
from hpipe.inference.checks.hold_outs import dealing_for, folds_of_buckets, group_named
from hpipe.inference.checks.leave_one_out import leave_one_out
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.blocks import tiles_for
from hpipe.pipeline.memory import check_memory
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.buckets import Bucket, by_head, visit_buckets, worth_keeping
from hpipe.pipeline.predict.kriging import krige_points
from hpipe.pipeline.predict.results import (
    Collector,
    Labeller,
    Piece,
    joined_pieces,
    pieces_by_tile,
    source_grid,
    tiles_of_parts,
)
from hpipe.pipeline.predict.summaries import Summary
from hpipe.pipeline.solvers.conditioning import condition
from hpipe.pipeline.solvers.folds import Everywhere, Fold
from hpipe.pipeline.solvers.problems import sizes_of
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.readers.sites import Tiling
from hpipe.readers.variables import for_each_variable
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ERROR, ID, Header
from hpipe.store.store import Store
from hpipe.tree.methods import MOST_TREE_DIMENSIONS
from hpipe.tree.outline import Outline

_TILE_RESULTS = 1 << 20


def cross_validate(
    model: Model,
    obs: Observations,
    *,
    blocks: float | None = None,
    by: str | None = None,
    future: Any = None,
    folds: int = 5,
    seed: int = 0,
    only: str | None = None,
) -> xr.Dataset:
    """Return a lazy Dataset of `prediction`, `sd` and `observed`, on the source's own grid.

    Each observation is predicted from all the others, with the mean estimated without it. `sd`
    includes its nugget and error. Pass the result to `hpipe.scores`. With a family or a transform
    it also has `latent` and `latent_sd`, and any `trials` or `exposure`: `prediction` and `sd` are
    for one of those. A family's curvatures are those of all the data, unless folds are held out.

    blocks: to hold out whole blocks of this size, in the units of the first axis or in km on the
        sphere. The blocks are dealt at random, by `seed`, into `folds` that are held out in turn.
    by: "station" or "day", to deal whole stations or days instead. With at least as many `folds`
        as there are of them, each is held out alone. "variable" or "instrument" holds out each of
        those whole, and takes its mean or bias from all the data.
    future: to forecast everything from this time on, from all that came before it.
    only: the one variable or instrument to hold out. The others stay, and their results are NaN.
    """
    store = store_of(obs)
    check_pair(model, store)
    dealing, group = dealing_for(store, blocks, by, future, folds, seed), group_named(store, only)
    check_memory(store.manifest, "prediction" if dealing else "gradient", here=False)
    sites, replicates = for_each_variable(source_grid(store)), store.manifest.n_replicates
    tiling = tiles_for(sites, max(_TILE_RESULTS // replicates, 256))
    summary, tags = Summary(model, noise=True), _size_tags(store.manifest.header)
    collector = Collector(Graph(), tiling, (summary.count + 1 + len(tags),), replicates)
    if dealing is None:
        _add_leave_one_out(collector, store, model, group)
    elif isinstance(dealing, Everywhere):
        _add_whole_groups(collector, store, model, group)
    else:
        tiles, held = tiles_of_parts(store, tiling, given=True), folds_of_buckets(store, dealing)
        numbers = sorted(set().union(*held.values()))
        for number in numbers:
            meeting = {bucket: tiles[bucket] for bucket in held if number in held[bucket]}
            _add_fold(collector, store, model, Fold(dealing, number, group), meeting, len(numbers))
    array, labeller = collector.array(), Labeller(sites, model, store)
    result = summary.dataset(labeller, array, "cross-validated")
    name = store.manifest.naming.name
    result["observed"] = labeller.variable(array[summary.count], (), {"long_name": name})
    return result.assign(
        {tag: labeller.variable(array[-1], (), {}).drop_attrs(deep=False) for tag in tags}
    )


def _size_tags(header: Header) -> list[str]:
    return [tag for tag in header.tags if tag in (TRIALS, EXPOSURE)]


def _layers(at: Visit, rows: Ints, latent: Floats) -> Floats:
    """Return a result's layers at some of a part's rows, from the field's mean and sd there."""
    header, observed = at.ref.header, _observed(at, rows)
    sizes = np.broadcast_to(
        sizes_of(at.ref.read().rows[rows], header, at.one.model), observed.shape
    )
    layers = Summary(at.one.model, noise=True).layers(latent, sizes)
    return np.array([*layers, observed, *[sizes] * len(_size_tags(header))])


def _add_leave_one_out(collector: Collector, store: Store, model: Model, only: int | None) -> None:
    conditioned = condition(collector.graph, store, model)
    tiles = tiles_of_parts(store, collector.tiling)
    for walk, reports in conditioned.passes:
        arguments = (conditioned.solution, collector.tiling, only)
        visits, _ = walk.down("leave-out", reports, _leave_out, *arguments, combine=joined_pieces)
        collector.add_visits(walk, visits, tiles)


def _observed(at: Visit, rows: Ints) -> Floats:
    """Return the values (replicates, rows)."""
    values = at.ref.read().rows[rows, at.ref.header.first_value :]
    return values[:, list(at.one.replicates)].T


def _leave_out(
    at: Visit, solution: Solution, tiling: Tiling, only: int | None
) -> Outcome[dict[int, Piece]]:
    ids, values, posteriors = leave_one_out(at, solution)
    part = at.ref.read()
    rows = np.arange(part.first_own_row, len(part.rows))
    rows = rows[~np.isnan(_observed(at, rows)[0])]
    if only is not None:
        own = at.ref.header.groups_of(part.rows[rows]) == only
        rows, ids, values = rows[own], ids[own], values[..., own]
    layers = _layers(at, rows, values[:2])
    return outcome(pieces_by_tile(tiling, ids, at.one.replicates, layers), *posteriors)


def _add_whole_groups(collector: Collector, store: Store, model: Model, only: int | None) -> None:
    count = len(store.manifest.header.levels)
    tiles = tiles_of_parts(store, collector.tiling, given=True)
    mean = condition(collector.graph, store, model, count).solution
    meeting = {bucket: tiles[bucket] for bucket in store.manifest.outline.buckets}
    for group in range(count) if only is None else [only]:
        _add_fold(
            collector, store, model, Fold(Everywhere(group), group, group), meeting, count, mean
        )


def _add_fold(
    collector: Collector,
    store: Store,
    model: Model,
    fold: Fold,
    tiles: dict[int, list[int]],
    count: int,
    mean: TaskRef | None = None,
) -> None:
    """`tiles` has those of each bucket that the fold meets, which is one of `count`.

    The `mean` is estimated without the fold, unless its task is given.
    """
    graph, outline = collector.graph, store.manifest.outline
    keeping = worth_keeping(store.manifest, model, tiles, count)
    conditioned = condition(graph, store, model, fold.number, hidden=fold, keeping=keeping)
    solution = mean or graph.add("check", (fold.number,), _estimable, conditioned.solution)
    for walk, reports in conditioned.passes:
        groups = by_head(walk, tiles)
        givens = walk.posteriors(reports, groups)
        for buckets in groups.values():
            cells = {one: _cell_of(outline, one) for one in buckets}
            arguments = (solution, collector.tiling, cells)
            task = visit_buckets(walk, "hold-out", buckets, _hold_out, reports, givens, *arguments)
            collector.add(task, sorted({tile for one in buckets for tile in tiles[one]}))


def _estimable(solution: Solution) -> Solution:
    if solution.count <= len(solution.coefficients):
        raise DataError(
            "One fold holds nearly all the sites. Give smaller blocks, more folds, another seed "
            "or a later future."
        )
    return solution


def _cell_of(outline: Outline, bucket: int) -> Floats:
    """Return the bucket's cell, which is unbounded where no cut bounds it."""
    cell, part = np.repeat([[-np.inf], [np.inf]], MOST_TREE_DIMENSIONS, axis=1), bucket
    while part:
        parent = int(outline.nodes["parent"][part])
        (axis, cut), low = outline.split(parent), int(part == parent + 1)
        cell[low, axis] = (min if low else max)(cell[low, axis], cut)
        part = parent
    return cell


def _hold_out(
    at: Bucket, solution: Solution, tiling: Tiling, cells: dict[int, Floats]
) -> Outcome[dict[int, Piece]]:
    """Krige the hidden sites in a bucket's cell. Those that parts above own are among its given."""
    ref, one = at.ref, at.one
    assert one.hidden is not None
    part = ref.read()
    points = part.tree.points[part.point_of_row]
    planned = ref.header.shape.planned(points)[:, :MOST_TREE_DIMENSIONS]
    low, high = cells[at.number][:, : planned.shape[1]]
    rows = np.flatnonzero(
        one.hidden.holds(points, ref.header, part.rows)
        & ((planned >= low) & (planned < high)).all(axis=1)
    )
    rows = rows[~np.isnan(_observed(at, rows)[0])]
    if not len(rows):
        return Outcome({})
    kriged = krige_points(at, solution, points[rows], part.rows[rows], noise=True)
    kriged[1] = np.hypot(kriged[1], part.rows[rows, ERROR])
    ids = part.rows[rows, ID].astype(np.int64)
    return Outcome(pieces_by_tile(tiling, ids, one.replicates, _layers(at, rows, kriged)))
