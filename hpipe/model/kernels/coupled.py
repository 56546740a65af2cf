"""Kernels of several variables: a matrix between the variables, times a correlation in space."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Lookup
from hpipe.model.kernels.terms import Kernel, LaterFactor, Product, Term
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import CORRELATIONS, VARIANCE
from hpipe.model.parameters.tree import Field, Node
from hpipe.model.varying.varying import Varying


class Coregional(Kernel):
    """A kernel times a covariance between variables. A sum of these is the linear model of
    coregionalisation.

    covariance: the matrix between the variables, in the data's order. Or give its parts:
    variance: one for each variable, as a list or by name.
    correlation: a number for two variables, a matrix, or a table by pairs of names.
    """

    _name: ClassVar[str] = "coregional"
    _plain: ClassVar[bool] = False

    def __init__(
        self,
        kernel: Kernel,
        covariance: Any = None,
        *,
        variance: Any = None,
        correlation: Any = None,
    ) -> None:
        if not isinstance(kernel, Term | Product) or not all(f._tabulated for f in kernel._factors):
            raise ModelError(
                f"Coregional cannot take {kernel!r}. Give one kernel such as Matern(), or a "
                "product. For a sum, add up one Coregional for each term."
            )
        for factor in kernel._factors:
            if factor.variance not in (None, 1.0) or isinstance(factor.range, Varying):
                raise ModelError(
                    "The kernel in a Coregional has no variance of its own, and nothing Varying. "
                    "Leave those out, and give each variable's variance to Coregional."
                )
        if covariance is not None:
            if variance is not None or correlation is not None:
                raise ModelError(
                    "covariance holds the variances and correlations. Give it or them."
                )
            variance, correlation = entries.split_covariance("covariance", covariance)
        self.kernel: Term | Product = kernel
        self.variance = entries.each_checked("variance", VARIANCE, variance)
        self.correlation = entries.pairs_checked("correlation", correlation)

    @property
    def terms(self) -> tuple[Any, ...]:
        return (self,)

    @property
    def _factors(self) -> tuple[Term, ...]:
        return self.kernel._factors

    def _times(self, other: Kernel) -> Self:
        """Return its product with a kernel of one variable."""
        found = copy.copy(self)
        product = self.kernel * other if isinstance(other, Term | Product) else other
        found.kernel = Coregional(product).kernel
        return found

    def __mul__(self, other: Kernel) -> Kernel:
        return self._times(other) if isinstance(other, Kernel) else NotImplemented

    def _holds(self, geometry: Geometry) -> Mapping[Any, Field | Node]:
        if not (names := geometry.kinds.variables):
            raise ModelError(
                f"{type(self).__name__} is for several variables, and the data have one. Prepare "
                'them with value=["a", "b"], or use a plain kernel.'
            )
        held: dict[Any, Field | Node] = {
            "variance": Field(VARIANCE, entries.each_of("variance", self.variance, names)),
            "correlation": Field(
                CORRELATIONS, entries.pairs_of("correlation", self.correlation, names)
            ),
        }
        if isinstance(self.kernel, Product):
            return held | dict(enumerate(map(self._node, range(len(self._factors)))))
        return held | dict(self._node(0)._holds(geometry))

    def _node(self, place: int) -> Node:
        return LaterFactor(self._factors[place])

    def _with(self, held: dict[Any, Any]) -> Self:
        found = copy.copy(self)
        found.variance = entries.each_checked("variance", VARIANCE, held.pop("variance"))
        found.correlation = entries.pairs_checked("correlation", held.pop("correlation"))
        if isinstance(self.kernel, Product):
            found.kernel = Product(tuple(one.term for one in held.values()))
        else:
            found.kernel = self.kernel._with(held)
        return found

    def _alone(self, geometry: Geometry) -> Term | Product:
        """Return its correlation in space, as a kernel of variance 1."""
        first, *others = self._factors
        first = dataclasses.replace(first, variance=1.0)
        return Product((first, *others)) if others else first

    def _parts(self, geometry: Geometry) -> tuple[Floats, Floats]:
        """Return the variances, and the matrix of the parameter `correlation`."""
        names = geometry.kinds.variables
        pairs = entries.pairs_of("correlation", self.correlation, names)
        variances = entries.each_of("variance", self.variance, names).values()
        return np.array([*variances], float), entries.correlation_matrix(pairs, len(names))

    def _limits(self, geometry: Geometry) -> Floats | float:
        """Return the largest correlation that each pair of variables can have."""
        return 1.0

    def _between(self, geometry: Geometry) -> Floats:
        """Return the variables' covariance at one place."""
        variances, matrix = self._parts(geometry)
        return np.asarray(np.sqrt(np.outer(variances, variances)) * matrix * self._limits(geometry))

    def _lookup_between(self, geometry: Geometry, a: int, b: int) -> Lookup | None:
        """Return the first look-up of a pair of variables, if it is the pair's own."""
        return None

    def _slopes(self, geometry: Geometry, by: Floats, stretch: float) -> dict[str, Floats]:
        """Return the derivatives in its own fields.

        `by` has those in each entry of `_between`, and then in the shape of each pair's look-up.
        `stretch` is that in the logarithm of the first factor's distances.
        """
        variances, _ = self._parts(geometry)
        logarithmic = by[0] * self._between(geometry)
        scales = np.sqrt(np.outer(variances, variances)) * self._limits(geometry)
        return {
            "variance": (logarithmic + logarithmic.T).sum(axis=1) / (2 * variances),
            "correlation": entries.pair_slopes(by[0] * scales),
        }

    def _given(self) -> dict[str, Any]:
        given = {"variance": self.variance, "correlation": self.correlation}
        return {name: one for name, one in given.items() if one is not None}

    def __repr__(self) -> str:
        given = "".join(f", {name}={one!r}" for name, one in self._given().items())
        return f"Coregional({self.kernel!r}{given})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))
