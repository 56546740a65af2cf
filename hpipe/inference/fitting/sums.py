"""The best fit of a sum of kernels, which has a local maximum for each way of sharing out scales.

Terms are added one at a time to the best fits of the sums that lack them. A new term keeps the
shape that it has when fitted alone, and is tried at every scale from the sites' spacing to
their extent. Its direction alone is that of the strongest structure, which another term may have
taken by now. So each term whose angle is free is then tried long and thin, in other directions.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from dask.system import CPU_COUNT

from hpipe.inference.fitting.space import Space, space_of
from hpipe.inference.fitting.summits import Scout, Summit, Values, by_height
from hpipe.model.kernels.terms import Sum
from hpipe.model.parameters.kinds import ANGLE, RANGE, VARIANCE
from hpipe.model.parameters.tree import KERNEL, Path

#: Places in the whole sum.
Terms = tuple[int, ...]

#: Up to so many terms, every smaller sum is fitted. Further ones are added in their order.
_EVERY_ORDER = 3
_SCALES = 5
#: A new term's variance, as shares of the others' and of none to speak of.
_SHARES, _NO_SHARE = (0.3, 0.01), 1e-9
#: The steps that every start gets, before only the leaders go on.
_HEAT, _LEADERS = 10, 2
#: A term is turned by these angles, and made at least so many times as long as it is wide.
_TURNS, _THIN = (45.0, 90.0, 135.0), 8.0


class Growth:
    """The tops of a sum, and of the sums in it. Their values go by the whole model's paths."""

    def __init__(self, scout: Scout, space: Space, given: Mapping[Path, float]) -> None:
        self._scout, self._space, self._given = scout, space, given
        self._terms = space.parameters.root.kernel.terms
        #: Equal terms are of one kind, and share their fits.
        self._kinds = [self._terms.index(term) for term in self._terms]
        self._found: dict[Terms, list[Summit]] = {}
        self._every = tuple(range(len(self._terms)))

    def tops(self) -> list[Summit]:
        """Return local maxima of the whole sum, the highest first."""
        return self._tops(self._every)

    def contained(self) -> Iterator[tuple[Terms, Summit]]:
        """Yield the top of each smaller sum that the whole one becomes as some variances vanish."""
        seen = set()
        for count in range(len(self._every) - 1, 0, -1):
            for terms in map(self._sorted, itertools.combinations(self._every, count)):
                key, absent = self._key(terms), set(self._every) - set(terms)
                vanish = all(self._of_kind((term,), VARIANCE) for term in absent)
                if vanish and key not in seen and self._found.get(key):
                    seen.add(key)
                    yield terms, self._found[key][0]

    def widened(self, terms: Terms, values: Values) -> Values:
        """Return a smaller sum's values as the whole model's, whose other terms all but vanish."""
        found = self._lifted(terms, values)
        for term in sorted(set(self._every) - set(terms)):
            found = self._with_term(found, term, 1.0, _NO_SHARE)
        return found

    def _tops(self, terms: Terms) -> list[Summit]:
        if (key := self._key(terms)) not in self._found:
            space = self._space_of(terms)
            starts = list(self._grown_starts(terms, space)) if len(terms) > 1 else []
            if not starts:
                given = self._lowered(terms, space, self._given)
                starts = self._scout.usual_starts(space, given)[: len(terms)]
            tops = self._race(starts, _LEADERS if terms == self._every else 1)
            if tops and len(terms) > 1:
                turned = self._scout.ranked(space, _turned(space, tops[0].values))
                tops = by_height(tops + self._race(turned[: len(_TURNS)], 1))
            self._found[key] = tops
        return self._found[key]

    def _race(self, starts: list[Summit], leaders: int) -> list[Summit]:
        scout = self._scout
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            heat = by_height(pool.map(lambda one: scout.climbed(one, _HEAT), starts))
            return by_height(pool.map(lambda one: scout.climbed(one, resume=True), heat[:leaders]))

    def _grown_starts(self, terms: Terms, space: Space) -> Iterator[Summit]:
        """Yield for each term its best start at a finer scale than the rest, and at a coarser."""
        new = {self._kinds[term]: term for term in terms}.values()
        for term in new if len(terms) <= _EVERY_ORDER else [max(terms)]:
            rest = self._sorted(tuple(one for one in terms if one != term))
            if not (tops := self._tops(rest)):
                continue
            base = self._lifted(rest, tops[0].values)
            factors = self._factors(term)
            for some in filter(len, np.array_split(factors, 2)):
                tries = (
                    self._lowered(terms, space, self._with_term(base, term, factor, share))
                    for factor, share in itertools.product(some, _SHARES)
                )
                yield from self._scout.ranked(space, tries)[:1]

    def _alone(self, term: int) -> Values:
        """Return a term's own parameters at its best fit, or at a guess if it has none."""
        space, tops = self._space_of((term,)), self._tops((term,))
        guess = space.free_at(space.point_of(next(space.starts({}))))
        values = self._lifted((term,), tops[0].values if tops else guess)
        return {path: values[path] for path in self._paths((term,), False)}

    def _factors(self, term: int) -> list[float]:
        """Return multiples of a term's own ranges that span the scales of the data."""
        if not (ranges := self._of_kind((term,), RANGE)):
            return [1.0]
        space, values = self._space, self._alone(term)
        relative = [values[path] / space.units.of(space.parameters[path]) for path in ranges]
        geometry = space.parameters.geometry
        spacing = self._scout.n_sites ** (-1 / (geometry.dimensions - geometry.sphere))
        scales = np.geomspace(min(spacing, 0.05), 0.3, _SCALES)
        return list(scales / math.exp(np.mean(np.log(relative))))

    def _with_term(self, base: Values, term: int, factor: float, share: float) -> Values:
        own, variances = self._alone(term), self._of_kind(self._every, VARIANCE)
        total = sum(base.get(path, 0.0) for path in variances) or self._space.units.variance
        own |= {path: factor * own[path] for path in self._of_kind((term,), RANGE)}
        return base | own | dict.fromkeys(self._of_kind((term,), VARIANCE), share * total)

    def _sorted(self, terms: Terms) -> Terms:
        return tuple(sorted(terms, key=self._kinds.__getitem__))

    def _key(self, terms: Terms) -> Terms:
        return tuple(self._kinds[term] for term in terms)

    def _space_of(self, terms: Terms) -> Space:
        if terms == self._every:
            return self._space
        parts = tuple(self._terms[term] for term in terms)
        kernel = Sum(parts) if len(parts) > 1 else parts[0]
        model = dataclasses.replace(self._space.parameters.root, kernel=kernel)
        return space_of(model, self._space.units.header, self._space.pinned is not None)

    def _paths(self, terms: Terms, shared: bool = True) -> list[Path]:
        """Return the free paths of these terms in turn, and then those of the rest of the model."""
        free = [one.path for one in self._space.parameters.free]
        own = [path for t in terms for path in free if path.owner[:2] == (*KERNEL, t)]
        return own + [path for path in free if shared and path.owner[:1] != KERNEL]

    def _of_kind(self, terms: Terms, kind: object) -> list[Path]:
        parameters = self._space.parameters
        return [path for path in self._paths(terms, False) if parameters[path].kind == kind]

    def _lifted(self, terms: Terms, values: Values) -> Values:
        free = self._space_of(terms).parameters.free
        return {path: values[one.path] for path, one in zip(self._paths(terms), free, strict=True)}

    def _lowered(self, terms: Terms, space: Space, values: Mapping[Path, float]) -> Values:
        pairs = zip(self._paths(terms), space.parameters.free, strict=True)
        return {one.path: values[path] for path, one in pairs if path in values}


def _turned(space: Space, values: Values) -> Iterator[Values]:
    """Yield the values with one factor turned, and thin, for each free angle in the plane."""
    for angle in (one.path for one in space.parameters.free if one.kind == ANGLE):
        along, across = (Path(angle.owner, "range", axis) for axis in (0, 1))
        if angle.entry is not None or not {along, across} <= set(values):
            continue
        width, length = sorted([values[along], values[across]])
        direction = values[angle] + 90 * (values[along] < values[across])
        shape = {along: max(length, _THIN * width), across: width}
        for turn in _TURNS:
            yield values | shape | {angle: (direction + turn + 90) % 180 - 90}
