"""The multivariate Matérn kernel."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import digamma, gammaln

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import correlations
from hpipe.model.kernels.correlations import Curve, Lookup
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.stationary import Matern
from hpipe.model.kernels.terms import LaterFactor, Product, Term
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import SMOOTHNESS
from hpipe.model.parameters.tree import Field, Node


class MultiMatern(Coregional):
    """The parsimonious multivariate Matérn: one range, and a variance and a ν for each variable.

    Between two variables it is a Matérn with the mean of their ν. Every distance is multiplied by
    the same √(2ν), that of the mean over all variables. `correlation` is as a share of the largest
    that the two ν allow, so any correlation matrix is valid.
    """

    _name = "multi-matern"

    def __init__(
        self,
        variance: Any = None,
        range: Any = None,
        nu: Any = None,
        correlation: Any = None,
        *,
        angle: Any = None,
        anisotropic: bool = False,
        axes: Sequence[str] | None = None,
    ) -> None:
        kernel = Matern(None, range, angle=angle, anisotropic=anisotropic, axes=axes)
        super().__init__(kernel, variance=variance, correlation=correlation)
        self.nu = entries.each_checked("nu", SMOOTHNESS, nu)

    @property
    def range(self) -> Any:
        return self._factors[0].range

    def _holds(self, geometry: Geometry) -> Mapping[Any, Field | Node]:
        held = super()._holds(geometry)
        return {
            **held,
            "nu": Field(SMOOTHNESS, entries.each_of("nu", self.nu, geometry.kinds.variables)),
        }

    def _node(self, place: int) -> Node:
        return LaterFactor(self._factors[place], ("variance",) if place else ("variance", "nu"))

    def _with(self, held: dict[Any, Any]) -> Self:
        nu = entries.each_checked("nu", SMOOTHNESS, held.pop("nu"))
        found = super()._with(held)
        found.nu = nu
        return found

    def _nus(self, geometry: Geometry) -> Floats:
        return np.array([*entries.each_of("nu", self.nu, geometry.kinds.variables).values()], float)

    def _alone(self, geometry: Geometry) -> Term | Product:
        first, *others = super()._alone(geometry)._factors
        first = dataclasses.replace(first, nu=float(self._nus(geometry).mean()))  # type: ignore[call-arg]
        return functools.reduce(operator.mul, others, first)

    def _spectral(self, geometry: Geometry, function: Any) -> Floats:
        """Return f(ν + d/2) - f(ν) for each pair's ν."""
        nus, d = self._nus(geometry), self._factors[0]._space(geometry).geometry.dimensions
        means = np.add.outer(nus, nus) / 2
        return np.asarray(function(means + d / 2) - function(means))

    def _limits(self, geometry: Geometry) -> Floats:
        """Gneiting, Kleiber and Schlather's theorem 1."""
        logs = self._spectral(geometry, gammaln)
        return np.asarray(np.exp(np.add.outer(np.diag(logs), np.diag(logs)) / 2 - logs))

    def _lookup_between(self, geometry: Geometry, a: int, b: int) -> Lookup:
        nus, (lookup,) = self._nus(geometry), self._factors[0]._lookups(geometry)
        shapes = (("nu", float(nus[a] + nus[b]) / 2),)
        return lookup._replace(curve=_CommonScale(float(nus.mean())), shapes=shapes)

    def _slopes(self, geometry: Geometry, by: Floats, stretch: float) -> dict[str, Floats]:
        nus, rates = self._nus(geometry), self._spectral(geometry, digamma)
        by_first = by[0] * self._between(geometry), by[1]
        logarithmic, shapes = (one + one.T for one in by_first)
        own = (logarithmic * (np.diag(rates)[:, None] - rates) + shapes).sum(axis=1) / 2
        return super()._slopes(geometry, by, stretch) | {"nu": own + stretch / (2 * nus.sum())}

    def _given(self) -> dict[str, Any]:
        given = {"variance": None, "range": None, "nu": self.nu} | super()._given()
        given |= {
            name: one for name, one in self._factors[0]._given().items() if name != "variance"
        }
        return {name: one for name, one in given.items() if one is not None}

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={one!r}" for name, one in self._given().items())
        return " * ".join([f"MultiMatern({given})", *map(repr, self._factors[1:])])


@dataclass(frozen=True)
class _CommonScale:
    """Matérn correlations whose distances are all multiplied by √(2 · mean)."""

    mean: float

    def __call__(self, d: Floats, nu: float) -> Curve:
        return correlations.matern(d * math.sqrt(self.mean / nu), nu)
