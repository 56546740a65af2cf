"""The standardized leave-one-out errors of a Gaussian model, gathered into fine cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.inference.checks.leave_one_out import leave_one_out
from hpipe.inference.fitting.fields.cells import Cells, gathered
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.varying.lattice import Lattice
from hpipe.pipeline.solvers.conditioning import condition, where_to_run
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ID
from hpipe.store.store import Store


@dataclass(frozen=True)
class Residuals:
    """The means of z² and of z⁴ in each cell."""

    cells: Cells
    squares: Floats
    fourths: Floats


def residuals_of(model: Model, store: Store, lattice: Lattice, finer: int) -> Residuals:
    """Return them from one pass, for the lattice with so many finer levels."""
    corner, spacing = np.array(lattice.corner), np.array(lattice.spacing) / (2 << finer)
    graph = Graph()
    tasks: list[TaskRef] = []
    conditioned = condition(graph, store, model)
    for walk, reports in conditioned.passes:
        arguments = (conditioned.solution, lattice, spacing)
        visits, _ = walk.down("residuals", reports, _gather, *arguments, combine=_stacked)
        tasks += walk.results(visits)
    tables = [one.result for one in graph.compute(tasks, where=where_to_run(store))]
    table = gathered(np.vstack(tables), corner, spacing)
    counts, places = table[:, 0], table[:, 1:-2]
    cells = Cells(lattice.refined(places, finer), counts, places, table[:, :0])
    return Residuals(cells, table[:, -2], table[:, -1])


def _stacked(*visits: Outcome[Floats]) -> Floats:
    return np.vstack([one.result for one in visits])


def _gather(at: Visit, solution: Solution, lattice: Lattice, spacing: Floats) -> Outcome[Floats]:
    """Return rows (count, place, z², z⁴). A value that its copy gives away is left out."""
    ids, (predicted, sd, observed), posteriors = leave_one_out(at, solution)
    part, usable = at.ref.read(), (sd > 0).all(axis=0)
    order = np.argsort(part.rows[:, ID])
    rows = order[np.searchsorted(part.rows[order, ID], ids[usable])]
    columns = lattice.chart.columns(at.ref.header.geometry)
    places = lattice.chart.coordinates(part.tree.points[part.point_of_row[rows]][:, columns])
    squares = ((observed - predicted)[:, usable] / sd[:, usable]) ** 2
    moments = [squares.mean(axis=0), (squares**2).mean(axis=0)]
    table = np.column_stack([np.full(len(rows), len(squares)), places, *moments])
    return outcome(gathered(table, np.array(lattice.corner), spacing), *posteriors)
