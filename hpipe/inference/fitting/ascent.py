"""The way to the top of the whole likelihood: first on the pilot, and then on all the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.search import TOLERANCE, Surface, Top, search
from hpipe.inference.fitting.space import Space
from hpipe.inference.fitting.summits import Scout, Summit, by_height, point_in, values_on
from hpipe.inference.fitting.sums import Growth
from hpipe.model.parameters.tree import Path

#: A smaller sum is no rival if the pilot puts it lower by this much for each site.
_OUT_OF_REACH = 0.05
#: It is given up once so many times its expected gain would leave it short.
_HOPE = 3


@dataclass(frozen=True)
class Ascent:
    whole: Scout
    pilot: Scout
    #: A close and cheap likeness of the whole, if there is one.
    guide: Scout | None

    def of_any(self, space: Space, given: Mapping[Path, float]) -> tuple[Surface, Top]:
        """Climb from the usual starts. One that the user gave in full stands."""
        starts = self.pilot.usual_starts(space, given)[:3]
        if not starts:
            values = space.free_at(space.point_of(next(space.starts(given))))
            return self._from([Summit(space, values, -np.inf, self.whole.guess(space))])
        tries = 0 if set(space.paths) <= set(given) else len(space.parameters.root.kernel.terms)
        tops = by_height(map(self.pilot.climbed, starts[:tries]))
        return self._from([*tops[:1], *starts])

    def of_sum(self, space: Space, given: Mapping[Path, float]) -> tuple[Surface, Top]:
        """Climb from the sum's best top, and again from any smaller sum that ends above it."""
        growth, judge = Growth(self.pilot, space, given), self.guide or self.whole
        if not (tops := growth.tops()):
            return self.of_any(space, given)
        surface, top = self._from(judge.ranked(space, (one.values for one in tops)) or tops)
        for terms, rival in growth.contained():
            near = tops[0].height - rival.height < _OUT_OF_REACH * self.whole.n_sites
            if near and (better := self._above(rival, top.best.value)):
                start = self.whole.at(space, growth.widened(terms, better.values))
                if start and (again := self._from([start]))[1].best.value > top.best.value:
                    surface, top = again
        return surface, top

    def _above(self, rival: Summit, height: float) -> Summit | None:
        """Return a smaller sum's top on all the data, if that is higher than this."""
        surface, bounds = self.whole.surface(rival.space), rival.space.bounds()
        at, curvature = surface(rival.point), rival.curvature
        while at is not None:
            if at.value + _HOPE * optimise.gain_left(at, curvature, bounds) < height + TOLERANCE:
                return None
            last, (at, curvature) = at, optimise.climb(surface, at, curvature, bounds, TOLERANCE, 3)
            if at.value < last.value + TOLERANCE:
                found = Summit(rival.space, values_on(surface, at), at.value, curvature)
                return found if at.value > height + TOLERANCE else None
        return None

    def _from(self, starts: list[Summit]) -> tuple[Surface, Top]:
        """Search from the first start at which the likelihood can be had."""
        first = self.pilot.measured(starts[0])
        surface = self.whole.surface(first.space)
        guide = self.guide.surface(first.space) if self.guide else None
        points = [point_in(first.space, one.values) for one in starts]
        return surface, search(surface, points, first.curvature, guide)
