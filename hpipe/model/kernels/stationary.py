"""The kernels that are functions of one scaled distance d."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hpipe.arrays import Floats
from hpipe.model.checks import whole
from hpipe.model.kernels import correlations
from hpipe.model.kernels.correlations import Curve
from hpipe.model.kernels.terms import Term
from hpipe.model.parameters.kinds import POWER, SMOOTHNESS, Kind
from hpipe.model.parameters.tree import parameter


@dataclass(frozen=True, repr=False)
class Matern(Term, name="matern"):
    """2^(1-ν)/Γ(ν) · (√(2ν) d)^ν · K_ν(√(2ν) d), for any ν up to 1000."""

    nu: float | None = parameter(SMOOTHNESS)

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.matern(d, shapes["nu"])


@dataclass(frozen=True, repr=False)
class Exponential(Term, name="exponential"):
    """exp(-d)."""

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.powered_exponential(d, 1.0)


@dataclass(frozen=True, repr=False)
class SquaredExponential(Term, name="squared-exponential"):
    """exp(-d²/2)."""

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.squared_exponential(d)


@dataclass(frozen=True, repr=False)
class PoweredExponential(Term, name="powered-exponential"):
    """exp(-d^power), with power in (0, 2]."""

    power: float | None = parameter(POWER)

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.powered_exponential(d, shapes["power"])


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Term, name="rational-quadratic"):
    """(1 + d²/(2α))^(-α)."""

    alpha: float | None = parameter(Kind(search=(0.01, 1e3)))

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.rational_quadratic(d, shapes["alpha"])


@dataclass(frozen=True, repr=False)
class Spherical(Term, name="spherical"):
    """1 - 1.5 d + 0.5 d³ for d < 1, in up to three dimensions."""

    _dimension_limit = 3

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.spherical(d)


@dataclass(frozen=True, repr=False)
class Wendland(Term, name="wendland"):
    """Rasmussen and Williams' piecewise polynomial, zero for d ≥ 1.

    The field has q derivatives, from 0 to 3; q is never estimated. The polynomial is that of
    the kernel's dimension, which is 3 on the sphere.
    """

    q: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "q", whole("q", self.q, 0, 3))

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return correlations.wendland(d, self.q, dimensions)
