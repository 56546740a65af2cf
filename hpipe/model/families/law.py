"""What every family has: the law of an observation y, given the latent value η at its site.

`size` is the number of trials, or the exposure. All arrays broadcast against each other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats
from hpipe.model.families.links import Link, Log
from hpipe.model.parameters.tree import Node
from hpipe.model.tags import EXPOSURE

#: The families by name.
FAMILIES: dict[str, type[Law]] = {}
#: The curvature is at least the first, and the slope over the second. Pseudo-data that lay any
#: farther from η would cost the engine its digits.
_LEAST_CURVATURE, _FARTHEST = 1e-9, 1e5


class Derivatives(NamedTuple):
    """Of the log density, in η."""

    slope: Floats
    #: W, which is positive. It is minus the second derivative, plus the `excess`.
    curvature: Floats
    #: The derivative of W.
    change: Floats
    excess: Floats | float = 0.0


@dataclass(frozen=True)
class Law(Node):
    """A subclass gives its `name`, declares its parameters, and defines the methods that raise."""

    name: ClassVar[str]
    link: ClassVar[Link] = Log()
    #: The tag that holds its size, if it has one.
    size: ClassVar[str | None] = EXPOSURE
    #: Whether the log density is concave in η, so that the latent field has one mode.
    concave: ClassVar[bool] = True
    #: Whether its values are whole numbers.
    counts: ClassVar[bool] = False

    def __init_subclass__(cls, name: str) -> None:
        cls.name, FAMILIES[name] = name, cls

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        """Return the part of the log density that depends on η."""
        raise NotImplementedError

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        """Return the rest of it."""
        raise NotImplementedError

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        raise NotImplementedError

    def variance(self, size: Floats, eta: Floats) -> Floats:
        raise NotImplementedError

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        """Return the probability of y or less, for y of at least the least value."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        """Return a value for each η."""
        raise NotImplementedError

    def mean(self, size: Floats, eta: Floats) -> Floats:
        return size * self.link.inverse(eta)

    def start(self, y: Floats, size: Floats, level: float) -> Floats:
        """Return a first η for each value, drawn a little towards the field's overall level."""
        usual = math.exp(level)
        more = min(1 / usual, 1.0) if self.counts else 0.5 * size
        return np.log((y + usual * more) / (size + more))

    def typical(self, mean: float, sd: float, size: float) -> tuple[float, float]:
        """Return the field's rough mean and sd, from those of the values and their mean size."""
        return float(np.clip(self.link.forward(np.array(mean / size)), -300, 300)), 1.0

    def unit(self, parameter: str, mean: float, sd: float) -> float:
        """Return what a parameter is measured against, for values with this mean and sd."""
        return 1.0

    def faults(self, y: Floats, size: Floats) -> dict[str, Flags]:
        """Return which values it cannot have given, by what is wrong with them."""
        return {"is negative": y < 0, "is not a whole number": (y % 1 > 0) & self.counts}

    def bounded(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        """Return the derivatives, with a curvature that the engine can take."""
        found = self.derivatives(y, size, eta)
        if not self.concave:
            return found
        least = np.maximum(np.abs(found.slope) / _FARTHEST, _LEAST_CURVATURE)
        flat = found.curvature < least
        return Derivatives(
            found.slope, np.where(flat, least, found.curvature), found.change * ~flat
        )
