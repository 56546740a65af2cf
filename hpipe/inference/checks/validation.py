"""`cross_validate`: each observation predicted without itself, or without its block."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError
from hpipe.model.checks import positive, whole
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.blocks import tiles_for
from hpipe.pipeline.memory import check_memory
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.kriging import krige_points
from hpipe.pipeline.predict.results import (
    Collector,
    Labeller,
    Piece,
    pieces_by_tile,
    source_grid,
    tiles_of_parts,
)
from hpipe.pipeline.solvers.gradient import Objective
from hpipe.pipeline.solvers.problems import Fold, Pass, pose
from hpipe.pipeline.solvers.walk import (
    Report,
    add_downward,
    add_upward,
    handed_down,
    received,
    split_posterior,
)
from hpipe.readers.sites import Tiling
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import ERROR, FIXED_COLUMNS, ID, PartRef
from hpipe.store.store import Store
from hpipe.tree.outline import Outline

_TILE_RESULTS = 1 << 20


def cross_validate(
    model: Model, obs: Observations, *, blocks: float | None = None, folds: int = 5, seed: int = 0
) -> xr.Dataset:
    """Return a lazy Dataset of `prediction`, `sd` and `observed`, on the source's own grid.

    Each observation is predicted from all the others, with the mean estimated without it. `sd`
    includes its nugget and error. Pass the result to `hpipe.scores`.

    blocks: to hold out whole blocks of this size, in the units of the first axis or in km on the
        sphere. The blocks are dealt at random, by `seed`, into `folds` that are held out in turn.
    """
    store = store_of(obs)
    check_pair(model, store)
    check_memory(store.manifest, "prediction" if blocks else "gradient", here=False)
    sites, replicates = source_grid(store), store.manifest.n_replicates
    tiling = tiles_for(sites, max(_TILE_RESULTS // replicates, 256))
    collector = Collector(Graph(), tiling, (3,), replicates)
    if blocks is None:
        _add_leave_one_out(collector, store, model)
    else:
        size, count = positive("blocks", blocks), whole("folds", folds, 2, 1000)
        if size >= np.max(np.ptp(store.manifest.header.box, axis=0) / store.manifest.header.scales):
            raise DataError(
                f"One block of size {size:g} covers all the sites. Give a smaller size."
            )
        tiles = tiles_of_parts(store, tiling, given=True)
        for number in range(count):
            _add_fold(
                collector,
                store,
                model,
                Fold(size, count, number, whole("seed", seed, 0, 2**32)),
                tiles,
            )
    array, labeller = collector.array(), Labeller(sites, model, store)
    result = labeller.prediction_and_sd(array, "cross-validated", noise=True)
    return result.assign(
        observed=labeller.variable(array[2], (), {"long_name": store.manifest.naming.name})
    )


def _add_leave_one_out(collector: Collector, store: Store, model: Model) -> None:
    upward, tiles = (
        add_upward(collector.graph, store, model),
        tiles_of_parts(store, collector.tiling),
    )
    for number, (one, reports) in enumerate(zip(upward.passes, upward.reports, strict=True)):
        arguments = (one, upward.solution, collector.tiling)
        visits, _ = add_downward(
            collector.graph, store, "leave-out", (number,), reports, _leave_out, *arguments
        )
        for part, visit in visits.items():
            collector.add(visit, tiles[part])


def _observed(ref: PartRef, one: Pass, rows: Ints) -> Floats:
    """Return the values (replicates, rows)."""
    return (
        ref.read()
        .rows[rows, FIXED_COLUMNS + len(ref.header.covariates) :][:, list(one.replicates)]
        .T
    )


def leave_one_out(
    ref: PartRef, one: Pass, solution: Solution, given: Parcel | None, *children: Report
) -> tuple[Ints, Floats, list[Parcel]]:
    """Return a part's own rows, their results (3, replicates, rows) and its children's posteriors.

    With Q = K⁻¹ - K⁻¹X (XᵀK⁻¹X)⁻¹ XᵀK⁻¹, the error is (Q y)ᵢ/Qᵢᵢ and its variance is 1/Qᵢᵢ.
    """
    r, messages = len(one.replicates), [child.message for child in children]
    posed = pose(ref, one, messages, Objective(reml=True).mixing(solution, r))
    weights, diagonal, kept = posed.problem.precisions(received(given))
    own = slice(posed.first_own, None)
    weights, diagonal = (found[own] for found in posed.pooled.unpool(weights, diagonal))
    precision = diagonal - (weights[:, r:] ** 2).sum(axis=1) / r
    if (precision <= 1e-9 * diagonal).any():
        raise DataError(
            "The mean cannot be estimated without one of the observations, so that one cannot be "
            "predicted. Use a simpler mean, or drop a covariate."
        )
    rows = posed.rows[own]
    values = np.empty((3, r, len(rows)))
    values[2] = _observed(ref, one, rows)
    values[0] = values[2] - weights[:, :r].T * (posed.factors[own] / precision)
    values[1] = posed.factors[own] / np.sqrt(precision)
    # A copy of a noise-free observation is known exactly from its twin.
    points = posed.pooled.points[own]
    copied = (np.bincount(points, posed.noise[own] == 0)[points] > 1) & (posed.noise[own] == 0)
    values[0][:, copied], values[1][:, copied] = values[2][:, copied], 0.0
    return rows, values, handed_down(kept, len(children))


def _leave_out(
    ref: PartRef,
    one: Pass,
    solution: Solution,
    tiling: Tiling,
    given: Parcel | None,
    *children: Report,
) -> tuple[Any, ...]:
    rows, values, posteriors = leave_one_out(ref, one, solution, given, *children)
    ids = ref.read().rows[rows, ID].astype(np.int64)
    return pieces_by_tile(tiling, ids, one.replicates, values), *posteriors


def _add_fold(
    collector: Collector, store: Store, model: Model, fold: Fold, tiles: list[list[int]]
) -> None:
    graph, outline = collector.graph, store.manifest.outline
    upward = add_upward(graph, store, model, fold.number, hidden=fold)
    solution = graph.add("check", (fold.number,), _estimable, upward.solution)
    for number, (one, reports) in enumerate(zip(upward.passes, upward.reports, strict=True)):
        index = (fold.number, number)
        _, givens = add_downward(
            graph, store, "posterior", index, reports, split_posterior, one, buckets=False
        )
        for bucket in outline.buckets:
            arguments = (
                store.part(bucket),
                one,
                solution,
                givens[bucket],
                collector.tiling,
                _cell_of(outline, bucket),
            )
            collector.add(
                graph.add("hold-out", (*index, bucket), _hold_out, *arguments), tiles[bucket]
            )


def _estimable(solution: Solution) -> Solution:
    if solution.count <= len(solution.coefficients):
        raise DataError(
            "One fold holds nearly all the sites. Give smaller blocks, or another seed."
        )
    return solution


def _cell_of(outline: Outline, bucket: int) -> Floats:
    """Return the bucket's cell, which is unbounded where no cut bounds it."""
    cell, part = np.array([[-np.inf] * 4, [np.inf] * 4]), bucket
    while part:
        parent = int(outline.nodes["parent"][part])
        (axis, cut), low = outline.split(parent), int(part == parent + 1)
        cell[low, axis] = (min if low else max)(cell[low, axis], cut)
        part = parent
    return cell


def _hold_out(
    ref: PartRef, one: Pass, solution: Solution, given: Parcel | None, tiling: Tiling, cell: Floats
) -> tuple[dict[int, Piece]]:
    """Krige the hidden sites in a bucket's cell. Those that parts above own are among its given."""
    assert one.hidden is not None
    part = ref.read()
    points = part.tree.points[part.point_of_row]
    planned = (points / ref.header.scales)[:, :4]
    low, high = cell[:, : planned.shape[1]]
    rows = np.flatnonzero(
        one.hidden.holds(points, ref.header) & ((planned >= low) & (planned < high)).all(axis=1)
    )
    rows = rows[~np.isnan(_observed(ref, one, rows)[0])]
    noise = (one.model.nugget or 0.0) + part.rows[rows, ERROR] ** 2
    kriged = krige_points(ref, one, solution, given, points[rows], part.rows[rows], noise)
    values = np.concatenate([kriged, _observed(ref, one, rows)[None]])
    return (pieces_by_tile(tiling, part.rows[rows, ID].astype(np.int64), one.replicates, values),)
