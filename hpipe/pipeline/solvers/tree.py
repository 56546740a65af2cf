"""The tree's solver: each subtree, and each merge above them, is a task of the engine."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats, Ints
from hpipe.engine.problem import TreeProblem
from hpipe.engine.square_root import Rising, SquareRoot, Step, applier, factor_part
from hpipe.model.mean import Sums
from hpipe.pipeline.memory import MOST_REPLICATES, require
from hpipe.pipeline.solvers.branches import branches_of
from hpipe.pipeline.solvers.gradient import differentiate, total_gradient
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Posed, pose
from hpipe.pipeline.solvers.sharing import report_each
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.pipeline.solvers.walk import Conditioned, Walk
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import Where
from hpipe.runtime.spilling import LocalParcel, Parcel
from hpipe.store.manifest import Manifest

#: The most numbers in the messages of passes that share a task.
_SHARED_NUMBERS = 16 << 20


@dataclass(frozen=True)
class TreeSolver:
    """Exact algebra on the stored tree, of which one leaf is dense algebra."""

    tolerance: float = 0.0

    def where(self, manifest: Manifest) -> Where:
        """One part needs no scheduler, and may use every core through BLAS."""
        return "caller" if len(manifest.splits) == 1 else "anywhere"

    def problem(self, posed: Posed) -> TreeProblem:
        return posed.on_tree

    def add_reports(self, walk: Walk) -> dict[int, TaskRef]:
        return walk.up("subtree", report)

    def add_sums(self, walks: list[Walk]) -> list[TaskRef]:
        manifest = walks[0].store.manifest
        batches = list(_batches(walks, max(cost[2] for cost in manifest.costs)))
        workers = walks[0].graph.workers
        branches = branches_of(manifest, workers if len(batches) < workers else 1)
        return [
            batch[0].to_root("subtree", branches, report_each, tuple(walk.one for walk in batch))
            for batch in batches
        ]

    def add_gradient(self, conditioned: Conditioned, objective: Objective) -> TaskRef:
        shares = []
        for walk, reports in conditioned.passes:
            arguments = (objective, conditioned.solution)
            visits, _ = walk.down(
                "gradient", reports, differentiate, *arguments, combine=total_gradient
            )
            shares += walk.results(visits)
        return walk.graph.add("sum", walk.index, total_gradient, *shares)

    def square_root(self, walk: Walk) -> SquareRoot:
        manifest = walk.store.manifest
        need = 8.0 * sum(cost[4] for cost in manifest.costs)
        require(need, "The covariance operator", "use a cheaper method, or fewer sites")
        # Every part's result is wanted, and in memory there are few enough for a task each.
        alone = {part: range(part, part + 1) for part in range(len(manifest.splits))}
        walk = replace(walk, tasks=alone)
        visits = walk.results(walk.up("factor", _factor))
        found = walk.graph.compute(visits, "factor", where=self.where(manifest))
        ids, scales, nested = zip(*(one.result for one in found), strict=True)
        every_id = np.concatenate(ids)
        rows = np.argsort(every_id)
        steps = [
            step._replace(ids=np.searchsorted(every_id, step.ids, sorter=rows))
            for steps in nested
            for step in steps
        ]
        apply = applier(steps)
        if len(steps) > 1:  # small blocks lose by BLAS's threads
            apply = one_blas_thread()(apply)
        logdet = sum(step.logdet for step in steps)
        return SquareRoot(apply, logdet, np.arange(len(rows)), np.concatenate(scales)[rows])


def _batches(walks: list[Walk], front: int) -> Iterator[list[Walk]]:
    """Yield runs of passes whose messages and columns one task can hold."""
    widest = max(len(walk.one.replicates) for walk in walks)
    most = max(min(_SHARED_NUMBERS // max(front, 1) ** 2, MOST_REPLICATES // (2 * widest + 1)), 1)
    size = math.ceil(len(walks) / math.ceil(len(walks) / most))
    for first in range(0, len(walks), size):
        yield walks[first : first + size]


def report(at: Visit) -> Outcome[Sums]:
    """Factorize a part, with its children's messages. Returns the sums of all under it."""
    posed = at.pose()
    p, kept = posed.regressors.shape[1], []
    if at.number in at.one.keeping:
        message, gram, logdet, factors = posed.tree_problem.message_and_factors(p)
        kept.append(LocalParcel(*factors))
    else:
        message, gram, logdet = posed.tree_problem.message(p, at.one.latent)
    sums = sum((child.result for child in at.below), posed.sums(gram, logdet))
    return Outcome(sums, (Parcel(*message), *kept))


def _factor(at: Visit) -> Outcome[tuple[Ints, Floats, list[Step]]]:
    posed, children = pose(at.ref, at.one), [Rising(*child.sent[0].open()) for child in at.below]
    own = slice(posed.first_own, None)
    steps, rising = factor_part(
        posed.on_tree, posed.pooled.points, posed.noise, posed.ids, children
    )
    return outcome((posed.ids[own], posed.factors[own], steps), rising)
