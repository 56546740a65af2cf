"""`average`: the kriged mean over regions, with the variance of that mean.

A region's weights a are one more column of the upward pass, over a tree that holds the targets.
The pass then yields aᵀm and aᵀPa, for the field's posterior mean m and covariance P. Only the
parts that hold some of a batch's regions, and those above them, are factorized again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.engine.problem import Message
from hpipe.errors import DataError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.joint import joint_store
from hpipe.pipeline.predict.kriging import warn_of_gaps
from hpipe.pipeline.predict.results import Labeller
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.solvers.problems import Pass, covariates_of, design_for, pose, sd_factor
from hpipe.pipeline.solvers.walk import Report, Upward, add_upward
from hpipe.readers.regions import read_regions
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import ID, PartRef
from hpipe.store.store import Store

_BATCH = 192


@dataclasses.dataclass(frozen=True)
class _Totals:
    """A subtree's message, and its share of each region's sums."""

    parcel: Parcel
    #: Of the weighted regressors (p, regions), of their kriged values and then the replicates'
    #: (p + r, regions), and of the kriging variance.
    regressors: Floats
    kriged: Floats
    variance: Floats


def average(
    model: Model,
    obs: Observations,
    targets: Any = None,
    *,
    regions: Any = None,
    blocks: Mapping[str, int] | None = None,
    weights: Any = None,
) -> xr.Dataset:
    """Return the `prediction` and `sd` of the noise-free field's average over sets of targets.

    targets: as in `krige`. Left out, it is the grid of `regions`, or else the source's own.
    regions: a label for each target, with NaN or "" for none, or a mask for one region.
    blocks: in place of regions, the number of targets in a block along each dimension, such as
        {"lon": 10, "lat": 10}. With neither, the average is over all the targets.
    weights: a weight for each target. The default is equal, or by area on a grid of longitudes
        and latitudes.
    """
    source = store_of(obs)
    check_pair(model, source)
    warn_of_gaps(model, source)
    if (
        targets is None
        and isinstance(regions, xr.DataArray)
        and not source.manifest.header.covariates
    ):
        targets = regions
    found = read_regions(targets_for(source, targets), regions, blocks, weights)
    store = joint_store(found.members, source, "auto", gaps_allowed=False)
    if store is None:
        raise DataError("No target lies in any region. Check the mask or the labels.")

    graph, parts = Graph(), range(len(store.manifest.splits))
    ids = graph.compute(
        [graph.add("locate", (part,), _target_ids, store.part(part)) for part in parts]
    )
    # Number the regions along the tree, so that a batch of them meets few parts.
    met = found.numbers[np.concatenate(ids)]
    order = met[np.sort(np.unique(met, return_index=True)[1])]
    rank = np.argsort(order)
    members = [(rank[found.numbers[own]], found.weights[own]) for own in ids]

    graph = Graph()
    upward = add_upward(graph, store, model, latent=True)
    batches = [
        range(first, min(first + _BATCH, len(order))) for first in range(0, len(order), _BATCH)
    ]
    jobs = [(number, batch) for number in range(len(upward.passes)) for batch in batches]
    tasks = [_add_batch(graph, store, upward, number, batch, members) for number, batch in jobs]
    values = np.full((2, source.manifest.n_replicates, found.results.size), np.nan)
    for (number, batch), result in zip(jobs, graph.compute(tasks, "average"), strict=True):
        values[:, np.array(upward.passes[number].replicates)[:, None], order[batch]] = result
    values = values.reshape(*values.shape[:2], *found.results.shape)
    return Labeller(found.results, model, source).prediction_and_sd(values, "average", noise=False)


def _target_rows(ref: PartRef) -> Any:
    part = ref.read()
    return part.first_own_row + np.flatnonzero(part.rows[part.first_own_row :, ID] >= 0)


def _target_ids(ref: PartRef) -> Any:
    return ref.read().rows[_target_rows(ref), ID].astype(np.int64)


def _add_batch(
    graph: Graph,
    store: Store,
    upward: Upward,
    number: int,
    batch: range,
    members: list[tuple[Any, Floats]],
) -> TaskRef:
    outline, one, made = store.manifest.outline, upward.passes[number], dict(upward.reports[number])
    fresh: set[int] = set()
    for part in reversed(range(len(outline))):
        (regions, weights), children = members[part], outline.children(part)
        inside = np.flatnonzero((regions >= batch.start) & (regions < batch.stop))
        if len(inside) or fresh.intersection(children):
            fresh.add(part)
            own = (inside, regions[inside] - batch.start, weights[inside], len(batch))
            made[part] = graph.add(
                "average",
                (number, batch.start, part),
                _total,
                store.part(part),
                one,
                *own,
                *(made[child] for child in children),
            )
    offset = design_for(one.model, store.manifest.header).offset
    return graph.add("finish", (number, batch.start), _finish, made[0], upward.solution, offset)


def _total(
    ref: PartRef,
    one: Pass,
    inside: Any,
    regions: Any,
    weights: Floats,
    count: int,
    *children: Report | _Totals,
) -> _Totals:
    posed, header = pose(ref, one), ref.header
    part, data, c = posed.part, posed.problem.data, posed.table.shape[1]
    rows = _target_rows(ref)[inside]
    points, covariates = part.point_of_row[rows], covariates_of(part.rows[rows], header)
    forces = np.zeros((len(data.noise), c + count))
    np.add.at(forces, (points, c + regions), weights * sd_factor(one.model, header, covariates))
    design = design_for(one.model, header)
    regressors = np.zeros((count, design.width))
    np.add.at(
        regressors,
        regions,
        weights[:, None] * design.regressors(part.tree.points[points], covariates),
    )

    def widened(table: Floats) -> Floats:
        return np.pad(table, [(0, 0), (0, c + count - table.shape[1])])

    messages = [
        Message(precision, widened(load))
        for precision, load in (child.parcel.open() for child in children)
    ]
    problem = dataclasses.replace(
        posed.problem, data=data._replace(columns=widened(data.columns)), children=messages
    )
    message, kriged, variance = problem.averages(forces, c)
    shares = [(regressors.T, kriged, variance)]
    shares += [
        (below.regressors, below.kriged, below.variance)
        for below in children
        if isinstance(below, _Totals)
    ]
    return _Totals(
        Parcel(message.precision, message.load),
        *(np.sum(terms, axis=0) for terms in zip(*shares, strict=True)),
    )


def _finish(root: _Totals, solution: Solution, offset: float) -> Floats:
    p = len(root.regressors)
    missed = root.regressors - root.kriged[:p]
    mean = offset + root.kriged[p:] + solution.coefficients @ missed
    variance = np.maximum(root.variance, 0.0) + ((solution.factor.T @ missed) ** 2).sum(axis=0)
    return np.array(np.broadcast_arrays(mean, np.sqrt(variance)))
