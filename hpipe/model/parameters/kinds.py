"""All that inference needs to know of a parameter, and the kinds that kernels share."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Any

import scipy  # whose statistics load on first use

from hpipe.errors import ModelError
from hpipe.model.checks import finite, positive
from hpipe.model.parameters.transforms import LINEAR, LOGARITHMIC, PARTIAL_CORRELATIONS, Transform

#: A continuous distribution of scipy.stats, with its parameters set. SciPy names no such type.
Law = Any


class Unit(enum.Enum):
    """What a parameter is measured against, so that the data's units change nothing else."""

    ONE = enum.auto()
    #: The variance of the values.
    VARIANCE = enum.auto()
    #: The sites' extent along the parameter's axes.
    EXTENT = enum.auto()
    #: One radian, in degrees.
    RADIAN = enum.auto()
    #: One over the standard deviation of the covariate that labels the entry.
    PER_COVARIATE = enum.auto()


@dataclass(frozen=True)
class LogNormal:
    """The median is in the parameter's unit, and `sd` is that of the logarithm."""

    median: float
    sd: float

    def law(self, unit: float) -> Law:
        return scipy.stats.lognorm(self.sd, scale=self.median * unit)


@dataclass(frozen=True)
class Normal:
    """About zero, with `sd` in the parameter's unit."""

    sd: float

    def law(self, unit: float) -> Law:
        return scipy.stats.norm(0, self.sd * unit)


@dataclass(frozen=True)
class Uniform:
    """Between two values, whatever the data."""

    low: float
    high: float

    def law(self, unit: float) -> Law:
        return scipy.stats.uniform(self.low, self.high - self.low)


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What a parameter is like. The defaults are those of a positive number with no unit."""

    #: Valid values are positive and at most `most`, or within ±`most` if they are signed.
    signed: bool = False
    most: float = math.inf
    #: Whether zero is valid too.
    may_vanish: bool = False
    unit: Unit = Unit.ONE
    #: Where a search usually starts, and its bounds, in that unit.
    start: float = 1.0
    search: tuple[float, float] = (1e-8, 1e8)
    transform: Transform = LOGARITHMIC
    prior: LogNormal | Normal | Uniform = LogNormal(1.0, 2.0)
    #: The standard error at which the data are said not to identify it. None is its own size.
    vague: float | None = None
    #: The relative step of a likelihood's differences.
    step: float = 1e-4

    def checked(self, name: str, value: object) -> float | None:
        """Return a valid value as a plain float, and None for one that is left out."""
        if value is None:
            return None
        if self.may_vanish:
            if not 0 <= (number := finite(name, value)) <= self.most:
                span = f"from 0 to {self.most:g}" if self.most < math.inf else "of 0 or more"
                raise ModelError(f"{name} is {number:g}. Give a number {span}.")
            return number
        return finite(name, value) if self.signed else positive(name, value, self.most)

    def admits(self, law: Law) -> bool:
        """Return whether a prior keeps to valid values."""
        too_low = law.cdf(-self.most) > 1e-9 if self.signed else law.support()[0] < 0
        return bool(not too_low and law.sf(self.most) <= 1e-9)


def share_up_to(most: float) -> Kind:
    """Return the kind of a number from zero to a limit, both included."""
    return Kind(
        most=most,
        may_vanish=True,
        start=most / 2,
        search=(0.0, most),
        transform=LINEAR,
        prior=Uniform(0, most),
        vague=most / 2,
    )


POSITIVE = Kind()
SMOOTHNESS = Kind(most=1000.0, search=(0.05, 50.0), prior=LogNormal(1.0, 0.8))
POWER = Kind(most=2.0, search=(0.05, 2.0), prior=Uniform(0, 2))
VARIANCE = Kind(unit=Unit.VARIANCE, search=(1e-10, 1e8), prior=LogNormal(1.0, 2.5))
RANGE = Kind(unit=Unit.EXTENT, start=0.1, search=(1e-8, 1e2), prior=LogNormal(0.1, 2.0))
#: A search starts it at the peak of the periodogram.
PERIOD = Kind(step=1e-5)
ANGLE = Kind(
    signed=True,
    unit=Unit.RADIAN,
    start=0.0,
    search=(-math.inf, math.inf),
    transform=LINEAR,
    prior=Uniform(-90, 90),
    vague=45.0,
)
#: A search keeps it above twice the landmarks' jitter, which is taken out of it.
NUGGET = Kind(
    unit=Unit.VARIANCE, start=0.1, search=(2e-8, 1e8), prior=LogNormal(0.03, 3.5), vague=math.inf
)
#: A vector of coefficients, labelled by covariates.
COEFFICIENTS = Kind(
    signed=True,
    unit=Unit.PER_COVARIATE,
    start=0.0,
    search=(-10.0, 10.0),
    transform=LINEAR,
    prior=Normal(1.0),
    vague=math.inf,
)
#: The entries below the diagonal of a correlation matrix, row by row.
CORRELATIONS = Kind(
    signed=True,
    most=1.0,
    start=0.0,
    search=(-1.0, 1.0),
    transform=PARTIAL_CORRELATIONS,
    prior=Uniform(-1, 1),
    vague=1.0,
)
