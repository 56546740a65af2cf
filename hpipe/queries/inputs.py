"""A query's columns: what the user gives, and what cycles and low-rank kernels add to it."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.kernel.translation import covariance_of
from hpipe.errors import DataError
from hpipe.model.documents import to_document
from hpipe.model.kernels.lowrank import LowRank
from hpipe.model.kernels.terms import Kernel
from hpipe.model.mean import Design, Solution
from hpipe.model.model import Model
from hpipe.pipeline.solvers.local import Local, kernel_of
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import design_for
from hpipe.queries.algebra.frame import Frame
from hpipe.readers.conventions.arrays import numbers
from hpipe.readers.conventions.classes import indicators
from hpipe.readers.conventions.covariates import refuse_codes
from hpipe.readers.sentinels import extremes_of, without_codes
from hpipe.readers.targets import read_targets
from hpipe.store.manifest import Header


def query_mixing(solution: Solution, replicates: int) -> Floats:
    """Return a query's columns as combinations of (regressors, replicates): residuals, and X F."""
    spread = np.pad(solution.factor, ((0, replicates), (0, 0)))
    return np.hstack([Objective().mixing(solution, replicates), spread])


@dataclass(frozen=True)
class Inputs:
    model: Model
    header: Header
    #: Whether low-rank terms become columns, and not part of the kernel.
    apart: bool

    @functools.cached_property
    def names(self) -> list[str]:
        """A query's columns: the axes, and then the other covariates."""
        return list(dict.fromkeys([*self.header.geometry.axes, *self.header.covariates]))

    @functools.cached_property
    def low_rank(self) -> list[Any]:
        terms = self.model.kernel.terms if self.apart else ()
        return [term._on(self.header.geometry) for term in terms if isinstance(term, LowRank)]

    @property
    def kernel(self) -> Kernel:
        """The terms that are summed over sites."""
        terms = self.model.kernel.terms
        return functools.reduce(
            operator.add, [one for one in terms if not (self.apart and isinstance(one, LowRank))]
        )

    def features(self, points: Floats) -> Floats:
        """Return the low-rank terms' features at embedded points, and last their remainder."""
        columns, remainder = [], np.zeros((len(points), 1))
        for term in self.low_rank:
            features, rest = term._features(points, **term._settings())
            columns.append(math.sqrt(term.variance) * features)
            remainder[:, 0] += term.variance * rest
        return np.concatenate([*columns, remainder], axis=1)

    def table(self, given: Any) -> Floats:
        """Return query points as a C-ordered table of float64, with every column."""
        if hasattr(given, "columns"):
            given = self._read(given)
        else:
            width = len(self._given)
            if type(given) is not np.ndarray or given.dtype != np.float64:
                given = np.asarray(numbers("The points", given), dtype=float)
            if given.ndim < 2 and (width == 1 or given.size in (0, width)):
                given = given.reshape(-1, width)
            if given.ndim != 2 or given.shape[1] != width:
                raise DataError(
                    f"The points have the shape {given.shape}. Give a row for each, with the "
                    f"{width} columns {', '.join(self._given)}."
                )
            if self.header.terms or self.header.geometry.order:
                given = self._arranged(given)
        if self.low_rank or self.model.cycles:
            points = self._embedded(given)
            waves = [self._design.waves(points)] if self.model.cycles else []
            features = [self.features(points)] if self.low_rank else []
            given = np.concatenate([given, *waves, *features], axis=1)
        if self._varies:
            given = np.concatenate([given, self._local_columns(given)], axis=1)
        table: Floats = given if given.flags.carray else np.array(given, order="C")
        return table

    def _embedded(self, table: Floats) -> Floats:
        geometry = self.header.geometry
        return geometry.embed(np.nan_to_num(table[:, : len(geometry.axes)], posinf=0, neginf=0))

    @functools.cached_property
    def _varies(self) -> bool:
        return self.model._levels is not self.model

    def covariance(self) -> Covariance:
        """Return the engine's form of `kernel`, anew for each thread."""
        if self._varies:
            return kernel_of(self.model, self.header)
        return covariance_of(self.kernel, self.header.geometry, self.header.origin)

    _covariance = functools.cached_property(covariance)

    @functools.cached_property
    def axes(self) -> int:
        """How many numbers the engine takes for a point."""
        return int(self._local(np.zeros((0, len(self.names)))).scaled(self._covariance).shape[1])

    def _local(self, table: Floats) -> Local:
        covariates = table[:, [self.names.index(name) for name in self.header.covariates]]
        covariates = np.where(np.isfinite(covariates), covariates, self.header.centres[:-1])
        return Local(self.model, self.header, self._embedded(table), covariates)

    def _local_columns(self, table: Floats) -> Floats:
        """Return log s(x), the nugget, and what the engine takes beside a point's coordinates."""
        local = self._local(table)
        own = local.scaled(self._covariance)[:, len(self._covariance.metrics) :]
        return np.column_stack([np.log(local.factors), local.nugget, own])

    @functools.cached_property
    def _local_width(self) -> int:
        return 2 + self.axes - len(self._covariance.metrics) if self._varies else 0

    def add_nugget(self, table: Floats, variances: Floats) -> None:
        """Add the nugget at each row, where the frame cannot hold it as one number."""
        if self._varies:
            variances += table[:, 1 - self._local_width]

    @functools.cached_property
    def _design(self) -> Design:
        return design_for(self.model, self.header)

    @functools.cached_property
    def _given(self) -> list[str]:
        """The columns of a user's array."""
        terms = (term.name for term in self.header.terms)
        return list(dict.fromkeys([*self.header.geometry.columns, *terms]))

    def _arranged(self, given: Floats) -> Floats:
        """Return a user's array as a query's columns, with no code standing for a covariate."""
        header, columns = self.header, dict(zip(self._given, given.T, strict=True))
        for term in header.terms:
            if term.name not in header.geometry.axes:
                columns[term.name] = without_codes(columns[term.name], header.codes)
            values = columns[term.name]
            if term.classes is not None:
                found = indicators(term, xr.Variable("point", values))
                columns |= {name: one.values for name, one in found.items()}
            elif "nan" not in header.missing:
                i = header.covariates.index(term.name)
                if (np.abs(values - header.centres[i]) > 6 * header.spreads[i]).any():
                    refuse_codes(term.name, extremes_of(values), header)
        return np.array([columns[name] for name in self.names]).T

    def _read(self, given: Any) -> Floats:
        sites = read_targets(given, self.header)
        named = dict(sites.covariates) | dict(
            zip(sites.geometry.axes, sites.coordinates, strict=True)
        )
        return np.column_stack([np.asarray(named[name].values, float) for name in self.names])

    def frame(self, replicates: int, on_regressors: Floats, on_features: Floats) -> Frame:
        """Return the frame whose columns have these coefficients."""
        header, design = self.header, self._design
        d, c = header.geometry.dimensions, on_regressors.shape[1]
        at = {name: d + self.names.index(name) for name in header.covariates}
        waves = range(d + len(self.names), d + len(self.names) + 2 * len(design.cycles))
        used = [*range(d * design.linear), *at.values(), *waves]
        width = waves.stop + len(on_features) + bool(self.low_rank) + self._local_width
        centres, coefficients, slopes = np.zeros(width), np.zeros((width, c)), np.zeros(width)
        centres[used] = design.centres
        coefficients[used] = on_regressors[design.intercept :] / design.spreads[:, None]
        coefficients[waves.stop :][: len(on_features)] = on_features
        if self._varies:
            slopes[-self._local_width] = 1.0
        else:
            for name, slope in self.model.log_sd:
                slopes[at[name]] = slope
        constants = on_regressors[: design.intercept].sum(axis=0)
        constants[:replicates] += design.offset
        return Frame(
            header.geometry.sphere,
            replicates,
            header.origin,
            constants,
            centres,
            coefficients,
            slopes,
            0.0 if self._varies else self.model.nugget or 0.0,
        )

    def to_json(self) -> dict[str, Any]:
        return {"model": to_document(self.model), "header": dataclasses.asdict(self.header)}
