"""The kernels that treat time in a way of its own: cycles, and Gneiting's family."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.axes import Subspace, axis_named, subspace, time_axis
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import correlations
from hpipe.model.kernels.correlations import Lookup
from hpipe.model.kernels.terms import Term
from hpipe.model.parameters.kinds import PERIOD, POSITIVE, POWER, RANGE, SMOOTHNESS, share_up_to
from hpipe.model.parameters.tree import Field, Node, parameter

_FIRST_ROW = range(1)


class Cyclic(Term):
    """A kernel on one axis. Its look-ups divide the plain lag, each by a length of its own."""

    _dimension_limit = 1
    _plain = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.anisotropic or self.angle is not None or isinstance(self.range, tuple):
            raise ModelError(
                f"{type(self).__name__} is for one axis. Leave out angle and anisotropic, and "
                "give no more than one range."
            )

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        held: dict[str, Any] = dict(super()._holds(geometry))
        held["period"] = held["period"]._replace(measures=self._measures(geometry, (0,)))
        return held

    def _metric(self, geometry: Geometry) -> Floats:
        return np.eye(geometry.dimensions)[list(self._space(geometry).columns)]

    def _wave(self) -> Lookup:
        shapes = (("gamma", self._shapes["gamma"]),)
        return Lookup(correlations.wave, shapes, _FIRST_ROW, length="period", wraps=True)


@dataclass(frozen=True, repr=False)
class Periodic(Cyclic, name="periodic"):
    """exp(-gamma · sin²(π · distance / period)), on one axis."""

    range: None = dataclasses.field(default=None, init=False)
    period: float | None = parameter(PERIOD)
    gamma: float | None = parameter(POSITIVE)

    def _lookups(self, geometry: Geometry) -> tuple[Lookup, ...]:
        return (self._wave(),)


@dataclass(frozen=True, repr=False)
class QuasiPeriodic(Cyclic, name="quasi-periodic"):
    """exp(-d²/2 - gamma · sin²(π · distance / period)), on one axis."""

    period: float | None = parameter(PERIOD)
    gamma: float | None = parameter(POSITIVE)

    def _lookups(self, geometry: Geometry) -> tuple[Lookup, ...]:
        decay = Lookup(correlations.squared_exponential, (), _FIRST_ROW, length="range")
        return decay, self._wave()


@dataclass(frozen=True, repr=False)
class Gneiting(Term, name="gneiting"):
    """Matérn(distance / (range · ψ^(interaction/2))) / ψ, with ψ = 1 + (lag/time_range)^time_power.

    The distance is in space, and the lag along the axis `time`. Left out, that is the axis of
    dates, or the one called "time". `time_power` is in (0, 2]. `interaction` runs from 0, where the
    kernel is separable, to 1; in d > 2 dimensions of space it ends at 2/d, which is 2/3 on the
    sphere.
    """

    nu: float | None = parameter(SMOOTHNESS)
    time_range: float | None = parameter(RANGE)
    time_power: float | None = parameter(POWER)
    interaction: float | None = parameter(share_up_to(1.0))
    _: KW_ONLY
    time: str | None = None

    _plain = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.time, str | None):
            raise ModelError(f"time is {self.time!r}. Give the name of an axis.")

    def _time(self, geometry: Geometry) -> Subspace:
        if self.time is not None:
            return subspace(geometry, [axis_named(self.time, geometry)])
        own = subspace(geometry, self.axes).geometry
        among = own if own.times else geometry
        return subspace(geometry, [time_axis(among, "Gneiting", "Name it with time=.")])

    def _space(self, geometry: Geometry) -> Subspace:
        time, own = self._time(geometry).geometry, subspace(geometry, self.axes).geometry
        if not (axes := [axis for axis in own.axes if axis not in time.axes]):
            raise ModelError(
                f"Gneiting needs an axis of space beside {time.axes[0]!r}. Give it one, or use "
                "a kernel such as Matern along time."
            )
        return subspace(geometry, axes)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        space, (time,) = self._space(geometry).geometry, self._time(geometry).columns
        limit = min(1.0, 2 / space.dimensions)
        if (self.interaction or 0.0) > limit:
            raise ModelError(
                f"interaction is {self.interaction:g}, and Gneiting's kernel is a valid covariance "
                f"on the {space} only up to 2/{space.dimensions}. Give no more than that."
            )
        measures = tuple(0 if axis == time else None for axis in range(geometry.dimensions))
        return {
            **super()._holds(geometry),
            "time_range": Field(RANGE, self.time_range, measures),
            "interaction": Field(share_up_to(limit), self.interaction),
        }

    def _metric(self, geometry: Geometry) -> Floats:
        lag = np.eye(geometry.dimensions)[list(self._time(geometry).columns)]
        return np.vstack([super()._metric(geometry), lag])

    def _lookups(self, geometry: Geometry) -> tuple[Lookup, ...]:
        d = self._space(geometry).geometry.dimensions
        nu, _, power, interaction = self._shapes.items()
        decay = Lookup(correlations.cauchy, (power,), range(d, d + 1), length="time_range")
        stretch = decay._replace(shapes=(power, interaction), stretches=True)
        return decay, stretch, Lookup(correlations.matern, (nu,), range(d))
