"""Tops of the pilot's likelihood, from which the search of the whole likelihood sets out."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.search import TOLERANCE, Evaluator, Surface
from hpipe.inference.fitting.space import Space
from hpipe.model.parameters.kinds import VARIANCE, Unit
from hpipe.model.parameters.tree import Path
from hpipe.pipeline.solvers.objective import Objective

#: Every free parameter, in its own units.
Values = dict[Path, float]


@dataclass(frozen=True)
class Summit:
    """A place on a surface, in coordinates that suit it."""

    space: Space
    values: Values
    height: float
    #: Minus the Hessian, as far as it is known.
    curvature: Floats

    @property
    def point(self) -> Floats:
        return point_in(self.space, self.values)


def by_height(summits: Iterable[Summit]) -> list[Summit]:
    """Return them with the highest first."""
    return sorted(summits, key=lambda one: -one.height)


def point_in(space: Space, values: Mapping[Path, float]) -> Floats:
    """Return the coordinates of these values, whose variances count as ratios to the pinned one."""
    ratio = space.units.variance / values[space.pinned] if space.pinned else 1.0
    return space.point_of(
        np.array(
            [values[one.path] * ratio ** (one.kind.unit is Unit.VARIANCE) for one in space.searched]
        )
    )


def values_on(surface: Surface, at: Trial) -> Values:
    """Undo `point_in`, with the scale that was profiled out."""
    space, scale = surface.space, surface.objective.scale(at.extra)
    return {
        path: value * scale ** (space.parameters[path].kind.unit is Unit.VARIANCE)
        for path, value in space.free_at(at.point).items()
    }


@dataclass(frozen=True)
class Scout:
    """Explores the likelihood that an evaluator gives, for data of so many sites."""

    evaluator: Evaluator
    reml: bool
    n_sites: int

    def surface(self, space: Space) -> Surface:
        return Surface(self.evaluator, space, Objective(self.reml, space.pinned is not None))

    def at(self, space: Space, values: Values) -> Summit | None:
        """Return the height at these values, if it can be had.

        The largest variance is the one to pin, since a search could not revive a tiny one.
        """
        if space.pinned:
            variances = [one.path for one in space.parameters.free if one.kind == VARIANCE]
            largest = max(variances, key=values.__getitem__, default=space.pinned)
            space = dataclasses.replace(space, pinned=largest)
        surface = self.surface(space)
        if (trial := surface(point_in(space, values), False)) is None:
            return None
        floored = space.floored(trial.extra)
        return Summit(floored, values_on(surface, trial), trial.value, self.guess(space))

    def guess(self, space: Space) -> Floats:
        """Return a curvature to begin with, where none has been measured."""
        return np.eye(len(space.searched)) * self.n_sites / 20

    def ranked(self, space: Space, starts: Iterable[Values]) -> list[Summit]:
        """Return the starts that can be evaluated, the highest first."""
        return by_height(filter(None, (self.at(space, values) for values in starts)))

    def usual_starts(self, space: Space, given: Mapping[Path, float]) -> list[Summit]:
        points = map(space.point_of, space.starts(given))
        return self.ranked(space, map(space.free_at, points))

    def measured(self, summit: Summit) -> Summit:
        """Return the same place with its curvature."""
        return self.climbed(self.at(summit.space, summit.values) or summit, 0)

    def climbed(self, start: Summit, most: int = 80, *, resume: bool = False) -> Summit:
        """Return where so many steps lead. To `resume` is to trust the start's curvature."""
        surface, bounds = self.surface(start.space), start.space.bounds()
        if not start.space.searched or (first := surface(start.point)) is None:
            return start
        guess = start.curvature
        if not resume:
            guess = optimise.curvature_at(surface, first, guess, bounds)
        tolerance = max(TOLERANCE, 1e-7 * self.n_sites)
        top, guess = optimise.climb(surface, first, guess, bounds, tolerance, most)
        return Summit(start.space, values_on(surface, top), top.value, guess)
