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
from hpipe.model.axes import Subspace, checked_axes, subspace
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Curve, Lookup
from hpipe.model.metric import has_angle, metric, range_of_axes, ranges_of
from hpipe.model.parameters.kinds import ANGLE, RANGE, VARIANCE, Kind
from hpipe.model.parameters.tree import Field, Node, declared, parameter
from hpipe.model.varying.varying import Varying, as_varying

#: Kernels by the names that model files, workflows and the command line use.
NAMED_KERNELS: dict[str, type[Term]] = {}


class Kernel(Node):
    """A covariance function. Kernels add with `+`, and multiply with `*`."""

    @property
    def terms(self) -> tuple[Term | Product, ...]:
        """The kernels that add up to this one."""
        raise NotImplementedError

    def __add__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum(self.terms + other.terms)

    def __mul__(self, other: Kernel) -> Kernel:
        """A sum is multiplied out, unless that would estimate a parameter twice."""
        if not isinstance(other, Kernel):
            return NotImplemented
        if not all(isinstance(term, Term | Product) for term in self.terms + other.terms):
            raise ModelError(
                "A kernel of several variables comes first in a product, and is no sum: write "
                "MultiMatern(...) * Exponential(...), or put a product inside Coregional."
            )
        for side, copies, leads in ((self, other.terms, True), (other, self.terms, False)):
            for term in side.terms if len(copies) > 1 else ():
                if not all(one._settled for one in term._factors) or (leads and not term.variance):
                    raise ModelError(
                        f"{term!r} multiplies a sum, so each term would estimate its parameters "
                        "anew. Give them all, or write the sum of products out."
                    )
        products = [Product(a._factors + b._factors) for a in self.terms for b in other.terms]
        return products[0] if len(products) == 1 else Sum(tuple(products))


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """The covariance of a sum of independent fields."""

    parts: tuple[Term | Product, ...]

    @property
    def terms(self) -> tuple[Term | Product, ...]:
        return self.parts

    def _holds(self, geometry: Geometry) -> Mapping[int, Node]:
        return dict(enumerate(self.parts))

    def _with(self, held: dict[int, Term | Product]) -> Sum:
        return Sum(tuple(held.values()))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, repr=False)
class Product(Kernel):
    """Only the first factor's variance is a parameter. The others' are constants, 1 if left out."""

    factors: tuple[Term, ...]
    _plain: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for factor in self.factors:
            if not factor._tabulated:
                raise ModelError(
                    f"{type(factor).__name__} cannot be a factor of a product. Add it as a term, "
                    "or write the product as one Custom kernel."
                )
        if any(isinstance(factor.variance, Varying) for factor in self.factors[1:]):
            raise ModelError("A product has one variance. Give the Varying to its first factor.")

    @property
    def terms(self) -> tuple[Product]:
        return (self,)

    @property
    def _factors(self) -> tuple[Term, ...]:
        return self.factors

    @property
    def variance(self) -> Any:
        first, *others = (factor.variance for factor in self.factors)
        constant = math.prod(variance or 1.0 for variance in others)
        if isinstance(first, Varying):
            return dataclasses.replace(first, level=first.level and first.level * constant)
        return first and first * constant

    def _holds(self, geometry: Geometry) -> Mapping[int, Node]:
        return dict(enumerate([self.factors[0], *map(LaterFactor, self.factors[1:])]))

    def _with(self, held: dict[int, Any]) -> Product:
        first, *others = held.values()
        return Product((first, *(other.term for other in others)))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))


@dataclass(frozen=True)
class LaterFactor(Node):
    """A term, less the parameters that something else holds for it."""

    term: Term
    without: tuple[str, ...] = ("variance",)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        held = self.term._holds(geometry)
        return {name: one for name, one in held.items() if name not in self.without}

    def _with(self, held: dict[str, Any]) -> LaterFactor:
        return LaterFactor(self.term._with(held), self.without)


@dataclass(frozen=True, repr=False)
class Term(Kernel):
    """variance · ρ(d), where d is the distance in units of the range.

    A subclass gives its `name` for files, declares each parameter that shapes ρ with
    `parameter(kind)`, and defines `_curve`.
    """

    #: A number, or a Varying. A range may also be a number for each axis.
    variance: Any = parameter(VARIANCE)  # noqa: RUF009
    range: Any = parameter(RANGE)  # noqa: RUF009
    _: KW_ONLY
    angle: float | Sequence[float | None] | None = parameter(ANGLE)
    anisotropic: bool = False
    axes: Sequence[str] | None = None

    #: Its name in a file. Python code has none, and cannot be saved.
    _name: ClassVar[str | None] = None
    #: The most dimensions in which ρ is positive definite.
    _dimension_limit: ClassVar[float] = math.inf
    #: Whether the engine reads it from tables, and whether from one, which falls with distance.
    _tabulated: ClassVar[bool] = True
    _plain: ClassVar[bool] = True

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls._name = name
            NAMED_KERNELS[name] = cls

    def __post_init__(self) -> None:
        for name, kind in declared(type(self)).items():
            vars(self)[name] = self._checked(name, kind, getattr(self, name))
        vars(self)["axes"] = checked_axes(self.axes)
        if isinstance(self.angle, tuple) and len(self.angle) != 3:
            raise ModelError(f"angle is {self.angle}. Give one, or three for three dimensions.")
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise ModelError(f"anisotropic is {self.anisotropic!r}. Give True or False.")
        vars(self)["anisotropic"] = bool(self.anisotropic)
        if isinstance(self.range, float) and (self.anisotropic or self.angle is not None):
            raise ModelError(
                "One range is the same in every direction, so it cannot have an angle or be "
                "anisotropic. Give one range per axis, or leave range out for fit to estimate."
            )

    def _checked(self, name: str, kind: Kind, given: Any) -> Any:
        if varying := as_varying(given):
            if not (self._tabulated if name == "variance" else self._plain and name == "range"):
                raise ModelError(
                    f"The {name} of {type(self).__name__} cannot be Varying. Give a number, or "
                    "leave it out. The variance and the range of a kernel such as Matern can vary."
                )
            level = _numbers(name, kind, varying.level)
            return dataclasses.replace(varying, level=level)
        return _numbers(name, kind, given)

    @property
    def terms(self) -> tuple[Term]:
        return (self,)

    @property
    def _factors(self) -> tuple[Term, ...]:
        return (self,)

    @property
    def _settled(self) -> bool:
        """Whether it leaves nothing but its variance to be estimated, in any geometry."""
        names = declared(type(self)).keys() - {"variance", "angle"}
        held = [self.angle or 0.0, *(getattr(self, name) for name in names)]
        left_out = any(one is None or (isinstance(one, tuple) and None in one) for one in held)
        varies = isinstance(self.variance, Varying) or isinstance(self.range, Varying)
        return not (left_out or varies) and not (self.anisotropic and self.angle is None)

    def _space(self, geometry: Geometry) -> Subspace:
        """Return the axes that its range measures."""
        return subspace(geometry, self.axes)

    def _measures(self, geometry: Geometry, own: Sequence[int]) -> tuple[int | None, ...]:
        """Spread a label for each of those axes' coordinates over all embedded coordinates."""
        labels = dict(zip(self._space(geometry).columns, own, strict=True))
        return tuple(labels.get(column) for column in range(geometry.dimensions))

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        own = self._space(geometry).geometry
        if own.dimensions > self._dimension_limit:
            raise ModelError(
                f"The {type(self).__name__} kernel is not a valid covariance on the {own}, which "
                f"has {own.dimensions} dimensions. Use Wendland or Matern, or give it fewer axes=."
            )
        held = dict(super()._holds(geometry))
        if "range" in held:
            ranges = ranges_of(self, own)
            value = ranges[0] if len(ranges) == 1 else dict(enumerate(ranges))
            held["range"] = Field(RANGE, value, self._measures(geometry, range_of_axes(self, own)))
        if not has_angle(self, own):
            del held["angle"]
        elif isinstance(self.angle, tuple):
            held["angle"] = Field(ANGLE, dict(enumerate(self.angle)))
        return held

    def _with(self, held: dict[str, Any]) -> Self:
        """Once every parameter is set, the ranges and the angle say whether it is anisotropic."""
        numbers = list(held.values())
        for name, entries in held.items():
            if isinstance(entries, Mapping):
                held[name] = tuple(entries.values())
                numbers += held[name]
        return dataclasses.replace(self, **held, anisotropic=self.anisotropic and None in numbers)

    def _metric(self, geometry: Geometry) -> Floats:
        """Return the map from embedded coordinates to those that its look-ups take distances in."""
        own, columns = self._space(geometry)
        return metric(self, own) @ np.eye(geometry.dimensions)[list(columns)]

    def _lookups(self, geometry: Geometry) -> tuple[Lookup, ...]:
        """Return the functions whose product is its correlation."""
        d = self._space(geometry).geometry.dimensions
        bare = dataclasses.replace(self, variance=None, range=None, angle=None, anisotropic=False)
        return (Lookup(_Profile(bare, d), tuple(self._shapes.items()), range(d)),)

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


@dataclass(frozen=True)
class _Profile:
    """A term's ρ. Equal ones share their tables."""

    term: Term
    dimensions: int

    def __call__(self, d: Floats, **shapes: float) -> Curve:
        return self.term._curve(d, shapes, self.dimensions)


def _numbers(name: str, kind: Kind, given: Any) -> Any:
    if name in ("range", "angle") and _is_sequence(given):
        return tuple(kind.checked(name, one) for one in given)
    return kind.checked(name, given)


def _is_sequence(given: Any) -> bool:
    return isinstance(given, list | tuple) or bool(np.ndim(given))
