"""The coordinates in which free parameters are searched, with their bounds and start values.

Everything is measured against the data's own extent and variance, so a change of units
changes nothing but the units of the answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernels import JITTER
from hpipe.model.metric import range_of_axes
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, prefixes, with_parameters
from hpipe.store.manifest import Header

#: (usual start, lower bound, upper bound), in each parameter's unit.
_LIMITS = {
    "variance": (1.0, 1e-10, 1e8),
    "nugget": (0.1, 2 * JITTER, 1e8),
    "range": (0.1, 1e-8, 1e2),
    "nu": (1.0, 0.05, 50.0),
    "power": (1.0, 0.05, 2.0),
    "alpha": (1.0, 0.01, 1e3),
    "angle": (0.0, -math.inf, math.inf),
    "log_sd": (0.0, -10.0, 10.0),
}
_OTHER_LIMITS = (1.0, 1e-8, 1e8)
_LINEAR = ("angle", "log_sd")
VARIANCES = ("variance", "nugget")


def units_of(model: Model, header: Header) -> dict[str, float]:
    """Return each parameter's natural size in these data."""
    geometry, sides = header.geometry, np.ptp(header.box, axis=0)
    units = dict.fromkeys(parameters(model, geometry), 1.0)
    variance = header.spreads[-1] ** 2
    if not isinstance(model.mean, str):
        variance += (header.centres[-1] - model.mean) ** 2
    for name in units:
        if kind_of(name) in VARIANCES:
            units[name] = variance
        elif kind_of(name) == "angle":
            units[name] = math.degrees(1)
    for covariate, _ in model.log_sd:
        units[f"log_sd[{covariate}]"] = 1 / (
            header.spreads[header.covariates.index(covariate)] or 1.0
        )
    for prefix, term in zip(prefixes(model), model.kernel.terms, strict=True):
        scaled_by = np.array(range_of_axes(term, geometry))
        for i in set(scaled_by.tolist()):
            name = prefix + (f"range[{i}]" if scaled_by.any() else "range")
            units[name] = float(
                np.linalg.norm(sides[scaled_by == i]) or np.linalg.norm(sides) or 1.0
            )
    return units


@dataclass(frozen=True)
class Space:
    """A point's coordinate is log(value / unit + floor), or value / unit for an angle or slope.

    A variance has a floor, the size below which it hardly matters. Its coordinate is then
    linear near zero, where a logarithm would be too flat to search or to leave.
    """

    model: Model
    header: Header
    names: tuple[str, ...]
    units: Floats
    floor: float = 0.0

    @property
    def _linear(self) -> Floats:
        return np.array([kind_of(name) in _LINEAR for name in self.names])

    @property
    def _floors(self) -> Floats:
        return np.array([self.floor * (kind_of(name) in VARIANCES) for name in self.names])

    def limits(self, which: int) -> Floats:
        """Return the usual start (0), lower bound (1) or upper bound (2) of every value."""
        return self.units * np.array(
            [_LIMITS.get(kind_of(name), _OTHER_LIMITS)[which] for name in self.names]
        )

    def bounds(self) -> tuple[Floats, Floats]:
        return self.point_of(self.limits(1)), self.point_of(self.limits(2))

    def point_of(self, values: Floats) -> Floats:
        relative = np.clip(values, self.limits(1), self.limits(2)) / self.units
        return np.where(
            self._linear, relative, np.log(np.where(self._linear, 1, relative + self._floors))
        )

    def values_at(self, point: Floats) -> Floats:
        relative = np.where(
            self._linear, point, np.exp(np.where(self._linear, 0, point)) - self._floors
        )
        return np.asarray(np.clip(relative * self.units, self.limits(1), self.limits(2)))

    def slopes_at(self, point: Floats) -> Floats:
        """Return each value's derivative in its coordinate."""
        return np.asarray(self.units * np.exp(np.where(self._linear, 0, point)))

    def model_at(self, point: Floats) -> Model:
        values = dict(zip(self.names, self.values_at(point).tolist(), strict=True))
        return with_parameters(self.model, self.header.geometry, values)

    def starts(self, given: Mapping[str, float]) -> Iterator[Floats]:
        """Yield start values worth trying: ranges, nuggets and, if it is free, the angle.

        The terms of a sum begin at different ranges, or nothing could tell them apart.
        """
        kinds = np.array([kind_of(name) for name in self.names])
        terms = prefixes(self.model)
        term = np.array(
            [next((i for i, p in enumerate(terms) if name.startswith(p)), 0) for name in self.names]
        )
        second = np.array([name.endswith("range[1]") for name in self.names])
        angles = (0.0, 45.0, 90.0, 135.0) if "angle" in kinds else (None,)
        steps = (0.15, 6.0) if len(terms) > 1 else (1.0,)
        seen = set()
        for stretch, noise, angle, step in itertools.product(
            (0.03, 0.2, 1.0, 4.0), (1.0, 0.01), angles, steps
        ):
            values = self.limits(0)
            values[kinds == "range"] *= (stretch * step ** (term - (len(terms) - 1) / 2))[
                kinds == "range"
            ]
            values[kinds == "nugget"] *= noise
            if angle is not None:
                values[kinds == "angle"] = angle
                values[second] = values[np.roll(second, -1)] / 2
            values = np.array(
                [given.get(name, value) for name, value in zip(self.names, values, strict=True)]
            )
            if values.tobytes() not in seen:
                seen.add(values.tobytes())
                yield values


def space_of(model: Model, header: Header, may_profile: bool) -> tuple[Space, str | None]:
    """Return the space of the free parameters, and the variance that is profiled out, if any.

    That takes every variance to be free or zero. The profiled one is held at its unit, and the
    others are searched as ratios to it.
    """
    given, units = parameters(model, header.geometry), units_of(model, header)
    variances = [name for name in given if kind_of(name) in VARIANCES]
    pinned = variances[0] if may_profile and not any(given[name] for name in variances) else None
    names = tuple(name for name, value in given.items() if value is None and name != pinned)
    if pinned:
        model = with_parameters(model, header.geometry, {pinned: units[pinned]})
    return Space(model, header, names, np.array([units[name] for name in names])), pinned
