"""The likelihood as a surface over the free parameters, and the search for its top."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats
from hpipe.errors import NumericalError
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.optimise import Bounds, Trial
from hpipe.inference.fitting.space import Space
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.solvers.objective import Objective

#: The search stops with less than the first to gain, and is called converged below the second.
TOLERANCE, _CONVERGED = 2e-3, 0.05
_MOST_PASSES = 120
#: Log-likelihoods this close are of laws that the data can hardly tell apart.
_SAME_HEIGHT = 1.0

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
    #: The first of them is at the best point.
    information: Floats | None
    trials: list[Trial]
    converged: bool


def search(
    surface: Surface, starts: list[Floats], curvature: Floats, guide: Surface | None = None
) -> Top:
    """Maximise from the first start that can be evaluated.

    A guide is a cheap likeness of the surface. It is climbed first, and gives the curvature at
    the top, provided that the surface agrees with it there.
    """
    bounds, led = surface.space.bounds(), None
    if guide and (first := guide(starts[0])):
        near, guess = optimise.climb(guide, first, curvature, bounds, TOLERANCE / 4, _MOST_PASSES)
        led = surface(near.point)
        if led and _agree(led, near, guess, bounds):
            return _maximise(surface, led, guess, guide)
    best = next(filter(None, map(surface, starts)), led)
    if best is None:
        raise NumericalError(
            f"The likelihood cannot be evaluated at any start value. {surface.failure}"
        )
    return _maximise(surface, led if led and led.value > best.value else best, curvature, None)


def _agree(one: Trial, other: Trial, curvature: Floats, bounds: Bounds) -> bool:
    """Return whether two surfaces have, at one point, nearly the same height and the same top."""
    apart = Trial(one.point, 0.0, one.gradient - other.gradient)
    shift = optimise.gain_left(apart, curvature, bounds)
    return abs(one.value - other.value) < _SAME_HEIGHT and shift < _CONVERGED / 2


def _maximise(surface: Surface, best: Trial, curvature: Floats, guide: Surface | None) -> Top:
    """Climb, and go on until the measured curvature agrees that the top is reached."""
    bounds = surface.space.bounds()
    for _ in range(4):
        most = max(_MOST_PASSES - surface.count, 0)
        best, curvature = optimise.climb(surface, best, curvature, bounds, TOLERANCE, most)
        free = optimise.unblocked(best, bounds)
        measurer, centre = surface, best
        if guide and (like := guide(best.point)) and _agree(best, like, curvature, bounds):
            measurer, centre = guide, like
        measured = optimise.measure(measurer, centre, curvature, bounds, free)
        if measured is None:
            return Top(best, free, None, [], False)
        information, trials = measured
        curvature[np.ix_(free, ~free)] = curvature[np.ix_(~free, free)] = 0.0
        curvature[np.ix_(free, free)] = information
        curvature = optimise.positive(curvature)
        if (left := optimise.gain_left(best, curvature, bounds)) < _CONVERGED / 2 or not most:
            break
    saddle = np.linalg.eigvalsh(information).min(initial=0.0) < -0.5
    return Top(best, free, information, [centre, *trials], bool(left < _CONVERGED and not saddle))
