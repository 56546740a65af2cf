"""The families of whole numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, expit, gammaincc, gammaln, logit

from hpipe.arrays import Flags, Floats
from hpipe.model.families.law import Derivatives, Law
from hpipe.model.families.links import Logit
from hpipe.model.parameters.kinds import Kind
from hpipe.model.parameters.tree import parameter
from hpipe.model.tags import TRIALS

#: NumPy draws no Poisson count of a larger mean.
LARGEST_MEAN = 1e18


def _logistic(y: Floats, total: Floats, odds: Floats) -> Derivatives:
    """Return the derivatives of y·t - total·log(1 + eᵗ), at the log odds t."""
    share, rest = expit(odds), expit(-odds)
    curvature = total * share * rest
    return Derivatives(y * rest - (total - y) * share, curvature, curvature * (rest - share))


def _log_logistic(y: Floats, total: Floats, odds: Floats) -> Floats:
    return np.asarray(y * odds - total * (np.maximum(odds, 0.0) + np.log1p(np.exp(-abs(odds)))))


@dataclass(frozen=True)
class Binomial(Law, name="binomial"):
    """Successes in so many trials, each with the log odds η."""

    link, size, counts = Logit(), TRIALS, True

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return _log_logistic(y, size, eta)

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        return np.asarray(gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1))

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        return _logistic(y, size, eta)

    def variance(self, size: Floats, eta: Floats) -> Floats:
        return np.asarray(size * expit(eta) * expit(-eta))

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        whole = np.minimum(np.floor(y), size - 1)
        return np.where(y >= size, 1.0, betainc(size - whole, whole + 1, expit(-eta)))

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        return random.binomial(np.asarray(size, dtype=np.int64), expit(eta)).astype(float)

    def start(self, y: Floats, size: Floats, level: float) -> Floats:
        usual = float(expit(np.clip(level, -20, 20)))
        more = 0.5 / min(usual, 1 - usual)
        return np.asarray(logit((y + more * usual) / (size + more)))

    def faults(self, y: Floats, size: Floats) -> dict[str, Flags]:
        return super().faults(y, size) | {"is more than the number of trials": y > size}


@dataclass(frozen=True)
class Poisson(Law, name="poisson"):
    """A count with the mean μ = exposure · exp(η)."""

    counts = True

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return y * eta - self.mean(size, eta)

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        return np.asarray(y * np.log(size) - gammaln(y + 1))

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        mean = self.mean(size, eta)
        return Derivatives(y - mean, mean, mean)

    def variance(self, size: Floats, eta: Floats) -> Floats:
        return self.mean(size, eta)

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(gammaincc(np.floor(y) + 1, self.mean(size, eta)))

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        return random.poisson(np.minimum(self.mean(size, eta), LARGEST_MEAN)).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(Law, name="negative-binomial"):
    """A count with the mean μ = exposure · exp(η), and the variance μ + μ²/shape."""

    shape: Any = parameter(Kind(start=3.0, search=(1e-3, 1e4)))  # noqa: RUF009
    counts = True

    def _odds(self, size: Floats, eta: Floats) -> Floats:
        return eta + np.log(size) - math.log(self.shape)

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return _log_logistic(y, y + self.shape, self._odds(size, eta))

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        return np.asarray(gammaln(y + self.shape) - gammaln(self.shape) - gammaln(y + 1))

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        return _logistic(y, y + self.shape, self._odds(size, eta))

    def variance(self, size: Floats, eta: Floats) -> Floats:
        mean = self.mean(size, eta)
        return np.asarray(mean + mean**2 / self.shape)

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(betainc(self.shape, np.floor(y) + 1, expit(-self._odds(size, eta))))

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        mean = random.gamma(self.shape, self.mean(size, eta) / self.shape)
        return random.poisson(np.minimum(mean, LARGEST_MEAN)).astype(float)
