"""The families of amounts, whose mean is μ = exposure · exp(η)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaln, logsumexp

from hpipe.arrays import Flags, Floats
from hpipe.errors import ModelError
from hpipe.model.families.counts import LARGEST_MEAN
from hpipe.model.families.law import Derivatives, Law
from hpipe.model.parameters.kinds import Kind, Uniform
from hpipe.model.parameters.transforms import LINEAR
from hpipe.model.parameters.tree import parameter

_POWER = Kind(
    most=2.0, start=1.5, search=(1.05, 1.95), transform=LINEAR, prior=Uniform(1.05, 1.95), vague=0.5
)
#: A series is summed for so many values at a time.
_BATCH = 4096


def _power_of(size: Floats, eta: Floats, power: float) -> Floats:
    return np.exp(np.minimum(power * (eta + np.log(size)), 300.0))


@dataclass(frozen=True)
class Gamma(Law, name="gamma"):
    """A positive amount, with the variance μ²/shape."""

    shape: Any = parameter(Kind(start=3.0, search=(1e-2, 1e5)))  # noqa: RUF009

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(-self.shape * (eta + y * _power_of(size, eta, -1)))

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        return np.asarray(
            self.shape * np.log(self.shape * y / size) - np.log(y) - gammaln(self.shape)
        )

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        curvature = self.shape * y * _power_of(size, eta, -1)
        return Derivatives(curvature - self.shape, curvature, -curvature)

    def variance(self, size: Floats, eta: Floats) -> Floats:
        return np.asarray(_power_of(size, eta, 2) / self.shape)

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(gammainc(self.shape, self.shape * y * _power_of(size, eta, -1)))

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        return np.asarray(random.gamma(self.shape, self.mean(size, eta) / self.shape))

    def faults(self, y: Floats, size: Floats) -> dict[str, Flags]:
        return {"is negative": y < 0, 'is zero, which needs family="tweedie"': y == 0}


@dataclass(frozen=True)
class Tweedie(Law, name="tweedie"):
    """An amount that may be zero, with the variance dispersion · μ^power.

    It is the sum of a Poisson number of gamma amounts.
    """

    power: Any = parameter(_POWER)  # noqa: RUF009
    dispersion: Any = parameter(Kind(start=0.5, search=(1e-6, 1e4)))  # noqa: RUF009

    def __post_init__(self) -> None:
        if self.power is not None and not 1 < self.power < 2:
            raise ModelError(
                f"power is {self.power:g}. Give a number between 1 and 2, which are the families "
                '"poisson" and "gamma".'
            )

    def _terms(self, y: Floats, size: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return y μ^(1 - power) and μ^(2 - power), over the dispersion."""
        falling, rising = (_power_of(size, eta, k - self.power) for k in (1, 2))
        return y * falling / self.dispersion, rising / self.dispersion

    def _compound(self, size: Floats, eta: Floats) -> tuple[Floats, float, Floats]:
        """Return the mean number of amounts, and the shape and scale of each."""
        p, scale = self.power, self.dispersion * (self.power - 1)
        number = _power_of(size, eta, 2 - p) / (self.dispersion * (2 - p))
        return number, (2 - p) / (p - 1), scale * _power_of(size, eta, p - 1)

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        falling, rising = self._terms(y, size, eta)
        return np.asarray(falling / (1 - self.power) - rising / (2 - self.power))

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        """Dunn and Smyth's series over the number of amounts, about its largest term."""
        distinct, places = np.unique(y, return_inverse=True)
        found = np.zeros(len(distinct))
        for first in range(int(np.searchsorted(distinct, 0, "right")), len(found), _BATCH):
            values = distinct[first : first + _BATCH]
            number, shape, scale = self._compound(values, np.zeros(1))
            j, stride = _window(number, 1 + shape, 1 + shape)
            rate = np.log(number) + shape * np.log(values / scale)
            terms = j * rate[:, None] - gammaln(j + 1) - gammaln(j * shape)
            found[first : first + _BATCH] = logsumexp(terms, axis=1) + np.log(stride / values)
        return found[places].reshape(y.shape)

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        (falling, rising), a, b = self._terms(y, size, eta), self.power - 1, 2 - self.power
        return Derivatives(
            falling - rising, a * falling + b * rising, b * b * rising - a * a * falling
        )

    def variance(self, size: Floats, eta: Floats) -> Floats:
        return np.asarray(self.dispersion * _power_of(size, eta, self.power))

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        y, size, eta = np.broadcast_arrays(y, size, eta)
        number, shape, scale = self._compound(size.ravel(), eta.ravel())
        found, reach, wet = np.exp(-number), y.ravel() / scale, np.flatnonzero(y > 0)
        wet = wet[np.argsort(number[wet])]  # so that a batch's windows are alike
        for first in range(0, len(wet), _BATCH):
            rows = wet[first : first + _BATCH]
            j, stride = _window(number[rows], 1.0, 1 + shape, depth=6)
            mean = number[rows, None]
            chances = np.exp(j * np.log(mean + 1e-300) - mean - gammaln(j + 1))
            found[rows] += stride * (chances * gammainc(j * shape, reach[rows, None])).sum(axis=1)
        return np.minimum(found, 1.0).reshape(y.shape)

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        number, shape, scale = self._compound(size, eta)
        return np.asarray(
            random.gamma(shape * random.poisson(np.minimum(number, LARGEST_MEAN)), scale)
        )

    def unit(self, parameter: str, mean: float, sd: float) -> float:
        return math.pow(abs(mean) or 1.0, 2 - (self.power or 1.5)) if parameter != "power" else 1.0


def _window(peak: Floats, narrow: float, sharp: float, depth: int = 9) -> tuple[Floats, Floats]:
    """Return the indices (rows, terms) that matter in a series from 1 on, and their spacing.

    The terms lie about `peak` with the variance peak/narrow, and are smooth on the scale of
    √(peak/sharp). Such a sum loses nothing by skipping terms, so its length is bounded.
    """
    sd = np.sqrt(peak / narrow)
    low = np.maximum(np.floor(peak - depth * sd - 2), 1.0)
    high = peak + (depth + 1) * sd + depth + 3
    stride = np.where(low > 1, np.maximum(np.floor(np.sqrt(peak / sharp) / 1.25), 1.0), 1.0)
    count = math.ceil(((high - low) / stride).max()) + 1
    return low[:, None] + stride[:, None] * np.arange(count), stride
