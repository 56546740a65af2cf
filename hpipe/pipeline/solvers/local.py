"""A model's varying parameters at the points of one part, or at some targets."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.kernel.pairing import paired_covariance
from hpipe.engine.kernel.translation import JITTER, covariance_of, scaled
from hpipe.errors import ModelError, NumericalError, choices
from hpipe.model.model import Model
from hpipe.model.nuggets import Nuggets
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Path
from hpipe.model.tags import SHARED
from hpipe.model.varying.lattice import Basis, Lattice, SmoothField
from hpipe.model.varying.variations import Role, Variation
from hpipe.pipeline.units import latent_moments, scales_of
from hpipe.store.manifest import FIXED_COLUMNS, Header
from hpipe.tree.methods import HODLR, Exact, Method

_LARGEST_LOGARITHM = 40.0


def check_variations(model: Model, header: Header, method: Method) -> None:
    """Raise unless sites with this header, under this method, can have all that varies."""
    for one in model._variations:
        for name, _ in one.varying.covariates:
            if name not in header.covariates:
                raise ModelError(
                    f"{name_of(one.field_path)} names {name!r}, which is not among the "
                    "observations' covariates. Add it in prepare. "
                    f"{choices(name, header.covariates)}"
                )
        if isinstance(method, HODLR) and (one.in_kernel or one.varying.field is True):
            raise ModelError(
                f"HODLR cannot take a Varying {name_of(one.path)} like this one: it has no "
                "derivative at each site, and needs a stationary kernel. Prepare with another "
                'method, such as "precise".'
            )
        if one.in_kernel and one.varying.covariates and not isinstance(method, Exact):
            instead = "log_sd, which scales the whole sum, or " * (one.role is Role.SD)
            raise ModelError(
                f"{name_of(one.path)} follows a covariate, which a tree cannot do: its separators "
                f"have points that are not sites, and so have no covariates. Use {instead}"
                'Varying() alone, whose field takes up a smooth covariate, or method="exact".'
            )


def _in_kernel(model: Model) -> list[int]:
    return sorted({one.factor for one in model._variations if one.in_kernel})


def kernel_of(model: Model, header: Header, *, derivatives: bool = False) -> Covariance:
    """Return the engine's kernel, for points that `Local.scaled` gives."""
    geometry, kernel, varying = header.geometry, model._levels.kernel, _in_kernel(model)
    if geometry.kinds.in_kernel:
        found = paired_covariance(model, geometry, scales_of(model, header), derivatives)
    else:
        found = covariance_of(
            kernel, geometry, header.origin, derivatives=derivatives, varying=varying
        )
    if not model._law:
        return found
    # Pseudo-data do not shrink with the variance, so neither may the jitter, which guards digits.
    return found._replace(jitter=found.jitter + JITTER * latent_moments(model, header)[1] ** 2)


@dataclass(frozen=True)
class Local:
    """Embedded points, and rows of covariates. By default each point has one row."""

    model: Model
    header: Header
    points: Floats
    covariates: Floats
    point_of_row: Ints | slice = field(default_factory=lambda: slice(None))
    #: The rows whole, if they may differ in their tags, and the kind of each point.
    rows: Floats | None = None
    kinds: Ints | None = None
    _bases: dict[Lattice, Basis] = field(default_factory=dict)

    @staticmethod
    def of_rows(
        model: Model,
        header: Header,
        points: Floats,
        rows: Floats,
        point_of_row: Ints | slice = slice(None),
        kinds: Ints | None = None,
    ) -> Local:
        covariates = rows[:, FIXED_COLUMNS : FIXED_COLUMNS + len(header.covariates)]
        kinds = header.kinds_of(rows) if kinds is None else kinds
        return Local(model, header, points, covariates, point_of_row, rows, kinds)

    @functools.cached_property
    def groups(self) -> Ints:
        """Each row's variable or instrument."""
        if self.rows is None or not self.header.levels:
            return np.zeros(len(self.covariates), dtype=np.int64)
        return self.header.groups_of(self.rows)

    @functools.cached_property
    def shared(self) -> Ints:
        """Whether each row's nugget may be correlated with that of another."""
        if self.rows is None or SHARED not in self.header.tags:
            return 0 * self.groups
        return self.header.tagged(self.rows, SHARED).astype(np.int64)

    @functools.cached_property
    def nuggets(self) -> Nuggets:
        return Nuggets.of(self.model, self.header.geometry.kinds)

    @functools.cached_property
    def factors(self) -> Floats:
        """s(x) at each row, which multiplies the whole field. Each variable has its scale."""
        if self.header.geometry.kinds.variables:
            return np.array(scales_of(self.model, self.header))[self.groups]
        return self._multiplier(Role.FIELD)

    @functools.cached_property
    def noise_factors(self) -> Floats:
        """What multiplies the nugget's level at each row."""
        return self._multiplier(Role.NOISE)

    @property
    def nugget(self) -> Floats:
        return self.nuggets.levels[self.groups] * self.noise_factors

    @property
    def noise(self) -> Floats:
        """What the kernel leaves of each row's nugget."""
        if not self.nuggets.are_tied:
            return self.nugget
        return self.nugget * np.where(self.shared, self.nuggets.own_share, 1.0)

    def scaled(self, kernel: Covariance) -> Floats:
        """Return the points in the kernel's units, with their own sds and ranges."""
        local = np.zeros((len(self.points), 2 * len(_in_kernel(self.model))))
        for one in self.model._variations:
            if one.in_kernel:
                local[:, self._column(one)] = one.power * self._at_points(one)
        found = scaled(kernel, self.points, self.header.origin, local)
        return (
            np.column_stack([found, self.kinds])
            if kernel.kinds > 1 and self.kinds is not None
            else found
        )

    def logarithm(self, one: Variation) -> Floats:
        """Return the logarithm of a parameter over its level, at each row."""
        return _bounded(one, self._smooth(one)[self.point_of_row] + self._linear(one))

    def gradient(
        self, rows: Ints, by_row: dict[Role, Floats], by_point: Floats, fields: bool
    ) -> dict[Path, Any]:
        """Return a function's derivatives in the slopes, and if wanted in the fields.

        `by_row` has those in the logarithms of the factor and of the nugget, at some rows.
        `by_point` is the engine's `Slopes.local`.
        """
        found: dict[Path, Any] = {}
        at_points: Any
        points = np.arange(len(self.points))[self.point_of_row]
        for one in self.model._variations:
            if one.role in by_row:
                own, at_rows = rows, one.power * by_row[one.role]
                at_points = np.bincount(points[rows], at_rows, len(self.points))
            elif one.in_kernel:
                at_points = one.power * by_point[:, self._column(one)]
                own = np.flatnonzero(np.diff(points, prepend=-1))
                at_rows = at_points[points[own]]
            for name, _ in one.varying.covariates:
                found[one.slope_path(name)] = float(at_rows @ self._centred(one, name)[own])
            if fields and isinstance(smooth := one.varying.field, SmoothField):
                found[one.field_path] = self._basis(smooth.lattice).transposed_times(at_points)
        return found

    def _multiplier(self, role: Role) -> Floats:
        found = np.ones(len(self.covariates))
        for one in self.model._variations:
            if one.role is role:
                found *= np.exp(one.power * self.logarithm(one))
        return found

    def _column(self, one: Variation) -> int:
        return 2 * _in_kernel(self.model).index(one.factor) + (one.role is Role.RANGE)

    def _at_points(self, one: Variation) -> Floats:
        """A kernel has one value at a point, however many rows are there."""
        at_rows, at_points = self._linear(one), np.zeros(len(self.points))
        at_points[self.point_of_row] = at_rows
        if not np.allclose(at_points[self.point_of_row], at_rows, rtol=0, atol=1e-6):
            raise ModelError(
                f"{name_of(one.path)} follows a covariate that has two values at one site. Give "
                "each site one value, or leave the covariate out of its Varying."
            )
        return _bounded(one, self._smooth(one) + at_points)

    def _smooth(self, one: Variation) -> Floats:
        if not (isinstance(smooth := one.varying.field, SmoothField) and len(self.points)):
            return np.zeros(len(self.points))
        return self._basis(smooth.lattice).times(smooth.coefficients)

    def _basis(self, lattice: Lattice) -> Basis:
        if lattice not in self._bases:
            own = self.points[:, lattice.chart.columns(self.header.geometry)]
            self._bases[lattice] = lattice.basis(lattice.chart.coordinates(own))
        return self._bases[lattice]

    def _linear(self, one: Variation) -> Floats:
        total = np.zeros(len(self.covariates))
        for name, slope in one.varying.covariates:
            total += slope * self._centred(one, name)
        return total

    def _centred(self, one: Variation, name: str) -> Floats:
        centre: float = dict(one.varying.centres).get(name, 0.0)
        return self.covariates[:, self.header.covariates.index(name)] - centre


def _bounded(one: Variation, logarithm: Floats) -> Floats:
    if one.power * np.abs(logarithm).max(initial=0.0) > _LARGEST_LOGARITHM:
        what = "standard deviation" if one.path.field == "sd" else one.path.field
        raise NumericalError(
            f"{name_of(one.field_path)} makes the {what} overflow. Centre and scale its covariates."
        )
    return logarithm
