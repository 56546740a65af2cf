"""Student's t, for measurements with outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, stdtr

from hpipe.arrays import Flags, Floats
from hpipe.model.families.law import Derivatives, Law
from hpipe.model.families.links import Link
from hpipe.model.parameters.kinds import Kind, LogNormal
from hpipe.model.parameters.tree import parameter

_FREEDOM = Kind(start=5.0, search=(2.1, 300.0), prior=LogNormal(6.0, 1.0))
#: Below this share of its weight, an outlier's curvature is bent to stay positive.
_JOINT = 0.2


@dataclass(frozen=True)
class StudentT(Law, name="student-t"):
    """η + scale · t, where t has `df` degrees of freedom.

    For a residual r, with q = r²/(df · scale²) and the weight w = (df + 1)/(df · scale² + r²), the
    slope is w r and the curvature is w φ, with φ = (1 - q)/(1 + q). That is negative for an
    outlier, which no Gaussian can stand for. So below c = 0.2, φ goes on smoothly as c²/(2c - φ).
    """

    df: Any = parameter(_FREEDOM)  # noqa: RUF009
    scale: Any = parameter(Kind(start=0.3, search=(1e-4, 1e2), prior=LogNormal(0.2, 1.5)))  # noqa: RUF009
    link, size, concave = Link(), None, False

    @property
    def _square(self) -> float:
        return float(self.df * self.scale**2)

    def log_kernel(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(-(self.df + 1) / 2 * np.log1p((y - eta) ** 2 / self._square))

    def log_constant(self, y: Floats, size: Floats) -> Floats:
        return np.full(y.shape, -betaln(self.df / 2, 0.5) - math.log(self._square) / 2)

    def derivatives(self, y: Floats, size: Floats, eta: Floats) -> Derivatives:
        residual = y - eta
        total = self._square + residual**2
        weight, share = (self.df + 1) / total, 2 * self._square / total - 1
        bend = _JOINT / (2 * _JOINT - np.minimum(share, _JOINT))
        bent = np.where(share < _JOINT, _JOINT * bend, share)
        change = 2 * residual / total * weight * (bent + bend**2 * (share + 1))
        return Derivatives(weight * residual, weight * bent, change, weight * (bent - share))

    def variance(self, size: Floats, eta: Floats) -> Floats:
        return np.full(eta.shape, self._square / (self.df - 2) if self.df > 2 else np.inf)

    def cdf(self, y: Floats, size: Floats, eta: Floats) -> Floats:
        return np.asarray(stdtr(self.df, (y - eta) / self.scale))

    def draw(self, random: np.random.Generator, size: Floats, eta: Floats) -> Floats:
        return np.asarray(eta + self.scale * random.standard_t(self.df, eta.shape))

    def start(self, y: Floats, size: Floats, level: float) -> Floats:
        return y

    def typical(self, mean: float, sd: float, size: float) -> tuple[float, float]:
        return mean, sd

    def unit(self, parameter: str, mean: float, sd: float) -> float:
        return (sd or 1.0) if parameter == "scale" else 1.0

    def faults(self, y: Floats, size: Floats) -> dict[str, Flags]:
        return {}
