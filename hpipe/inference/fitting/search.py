"""The likelihood as a surface over the free parameters, and the search for its top."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats
from hpipe.errors import NumericalError
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.space import Space
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.solvers.objective import Objective

#: The search stops with less than the first to gain, and is called converged below the second.
TOLERANCE, _CONVERGED = 2e-3, 0.05
_MOST_PASSES = 120

Evaluator = Callable[[Model, Objective, bool], tuple[Solution, Gradient]]


@dataclass
class Surface:
    """The objective as a function on a space. A point where it cannot be had gives None."""

    evaluator: Evaluator
    space: Space
    objective: Objective
    count: int = 0
    failure: NumericalError | None = None

    def __call__(self, point: Floats, gradient: bool = True) -> Trial | None:
        self.count += 1
        try:
            solution, slopes = self.evaluator(self.space.model_at(point), self.objective, gradient)
        except NumericalError as error:
            self.failure = error
            return None
        by_value = np.array([slopes[path] if gradient else 0.0 for path in self.space.paths])
        if not np.isfinite(by_value).all():
            return None
        by_point = by_value @ self.space.jacobian(point)
        return Trial(point, self.objective.value(solution), by_point, solution)


@dataclass(frozen=True)
class Top:
    """Where a search ended."""

    best: Trial
    #: The coordinates that are off their bounds.
    free: Flags
    #: Minus the Hessian in those, if it could be measured, and the trials that measured it.
    information: Floats | None
    trials: list[Trial]
    converged: bool


def maximise(surface: Surface, best: Trial, curvature: Floats) -> Top:
    """Climb, and go on until the measured curvature agrees that the top is reached."""
    bounds = surface.space.bounds()
    for _ in range(4):
        most = max(_MOST_PASSES - surface.count, 0)
        best, curvature = optimise.climb(surface, best, curvature, bounds, TOLERANCE, most)
        free = optimise.unblocked(best, bounds)
        measured = optimise.measure(surface, best, curvature, bounds, free)
        if measured is None:
            return Top(best, free, None, [], False)
        information, trials = measured
        curvature[np.ix_(free, ~free)] = curvature[np.ix_(~free, free)] = 0.0
        curvature[np.ix_(free, free)] = information
        curvature = optimise.positive(curvature)
        if (left := optimise.gain_left(best, curvature, bounds)) < _CONVERGED / 2 or not most:
            break
    saddle = np.linalg.eigvalsh(information).min(initial=0.0) < -0.5
    return Top(best, free, information, trials, bool(left < _CONVERGED and not saddle))
