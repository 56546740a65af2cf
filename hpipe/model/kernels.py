"""What every kernel has. A parameter that is given is fixed; one left out is for `fit`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.correlations import Curve
from hpipe.model.geometry import Geometry
from hpipe.model.metric import has_angle, range_of_axes, ranges_of
from hpipe.model.parameters.kinds import ANGLE, RANGE, VARIANCE
from hpipe.model.parameters.tree import Field, Node, declared, parameter

#: Kernels by the names that model files, workflows and the command line use.
NAMED_KERNELS: dict[str, type[Term]] = {}


class Kernel(Node):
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

    def _holds(self, geometry: Geometry) -> Mapping[int, Term]:
        return dict(enumerate(self.parts))

    def _with(self, held: dict[int, Term]) -> Sum:
        return Sum(tuple(held.values()))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, repr=False)
class Term(Kernel):
    """variance · ρ(d), where d is the distance in units of the range.

    A subclass gives its `name` for files, declares each parameter that shapes ρ with
    `parameter(kind)`, and defines `_curve`.
    """

    variance: float | None = parameter(VARIANCE)
    range: float | Sequence[float | None] | None = parameter(RANGE)
    _: KW_ONLY
    angle: float | None = parameter(ANGLE)
    anisotropic: bool = False

    #: Its name in a file. Python code has none, and cannot be saved.
    _name: ClassVar[str | None] = None
    #: The most dimensions in which ρ is positive definite.
    _dimension_limit: ClassVar[float] = math.inf
    #: Whether it is a function of the scaled distance, which the engine reads from a table.
    _tabulated: ClassVar[bool] = True

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls._name = name
            NAMED_KERNELS[name] = cls

    def __post_init__(self) -> None:
        for name, kind in declared(type(self)).items():
            given = getattr(self, name)
            if kind == RANGE and self._tabulated and _is_sequence(given):
                vars(self)[name] = tuple(kind.checked(name, one) for one in given)
            else:
                vars(self)[name] = kind.checked(name, given)
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise ModelError(f"anisotropic is {self.anisotropic!r}. Give True or False.")
        vars(self)["anisotropic"] = bool(self.anisotropic)
        if isinstance(self.range, float) and (self.anisotropic or self.angle is not None):
            raise ModelError(
                "One range is the same in every direction, so it cannot have an angle or be "
                "anisotropic. Give one range per axis, or leave range out for fit to estimate."
            )

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        if geometry.dimensions > self._dimension_limit:
            raise ModelError(
                f"The {type(self).__name__} kernel is not a valid covariance on the {geometry}, "
                f"which has {geometry.dimensions} dimensions. Use Wendland or Matern."
            )
        held = dict(super()._holds(geometry))
        ranges = ranges_of(self, geometry)
        value = ranges[0] if len(ranges) == 1 else dict(enumerate(ranges))
        held["range"] = Field(RANGE, value, range_of_axes(self, geometry))
        if not has_angle(self, geometry):
            del held["angle"]
        return held

    def _with(self, held: dict[str, Any]) -> Self:
        """Once every parameter is set, the ranges and the angle say whether it is anisotropic."""
        numbers = list(held.values())
        if isinstance(held["range"], Mapping):
            held["range"] = tuple(held["range"].values())
            numbers += held["range"]
        return dataclasses.replace(self, **held, anisotropic=self.anisotropic and None in numbers)

    @property
    def _shapes(self) -> dict[str, float]:
        """The parameters that a subclass declares."""
        shared = declared(Term)
        return {name: getattr(self, name) for name in declared(type(self)) if name not in shared}

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        """Return ρ(d) and d·ρ′(d). The shapes may be a small step outside their valid range."""
        raise NotImplementedError

    def _given(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        values = {field.name: getattr(self, field.name) for field in fields}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"


def _is_sequence(given: Any) -> bool:
    return isinstance(given, list | tuple) or bool(np.ndim(given))
