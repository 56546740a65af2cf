"""Rising maps from the data's scale to the field's: families' links, and transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, exprel, logit, ndtr

from hpipe.arrays import Flags, Floats
from hpipe.model.families.quadrature import moments, panels
from hpipe.model.parameters.kinds import Kind, Uniform
from hpipe.model.parameters.transforms import LINEAR
from hpipe.model.parameters.tree import Node, parameter

#: The transforms by name.
TRANSFORMS: dict[str, type[Link]] = {}
_POWER = Kind(
    signed=True,
    start=0.5,
    search=(-0.5, 2.0),
    transform=LINEAR,
    prior=Uniform(-0.5, 2.0),
    vague=1.0,
)


@dataclass(frozen=True)
class Link(Node):
    """The identity. A subclass with a `name` can be a model's transform."""

    name: ClassVar[str] = ""

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            cls.name, TRANSFORMS[name] = name, cls

    def forward(self, y: Floats) -> Floats:
        """Return the field's value. One that no value reaches gives an infinity."""
        return y

    def inverse(self, latent: Floats) -> Floats:
        return latent

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale, of a normal latent value."""
        return mean, sd**2

    def log_jacobian(self, y: Floats) -> Floats:
        """Return log forward′(y)."""
        return np.zeros_like(y)

    def faults(self, y: Floats) -> dict[str, Flags]:
        """Return which values it cannot take, by what is wrong with them."""
        return {}

    def typical(self, mean: float, sd: float) -> tuple[float, float]:
        """Return the field's rough mean and sd, if the values had these and were lognormal."""
        if not self.name or mean <= 0:
            return mean, sd
        spread = math.sqrt(math.log1p((sd / mean) ** 2))
        values = mean * np.exp(spread * np.array([-1, 0, 1]) - spread**2 / 2)
        low, middle, high = self.forward(values).tolist()
        return middle, (high - low) / 2


def _logarithm(y: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(y, 0.0))


@dataclass(frozen=True)
class Log(Link, name="log"):
    def forward(self, y: Floats) -> Floats:
        return _logarithm(y)

    def inverse(self, latent: Floats) -> Floats:
        return np.exp(np.minimum(latent, 300.0))

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore"):
            first = np.exp(mean + sd**2 / 2)
            return first, first**2 * np.expm1(sd**2)

    def log_jacobian(self, y: Floats) -> Floats:
        return -np.log(y)

    def faults(self, y: Floats) -> dict[str, Flags]:
        return {"is zero, and has no logarithm": y == 0, "is negative": y < 0}


@dataclass(frozen=True)
class SquareRoot(Link, name="sqrt"):
    """A negative latent value stands for zero. The Jacobian of a zero, which is infinite, is 1."""

    def forward(self, y: Floats) -> Floats:
        return np.where(y < 0, -np.inf, np.sqrt(np.abs(y)))

    def inverse(self, latent: Floats) -> Floats:
        return np.maximum(latent, 0.0) ** 2

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        z, m2, s2 = np.clip(mean / np.maximum(sd, 1e-150), -40, 40), mean**2, sd**2
        above, tail = ndtr(z), mean * sd * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        first = np.maximum((m2 + s2) * above + tail, 0.0)
        second = (m2 * m2 + 6 * m2 * s2 + 3 * s2 * s2) * above + (m2 + 5 * s2) * tail
        return first, np.where(z > 8, s2 * (4 * m2 + 2 * s2), np.maximum(second - first**2, 0.0))

    def log_jacobian(self, y: Floats) -> Floats:
        return -np.log(np.where(y > 0, 4 * y, 1.0)) / 2

    def faults(self, y: Floats) -> dict[str, Flags]:
        return {"is negative": y < 0}


@dataclass(frozen=True)
class BoxCox(Log, name="box-cox"):
    """(y^power - 1) / power. A latent value below the least that it reaches stands for zero."""

    power: float | None = parameter(_POWER)

    @property
    def _power(self) -> float:
        return _POWER.start if self.power is None else self.power

    def forward(self, y: Floats) -> Floats:
        logarithm = np.log(np.maximum(y, 1e-300))
        return np.where(y < 0, -np.inf, logarithm * exprel(self._power * logarithm))

    def inverse(self, latent: Floats) -> Floats:
        if not self._power:
            return super().inverse(latent)
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p(np.maximum(self._power * latent, -1.0)) / self._power)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """A negative power has a pole, and no mean. Values stop nine tenths of the way to it."""
        if not (power := self._power):
            return super().moments(mean, sd)
        end = -1 / power if power > 0 else 0.1 * mean - 0.9 / power
        nodes, weights = panels(mean, sd, end, sd / 20)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.inverse(nodes if power > 0 else np.minimum(nodes, np.c_[end]))
            first, variance = moments(np.minimum(values, 1e300), weights)
        return np.where(power * mean > -1, first, np.inf) if power < 0 else first, variance

    def log_jacobian(self, y: Floats) -> Floats:
        return (self._power - 1) * np.log(y)


@dataclass(frozen=True)
class Logit(Link):
    def forward(self, y: Floats) -> Floats:
        return np.asarray(logit(np.clip(y, 0.0, 1.0)))

    def inverse(self, latent: Floats) -> Floats:
        return np.asarray(expit(latent))

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        nodes, weights = panels(mean, sd, 0.0, 1.0)
        return moments(expit(nodes), weights)
