"""A family's likelihood and gradient, one model after another."""

from __future__ import annotations

from hpipe.model.mean import Solution
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.solvers.laplace.gradient import gradient_at
from hpipe.pipeline.solvers.laplace.newton import Goal, Summit, find_mode
from hpipe.pipeline.solvers.laplace.steps import Passes
from hpipe.pipeline.solvers.objective import Objective


class Laplace:
    """Remembers the last mode on one set of data, and starts from it. A copy remembers none."""

    def __init__(self) -> None:
        self._last: dict[object, Summit] = {}

    def evaluate(
        self, passes: Passes, objective: Objective, gradient: bool
    ) -> tuple[Solution, Gradient]:
        kind = (type(passes.each[0][1].model._law), passes.design.width, objective.reml)
        goal = Goal.GRADIENT if gradient else Goal.VALUE
        summit, solution = find_mode(passes, goal, objective.reml, self._last.get(kind))
        self._last = {kind: summit}
        assert summit.mode
        return solution, gradient_at(passes, summit.mode, solution, objective) if gradient else {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Laplace, ()
