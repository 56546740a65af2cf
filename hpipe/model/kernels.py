"""Covariance kernels. A parameter that is given is fixed; one left out is for `fit`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model import correlations
from hpipe.model.checks import finite, positive, whole
from hpipe.model.correlations import Curve


class Kernel:
    """A covariance function. Kernels add with `+`."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """The kernels that add up to this one."""
        raise NotImplementedError

    def __add__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum(self.terms + other.terms)


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """The covariance of a sum of independent fields."""

    parts: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, repr=False)
class Term(Kernel):
    """variance · ρ(d), where d is the distance in units of the range."""

    variance: float | None = None
    range: float | Sequence[float | None] | None = None
    _: KW_ONLY
    angle: float | None = None
    anisotropic: bool = False

    #: The parameter that shapes ρ, if any: its name, and its largest value.
    _shape: ClassVar[str | None] = None
    _shape_limit: ClassVar[float] = math.inf
    #: The most dimensions in which ρ is positive definite.
    _dimension_limit: ClassVar[float] = math.inf
    #: Whether it can be written to a file, which Python code cannot.
    _saved: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check("variance", positive)
        self._check("angle", finite)
        if self._shape:
            self._check(self._shape, positive, self._shape_limit)
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise ModelError(f"anisotropic is {self.anisotropic!r}. Give True or False.")
        object.__setattr__(self, "anisotropic", bool(self.anisotropic))
        ranges: Any = self.range
        if isinstance(ranges, list | tuple) or np.ndim(ranges) > 0:
            checked = tuple(None if one is None else positive("range", one) for one in ranges)
            object.__setattr__(self, "range", checked)
            return
        self._check("range", positive)
        if self.range is not None and (self.anisotropic or self.angle is not None):
            raise ModelError(
                "One range is the same in every direction, so it cannot have an angle or be "
                "anisotropic. Give one range per axis, or leave range out for fit to estimate."
            )

    def _check(self, name: str, check: Any, *limits: float) -> None:
        if getattr(self, name) is not None:
            object.__setattr__(self, name, check(name, getattr(self, name), *limits))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        """Return ρ(d) and d·ρ′(d), at this value of the shape parameter."""
        raise NotImplementedError

    def _given(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        values = {field.name: getattr(self, field.name) for field in fields}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"


@dataclass(frozen=True, repr=False)
class Matern(Term):
    """2^(1-ν)/Γ(ν) · (√(2ν) d)^ν · K_ν(√(2ν) d), for any ν up to 1000."""

    nu: float | None = None
    _shape = "nu"
    _shape_limit = 1000.0

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.matern(d, shape)


@dataclass(frozen=True, repr=False)
class Exponential(Term):
    """exp(-d)."""

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.powered_exponential(d, 1.0)


@dataclass(frozen=True, repr=False)
class SquaredExponential(Term):
    """exp(-d²/2)."""

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.squared_exponential(d)


@dataclass(frozen=True, repr=False)
class PoweredExponential(Term):
    """exp(-d^power), with power in (0, 2]."""

    power: float | None = None
    _shape = "power"
    _shape_limit = 2.0

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.powered_exponential(d, shape)


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Term):
    """(1 + d²/(2α))^(-α)."""

    alpha: float | None = None
    _shape = "alpha"

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.rational_quadratic(d, shape)


@dataclass(frozen=True, repr=False)
class Spherical(Term):
    """1 - 1.5 d + 0.5 d³ for d < 1, in up to three dimensions."""

    _dimension_limit = 3

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.spherical(d)


@dataclass(frozen=True, repr=False)
class Wendland(Term):
    """Rasmussen and Williams' piecewise polynomial, zero for d ≥ 1.

    The field has q derivatives, from 0 to 3; q is never estimated. The polynomial is that of
    the data's dimension, which is 3 on the sphere.
    """

    q: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "q", whole("q", self.q, 0, 3))

    def _curve(self, d: Floats, shape: float, dimensions: int) -> Curve:
        return correlations.wendland(d, self.q, dimensions)


#: The kernels that are functions of one scaled distance, by name.
KERNELS: dict[str, type[Term]] = {
    "matern": Matern,
    "exponential": Exponential,
    "squared-exponential": SquaredExponential,
    "powered-exponential": PoweredExponential,
    "rational-quadratic": RationalQuadratic,
    "spherical": Spherical,
    "wendland": Wendland,
}
