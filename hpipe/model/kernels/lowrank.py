"""Global kernels of low rank, to add to a local one: FIC, and explicit basis functions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.axes import checked_axes
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.direct import Direct
from hpipe.model.kernels.terms import Term
from hpipe.model.parameters.kinds import VARIANCE
from hpipe.model.parameters.tree import Field, Node
from hpipe.model.varying.varying import Varying

#: Added to the inducing points' correlation matrix, which a smooth kernel makes singular.
_JITTER = 1e-8
_MOST_POINTS = 2000


class LowRank(Direct):
    """variance · (φ(a)·φ(b), plus a remainder where a and b are one point)."""

    def _features(self, points: Floats, **settings: Any) -> tuple[Floats, Floats]:
        """Return φ (n, rank) and the remainder (n,) at embedded points."""
        raise NotImplementedError

    @property
    def _resolution(self) -> float:
        """Points whose coordinates differ by no more than this are one point."""
        return 0.0

    def _block(self, a: Floats, b: Floats, **settings: Any) -> Floats:
        (left, remainder), right = self._features(a, **settings), self._features(b, **settings)[0]
        block: Floats = left @ right.T
        if remainder.any():
            i, j = np.nonzero(np.abs(a[:, :1] - b[:, 0]) <= self._resolution)
            same = (np.abs(a[i] - b[j]) <= self._resolution).all(axis=1)
            block[i[same], j[same]] += remainder[i[same]]
        return block


@dataclass(frozen=True, repr=False, init=False)
class FIC(LowRank):
    """A kernel as seen through a few inducing points U: the fully independent conditional.

    It is k(a, U) k(U, U)⁻¹ k(U, b) between two points, and k(x, x) at one. `points` has a row
    for each inducing point, in the observations' coordinates. `fit` estimates what `kernel`
    leaves out, and does not move the points.
    """

    kernel: Term = dataclasses.field(default_factory=Term)
    points: tuple[tuple[float, ...], ...] = ()
    _geometry: Geometry | None = dataclasses.field(default=None, compare=False)
    _name = "fic"

    def __init__(self, kernel: Term, points: Any) -> None:
        if not isinstance(kernel, Term) or not kernel._plain:
            raise ModelError(f"FIC cannot take {kernel!r}. Give one kernel, such as Matern().")
        if isinstance(kernel.variance, Varying) or isinstance(kernel.range, Varying):
            raise ModelError("FIC cannot take a Varying. Give numbers, or leave them out.")
        try:
            table = np.array(points, dtype=float)
        except (TypeError, ValueError):
            table = np.zeros(0)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or not 0 < len(table) <= _MOST_POINTS or not np.isfinite(table).all():
            raise ModelError(
                f"The inducing points are not a table of numbers with 1 to {_MOST_POINTS:,} rows. "
                "Give a row of finite coordinates for each."
            )
        shared = {name: getattr(kernel, name) for name in ("variance", "range", "angle", "axes")}
        rows = tuple(map(tuple, table.tolist()))
        vars(self).update(shared, anisotropic=kernel.anisotropic, kernel=kernel, points=rows)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        if len(self.points[0]) != len(geometry.axes):
            raise ModelError(
                f"The inducing points have {len(self.points[0])} columns, and the observations "
                f"are on the {geometry}. Give one column for each axis."
            )
        return self.kernel._holds(geometry)

    def _with(self, held: dict[str, Any]) -> FIC:
        return FIC(self.kernel._with(held), self.points)

    def _on(self, geometry: Geometry) -> FIC:
        bound = FIC(self.kernel, self.points)
        vars(bound)["_geometry"] = geometry
        return bound

    def _settings(self) -> dict[str, Any]:
        angle = {} if self.angle is None else {"angle": self.angle}
        return {"range": self.range, **angle, **self.kernel._shapes}

    @functools.cached_property
    def _resolution(self) -> float:
        assert self._geometry is not None
        return 1e-12 * float(np.abs(self._geometry.embed(np.array(self.points))).max() or 1e-100)

    @functools.cached_property
    def _projections(self) -> dict[Any, Callable[[Floats], Floats]]:
        return {}

    def _features(self, points: Floats, **settings: Any) -> tuple[Floats, Floats]:
        if (key := tuple(settings.values())) not in self._projections:
            self._projections[key] = self._projection(settings)
        features = self._projections[key](points)
        return features, np.maximum(1 - (features * features).sum(axis=1), 0.0)

    def _projection(self, settings: Mapping[str, Any]) -> Callable[[Floats], Floats]:
        """Return φ(x) = L⁻¹ρ(U, x), where L Lᵀ = ρ(U, U)."""
        from scipy.spatial.distance import cdist

        assert self._geometry is not None
        kernel = dataclasses.replace(
            self.kernel, range=settings["range"], angle=settings.get("angle")
        )
        turn = kernel._metric(self._geometry).T
        inducing = self._geometry.embed(np.array(self.points))
        centre, scaled = inducing[0], (inducing - inducing[0]) @ turn

        def correlation(points: Floats) -> Floats:
            distances = cdist((points - centre) @ turn, scaled)
            return kernel._curve(distances, settings, turn.shape[1])[0]

        root = np.linalg.cholesky(correlation(inducing) + _JITTER * np.eye(len(inducing)))
        whitener = np.linalg.inv(root).T
        return lambda points: correlation(points) @ whitener

    def _diagonal(self, points: Floats) -> Floats:
        return np.ones(len(points))

    def __repr__(self) -> str:
        return f"FIC({self.kernel!r}, {len(self.points)} points)"


@dataclass(frozen=True, repr=False, init=False)
class Basis(LowRank):
    """Explicit basis functions, whose weights are independent with mean 0 and this variance.

    The function takes points (n, d), in the units that `Custom` gets, and returns a column for
    each basis function. Like `Custom` it cannot be saved. Covariates can: they are basis
    functions whose weights have a flat prior.
    """

    function: Callable[..., Any] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        variance: float | None = None,
        *,
        axes: Sequence[str] | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"{function!r} is not a function. Give function(points).")
        vars(self).update(function=function, variance=VARIANCE.checked("variance", variance))
        vars(self)["axes"] = checked_axes(axes)

    def _settings(self) -> dict[str, Any]:
        return {}

    def _holds(self, geometry: Geometry) -> Mapping[str, Field]:
        self._space(geometry)
        return {"variance": Field(VARIANCE, self.variance)}

    def _with(self, held: dict[str, Any]) -> Basis:
        assert self.function is not None
        return Basis(self.function, axes=self.axes, **held)

    def _features(self, points: Floats, **settings: Any) -> tuple[Floats, Floats]:
        assert self.function is not None
        found = np.asarray(self.function(self._own(points)), dtype=float)
        if found.ndim != 2 or len(found) != len(points) or not np.isfinite(found).all():
            raise ModelError(
                f"The basis returned the shape {found.shape} for {len(points)} points, or numbers "
                "that are not finite. Return a finite row for each point."
            )
        return found, np.zeros(len(points))

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        axes = f", axes={self.axes}" if self.axes else ""
        return f"Basis({name}, variance={self.variance}{axes})"
