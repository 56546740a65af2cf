"""The coordinates in which free parameters are searched, with their bounds and start values.

Everything is measured against the data's own extent and variance, so a change of units
changes nothing but the units of the answer.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hpipe.arrays import Flags, Floats
from hpipe.model.mean import Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.kinds import ANGLE, NUGGET, RANGE, Kind, Unit
from hpipe.model.parameters.transforms import Transform
from hpipe.model.parameters.tree import Parameter, Parameters, Path
from hpipe.pipeline.units import Units
from hpipe.store.manifest import Header


@dataclass(frozen=True)
class Space:
    """A point's coordinates are the transforms of value / unit + floor.

    Only a variance has a floor, the size below which it hardly matters. Its coordinate is then
    linear near zero, where a logarithm would be too flat to search or to leave.
    """

    parameters: Parameters[Model]
    units: Units
    #: The variance that is profiled out. It is held at its unit, and the others are ratios to it.
    pinned: Path | None = None
    floor: float = 0.0

    @functools.cached_property
    def searched(self) -> list[Parameter]:
        """The parameters that have a coordinate."""
        return [one for one in self.parameters.free if one.path != self.pinned]

    @property
    def paths(self) -> list[Path]:
        return [one.path for one in self.searched]

    @functools.cached_property
    def _sizes(self) -> Floats:
        return np.array([self.units.of(one) for one in self.searched])

    @functools.cached_property
    def _floors(self) -> Floats:
        return np.array([self.floor * (one.kind.unit is Unit.VARIANCE) for one in self.searched])

    @functools.cached_property
    def _limits(self) -> Floats:
        """The least values, and the greatest."""
        return self._sizes * np.reshape([one.kind.search for one in self.searched], (-1, 2)).T

    @functools.cached_property
    def _fields(self) -> list[tuple[Transform, list[int]]]:
        """Each field's transform, and the coordinates of its entries."""
        fields: dict[Path, list[int]] = {}
        for i, path in enumerate(self.paths):
            fields.setdefault(path._replace(entry=None), []).append(i)
        return [(self.searched[own[0]].kind.transform, own) for own in fields.values()]

    def floored(self, solution: Solution) -> Space:
        """A variance hardly matters below a fraction of the typical conditional variance."""
        conditional = math.exp(solution.logdet / solution.count)
        return dataclasses.replace(self, floor=0.05 * conditional / self.units.variance)

    def bounds(self) -> tuple[Floats, Floats]:
        low, high = self._limits / self._sizes + self._floors
        for transform, own in self._fields:
            low[own], high[own] = transform.bounds(low[own], high[own])
        return low, high

    def point_of(self, values: Floats) -> Floats:
        point: Floats = np.clip(values, *self._limits) / self._sizes + self._floors
        for transform, own in self._fields:
            point[own] = transform.point_of(point[own])
        return point

    def values_at(self, point: Floats) -> Floats:
        relative = np.empty(len(point))
        for transform, own in self._fields:
            relative[own] = transform.values_at(point[own])
        return np.asarray(np.clip((relative - self._floors) * self._sizes, *self._limits))

    def jacobian(self, point: Floats) -> Floats:
        """Return the derivative of each value (a row) in each coordinate (a column)."""
        blocks = [transform.jacobian(point[own]) for transform, own in self._fields]
        return np.asarray(self._sizes[:, None] * block_diag(np.zeros((0, 0)), *blocks))

    def free_at(self, point: Floats) -> dict[Path, float]:
        """Return the value of every free parameter, the pinned one included."""
        values = dict(zip(self.paths, self.values_at(point).tolist(), strict=True))
        return values if self.pinned is None else values | {self.pinned: self.units.variance}

    def model_at(self, point: Floats) -> Model:
        return self.parameters.with_values(self.free_at(point))

    def _are(self, kind: Kind) -> Flags:
        return np.array([one.kind == kind for one in self.searched], dtype=bool)

    def _shaped_sizes(self) -> tuple[Floats, float | None]:
        """Return the sizes with ranges in the plan's proportions, and its angle if it has one."""
        header, sizes, turn = self.units.header, self._sizes.copy(), None
        if header.planning is None:
            return sizes, turn
        metric = header.shape.metric
        extent = np.linalg.norm(np.ptp(header.shape.box_around(np.array(header.box)), axis=0))
        lengths = extent / np.linalg.norm(metric, axis=0)
        if self._are(ANGLE).sum() == 1:
            _, strengths, directions = np.linalg.svd(metric[:, :2])
            if strengths[0] > 2 * strengths[1]:
                lengths[:2] = extent / strengths[::-1]
                turn = float(np.degrees(np.arctan2(*directions[1, ::-1]))) % 180
        for i, one in enumerate(self.searched):
            if one.kind == RANGE and extent and len(one.axes) < len(lengths):
                sizes[i] = lengths[list(one.axes)].min()
        return sizes, turn

    def starts(self, given: Mapping[Path, float]) -> Iterator[Floats]:
        """Yield start values worth trying: ranges, nuggets and, if it is free, the angle.

        The terms of a sum begin at different ranges, or nothing could tell them apart.
        """
        ranges = self._are(RANGE)
        second = ranges & np.array([path.entry == 1 for path in self.paths], dtype=bool)
        count = len(self.parameters.root.kernel.terms)
        from_middle = np.array([path.term - (count - 1) / 2 for path in self.paths])
        sizes, turn = self._shaped_sizes()
        angles = (0.0, 45.0, 90.0, 135.0) if self._are(ANGLE).any() and turn is None else (None,)
        steps = (0.15, 6.0) if count > 1 else (1.0,)
        seen = set()
        for stretch, noise, angle, step in itertools.product(
            (0.03, 0.2, 1.0, 4.0), (1.0, 0.01), angles, steps
        ):
            values = sizes * [one.kind.start for one in self.searched]
            if turn is not None:
                values[self._are(ANGLE)] = turn
            values[ranges] *= stretch * step ** from_middle[ranges]
            values[self._are(NUGGET)] *= noise
            if angle is not None:
                values[self._are(ANGLE)] = angle
                values[second] = values[np.roll(second, -1)] / 2
            values[:] = [given.get(path, v) for path, v in zip(self.paths, values, strict=True)]
            if values.tobytes() not in seen:
                seen.add(values.tobytes())
                yield values


def space_of(model: Model, header: Header, may_profile: bool) -> Space:
    """The first variance is profiled out if every variance is free or zero."""
    parameters = parameters_of(model, header.geometry)
    variances = [one for one in parameters if one.kind.unit is Unit.VARIANCE]
    profiles = may_profile and not any(one.value for one in variances)
    return Space(parameters, Units(model, header), variances[0].path if profiles else None)
