"""`average`: the kriged mean over regions, with the variance of that mean.

A region's weights a are one more column of the upward pass, over a tree that holds the targets.
The pass then yields aᵀm and aᵀPa, for the field's posterior mean m and covariance P. Only the
parts that hold some of a batch's regions, and those above them, are factorized again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from hpipe.arrays import Floats, Ints
from hpipe.engine.messages import Message
from hpipe.errors import DataError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.joint import joint_store
from hpipe.pipeline.predict.kriging import warn_of_gaps
from hpipe.pipeline.predict.results import Labeller
from hpipe.pipeline.predict.summaries import Summary
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.predict.warped_averages import warped_averages
from hpipe.pipeline.solvers.conditioning import condition
from hpipe.pipeline.solvers.problems import covariates_of, design_for
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.readers.areas.regions import Regions, read_regions
from hpipe.readers.variables import for_each_variable
from hpipe.runtime.graph import Graph, for_each
from hpipe.store.manifest import ID
from hpipe.store.parts import Part, PartRef
from hpipe.tree.outline import Outline

_BATCH = 192


class _Totals(NamedTuple):
    """A subtree's share of each region's sums."""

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
    regions: a label for each target, with NaN or "" for none, or a mask for one region. Or
        polygons, as in `krige`: each is a region, and they may overlap.
    blocks: in place of regions, the number of targets in a block along each dimension, such as
        {"lon": 10, "lat": 10}. With neither, the average is over all the targets.
    weights: a weight for each target. The default is equal, or on a grid each cell's area.

    With a family or a transform the average is on the data's scale, and its sd is from 512 draws.
    `latent` and `latent_sd` are those of the smooth Gaussian field's average.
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
    found = _for_variables(read_regions(targets_for(source, targets), regions, blocks, weights))
    store = joint_store(model, found.members, source, "auto", gaps_allowed=False)
    if store is None:
        raise DataError("No target lies in any region. Check the mask or the labels.")

    ids = for_each("locate", _target_ids, store.span())
    # Number the regions along the tree, so that a batch of them meets few parts.
    met = found.numbers[np.concatenate(ids)]
    order = met[np.sort(np.unique(met, return_index=True)[1])]
    rank = np.argsort(order)
    members = [(rank[found.numbers[own]], found.weights[own]) for own in ids]

    graph = Graph()
    conditioned = condition(graph, store, model, latent=True)
    offsets = design_for(model, store.manifest.header).offsets
    offsets = np.repeat(offsets, found.results.size // len(offsets))
    tasks: list[TaskRef] = []
    places = []
    for first in range(0, len(order), _BATCH):
        batch = range(first, min(first + _BATCH, len(order)))
        arguments = _arguments(store.manifest.outline, batch, members)
        for walk, reports in conditioned.passes:
            root = walk.numbered(first).up("average", _total, arguments, reports)[0]
            last = (root, conditioned.solution, offsets[order[batch]])
            tasks.append(graph.add("finish", (len(tasks),), _finish, *last))
            places.append((np.array(walk.one.replicates)[:, None], order[batch]))
    values = np.full((2, source.manifest.n_replicates, found.results.size), np.nan)
    for (replicates, numbers), result in zip(places, graph.compute(tasks, "average"), strict=True):
        values[:, replicates, numbers] = result
    if model._choices:
        values = np.concatenate([warped_averages(model, source, store, found), values])
    values = values.reshape(*values.shape[:2], *found.results.shape)
    return Summary(model, False).dataset(Labeller(found.results, model, source), values, "average")


def _for_variables(found: Regions) -> Regions:
    """Return each region once for each variable."""
    count = len(found.members.geometry.kinds.variables) or 1
    numbers = (found.numbers + found.results.size * np.arange(count)[:, None]).ravel()
    members, results = map(for_each_variable, (found.members, found.results))
    return Regions(members, numbers, np.tile(found.weights, count), results)


def _target_rows(part: Part) -> Ints:
    return part.first_own_row + np.flatnonzero(part.rows[part.first_own_row :, ID] >= 0)


def _target_ids(ref: PartRef) -> Any:
    part = ref.read()
    return part.rows[_target_rows(part), ID].astype(np.int64)


def _arguments(
    outline: Outline, batch: range, members: list[tuple[Ints, Floats]]
) -> dict[int, tuple[Any, ...]]:
    """Return those of `_total`, for the parts that hold the batch's targets and those above."""
    inside = [
        np.flatnonzero((regions >= batch.start) & (regions < batch.stop)) for regions, _ in members
    ]
    holding = {part for part, rows in enumerate(inside) if len(rows)}
    arguments = {}
    for part in holding | outline.above(holding):
        (regions, weights), rows = members[part], inside[part]
        arguments[part] = (rows, regions[rows] - batch.start, weights[rows], len(batch))
    return arguments


def _total(at: Visit, inside: Ints, regions: Ints, weights: Floats, count: int) -> Outcome[_Totals]:
    posed, header, model = at.pose(), at.ref.header, at.one.model
    part, data, c = posed.part, posed.data, posed.table.shape[1]
    rows = _target_rows(part)[inside]
    points, covariates = part.point_of_row[rows], covariates_of(part.rows[rows], header)
    forces = np.zeros((len(data.noise), c + count))
    np.add.at(forces, (points, c + regions), weights * posed.local.factors[rows])
    design = design_for(model, header)
    regressors = np.zeros((count, design.width))
    np.add.at(
        regressors,
        regions,
        weights[:, None]
        * design.regressors(part.tree.points[points], covariates, posed.local.groups[rows]),
    )

    def widened(table: Floats) -> Floats:
        return np.pad(table, [(0, 0), (0, c + count - table.shape[1])])

    messages = [Message(precision, widened(load)) for precision, load in posed.children]
    data = data._replace(columns=widened(data.columns))
    problem = dataclasses.replace(posed, data=data, children=messages).problem
    message, kriged, variance = problem.averages(forces, c)
    shares = [_Totals(regressors.T, kriged, variance)]
    shares += [child.result for child in at.below if isinstance(child.result, _Totals)]
    return outcome(
        _Totals(*(np.sum(terms, axis=0) for terms in zip(*shares, strict=True))), message
    )


def _finish(visited: Outcome[_Totals], solution: Solution, offset: Floats) -> Floats:
    root = visited.result
    p = len(root.regressors)
    missed = root.regressors - root.kriged[:p]
    mean = offset + root.kriged[p:] + solution.coefficients @ missed
    variance = np.maximum(root.variance, 0.0) + ((solution.factor.T @ missed) ** 2).sum(axis=0)
    return np.array(np.broadcast_arrays(mean, np.sqrt(variance)))
