"""Kernels that are Python functions of two sets of points, and not tables of one distance."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.axes import checked_axes
from hpipe.model.checks import finite
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Lookup
from hpipe.model.kernels.spacetime import QuasiPeriodic
from hpipe.model.kernels.stationary import Matern, PoweredExponential, RationalQuadratic
from hpipe.model.kernels.terms import Term
from hpipe.model.parameters.kinds import POSITIVE, VARIANCE
from hpipe.model.parameters.tree import Field, declared


class Direct(Term):
    """variance · c(a, b), evaluated block by block in NumPy."""

    _tabulated = _plain = False
    _geometry: Geometry | None = None

    def _on(self, geometry: Geometry) -> Self:
        """Return the term, ready to be evaluated in this geometry."""
        bound = copy.copy(self)
        vars(bound)["_geometry"] = geometry
        return bound

    def _own(self, points: Floats) -> Floats:
        """Return the embedded coordinates of the term's own axes."""
        if self.axes is None or self._geometry is None:
            return points
        return points[:, list(self._space(self._geometry).columns)]

    def _metric(self, geometry: Geometry) -> Floats:
        return np.eye(geometry.dimensions)

    def _lookups(self, geometry: Geometry) -> tuple[Lookup, ...]:
        return (Lookup(None, (), range(geometry.dimensions)),)

    def _settings(self) -> dict[str, Any]:
        """Return the parameters other than the variance, in the tree's order."""
        return {"range": self.range, **self._shapes}

    def _block(self, a: Floats, b: Floats, **settings: Any) -> Floats:
        """Return c between the embedded points a (n, d) and b (m, d)."""
        raise NotImplementedError

    def _diagonal(self, points: Floats) -> Floats:
        """Return c(x, x) at each point."""
        runs = [points[i : i + 64] for i in range(0, len(points), 64)]
        return np.concatenate(
            [np.zeros(0), *(np.diag(self._block(run, run, **self._settings())) for run in runs)]
        )

    def _derivatives(self, a: Floats, b: Floats) -> Iterator[Floats]:
        """Yield the kernel's derivative in each parameter, by differences of the fourth order."""
        settings = self._settings()
        yield self._block(a, b, **settings)
        for name, held in settings.items():
            entries = np.array(held, dtype=float)
            for i, value in enumerate(entries.flat):
                step = 1e-5 * (abs(value) or 1.0)
                blocks = {}
                for k in (1, -1, 2, -2):
                    entries.flat[i] = value + k * step
                    moved = tuple(entries.tolist()) if entries.ndim else entries.item()
                    blocks[k] = self._block(a, b, **settings | {name: moved})
                entries.flat[i] = value
                slope = (8 * (blocks[1] - blocks[-1]) - (blocks[2] - blocks[-2])) / (12 * step)
                yield (self.variance or 0.0) * slope


@dataclass(frozen=True, repr=False, init=False)
class Custom(Direct):
    """Your own kernel: variance · function(a, b, **parameters).

    The function takes points a (n, d) and b (m, d) and returns a matrix (n, m) whose diagonal
    would be about 1. Points are in the data's units: x, y, z in km on the sphere, and days for
    dates. With `axes` it gets those alone. A parameter given as None is estimated by `fit`, as a
    positive number. It is several times slower than the built-in kernels, and cannot be saved.
    """

    function: Callable[..., Any] | None = None
    parameters: tuple[tuple[str, float | None], ...] = ()

    def __init__(
        self,
        function: Callable[..., Any],
        variance: float | None = None,
        *,
        axes: Sequence[str] | None = None,
        **parameters: float | None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"{function!r} is not a function. Give function(a, b, **parameters).")
        for name in {"nugget", "log_sd", "angle"} & set(parameters):
            raise ModelError(f"{name} is the name of one of the model's own parameters. Rename it.")
        checked = tuple(
            (name, None if v is None else finite(name, v)) for name, v in parameters.items()
        )
        variance = VARIANCE.checked("variance", variance)
        vars(self).update(function=function, variance=variance, parameters=checked)
        vars(self)["axes"] = checked_axes(axes)

    def _settings(self) -> dict[str, float | None]:
        return dict(self.parameters)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field]:
        """A parameter that is named like one of these kernels' is searched as theirs is."""
        self._space(geometry)
        like = (Matern, PoweredExponential, RationalQuadratic, QuasiPeriodic)
        kinds = {name: kind for kernel in like for name, kind in declared(kernel).items()}
        given = {"variance": self.variance, **self._settings()}
        return {name: Field(kinds.get(name, POSITIVE), value) for name, value in given.items()}

    def _with(self, held: dict[str, Any]) -> Custom:
        assert self.function is not None
        return Custom(self.function, axes=self.axes, **held)

    def _block(self, a: Floats, b: Floats, **settings: Any) -> Floats:
        assert self.function is not None
        found = np.asarray(self.function(self._own(a), self._own(b), **settings), dtype=float)
        if found.shape != (len(a), len(b)):
            raise ModelError(
                f"The kernel's function returned the shape {found.shape} for {len(a)} and {len(b)} "
                "points. Return one row for each point of a, and one column for each of b."
            )
        if not np.isfinite(found).all():
            raise ModelError(
                "The kernel's function returned NaN or infinity. Check it where two points "
                "coincide."
            )
        return found

    def __repr__(self) -> str:
        axes = {"axes": self.axes} if self.axes else {}
        given = {"variance": self.variance, **self._settings(), **axes}
        name = getattr(self.function, "__name__", "function")
        return f"Custom({name}, {', '.join(f'{key}={v!r}' for key, v in given.items())})"
