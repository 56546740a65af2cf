"""HODLR's solver, for a store that is one leaf."""

from __future__ import annotations

import dataclasses
import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.engine.kernel.translation import covariance_of
from hpipe.engine.repeats import gram_of
from hpipe.engine.square_root import SquareRoot
from hpipe.hodlr.matrix import (
    Source,
    Whitened,
    add_factor,
    compress,
    depth_for,
    keys_to,
    needs_workers,
)
from hpipe.hodlr.problem import HodlrProblem, ordered_source
from hpipe.model.mean import Sums
from hpipe.pipeline.solvers.differences import add_differences
from hpipe.pipeline.solvers.hodlr_matrices import build_matrix, factor_of, require_room
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Pass, Posed, pose, sums_of
from hpipe.pipeline.solvers.visits import Outcome
from hpipe.pipeline.solvers.walk import Conditioned, Walk
from hpipe.runtime.graph import Where
from hpipe.store.manifest import Manifest
from hpipe.store.parts import Readable
from hpipe.tree.methods import HODLR

#: The tolerance at which the difference of two likelihoods is smooth.
_FOR_DIFFERENCES = HODLR(1e-13)


@dataclass(frozen=True)
class HodlrSolver:
    method: HODLR

    @property
    def tolerance(self) -> float:
        return self.method.tol

    def where(self, manifest: Manifest) -> Where:
        return "anywhere" if needs_workers(manifest.n_sites) else "threads"

    def problem(self, posed: Posed) -> HodlrProblem:
        header, kernel = posed.header, posed.one.model._levels.kernel
        make_kernel = functools.partial(covariance_of, kernel, header.geometry, header.origin)
        places = header.shape.planned(posed.part.tree.points)
        return HodlrProblem(make_kernel, posed.kernel, posed.data, places, self.tolerance)

    def add_reports(self, walk: Walk) -> dict[int, TaskRef]:
        """The one part is factorized by many tasks."""

        def add(step: str, index: tuple[int, ...], *call: Any) -> TaskRef:
            return walk.graph.add(step, (*walk.index, *index), *call)

        depth = depth_for(walk.store.manifest.n_sites)
        posed = add("pose", (), self._matrix_and_data, walk.store.part(0), walk.one)
        source, noise, columns, rest = (
            add("posed", (i,), operator.getitem, posed, i) for i in range(4)
        )
        pieces = {
            key: add("block", key, compress, source, key, False) if key[0] < depth else source
            for key in keys_to(depth)
        }
        whitened = add_factor(add, pieces, depth, noise, columns, keep=False)
        return {0: add("report", (), _report, whitened, rest)}

    def add_sums(self, walks: list[Walk]) -> list[TaskRef]:
        return [self.add_reports(walk)[0] for walk in walks]

    def _matrix_and_data(self, ref: Readable, one: Pass) -> tuple[Source, Floats, Floats, Sums]:
        posed = pose(ref, one)
        source, seen = self.problem(posed).sites()
        require_room(source)
        return source, posed.data.noise[seen], posed.data.columns[seen], posed.own_sites()[1]

    def add_gradient(self, conditioned: Conditioned, objective: Objective) -> TaskRef:
        """There is no downward pass, so the gradient is by differences."""
        solver = HodlrSolver(_FOR_DIFFERENCES)
        walks = [
            dataclasses.replace(walk, one=dataclasses.replace(walk.one, solver=solver))
            for walk, _ in conditioned.passes
        ]
        return add_differences(walks, objective)

    def square_root(self, walk: Walk) -> SquareRoot:
        posed = pose(walk.store.part(0), walk.one)
        problem, points = self.problem(posed), posed.pooled.points
        source, order = ordered_source(
            problem.make_kernel, posed.data.scaled[points], problem.places[points], self.tolerance
        )
        _, logdet, factor = factor_of(build_matrix(source), posed.noise[order])
        rows = np.argsort(posed.ids)
        return SquareRoot(factor.apply, logdet / 2, np.argsort(rows)[order], posed.factors[rows])


def _report(root: Whitened, rest: Sums) -> Outcome[Sums]:
    gram = gram_of(root.columns, root.columns, len(rest.cross))
    return Outcome(rest + sums_of(gram, root.logdet))
