"""From the fit with no fields to the fit with them."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import NumericalError
from hpipe.inference.fitting.fields.ascent import PenalisedAscent
from hpipe.inference.fitting.fields.cells import Cells, cells_of
from hpipe.inference.fitting.fields.information import Information
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.pilot import Pilot
from hpipe.inference.fitting.search import Evaluator, Surface, search
from hpipe.inference.fitting.space import Space, space_of
from hpipe.inference.fitting.summary import Fit
from hpipe.inference.fitting.uncertainty import NOT_CONVERGED, conclude
from hpipe.model.mean import Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Gradient, Path
from hpipe.model.varying.lattice import Lattice, SmoothField
from hpipe.model.varying.variations import Role, unfitted, varied
from hpipe.pipeline.solvers.objective import Objective
from hpipe.store.manifest import Header
from hpipe.store.store import Store

#: A coefficient is a change in a logarithm, and is kept to so many decimals.
_DECIMALS = 4
#: The least spacing of a variance's splines, in ranges, if the range varies too.
_FINEST_VARIANCE = 0.25


def with_centres(model: Model, header: Header) -> Model:
    """Return the model with each covariate whose slope is left out measured from its mean."""
    means, how = dict(zip(header.covariates, header.centres, strict=False)), {}
    for one in model._variations:
        free = {name: means[name] for name, slope in one.varying.covariates if slope is None}
        if free and one.path.field != "sd":
            centres = free | dict(one.varying.centres)
            how[one.path] = dataclasses.replace(one.varying, centres=centres)
    return varied(model, how) if how else model


def without_fields(model: Model) -> Model:
    """Return the model less the fields that are left to be estimated."""
    return _with(model, dict.fromkeys((one.path for one in unfitted(model)), False))


def _with(model: Model, fields: dict[Path, Any]) -> Model:
    varyings = {one.path: one.varying for one in model._variations}
    how = {path: dataclasses.replace(varyings[path], field=one) for path, one in fields.items()}
    return varied(model, how)


@dataclass
class _Fielded:
    """An evaluator that gives each model some fields, and keeps the derivatives in them."""

    evaluator: Evaluator
    model: Model
    lattice: Lattice
    coefficients: Floats
    slopes: Floats = field(default_factory=lambda: np.zeros(0))

    def attached(self, model: Model) -> Model:
        columns = zip(unfitted(self.model), self.coefficients.T, strict=True)
        return _with(model, {one.path: SmoothField(self.lattice, own) for one, own in columns})

    def __call__(
        self, model: Model, objective: Objective, gradient: bool
    ) -> tuple[Solution, Gradient]:
        solution, slopes = self.evaluator(self.attached(model), objective, gradient)
        if objective.fields:
            self.slopes = np.column_stack([slopes[one.field_path] for one in unfitted(self.model)])
        return solution, slopes


def fit_fields(model: Model, first: Fit, store: Store, evaluator: Evaluator) -> Fit:
    """Return the model's fit, given that of `without_fields(model)`."""
    header, cells = store.manifest.header, cells_of(store)
    information = Information(cells, _finest_levels(model, first.model, header, cells.lattice))
    fielded = _Fielded(evaluator, model, cells.lattice, np.zeros(information.shape))
    space = space_of(without_fields(model), header, may_profile=False)
    surface = Surface(fielded, space, Objective(first.reml, fields=True))
    surface.space = space = space.floored(evaluator(first.model, Objective(), False)[0])
    piloted = dataclasses.replace(fielded, evaluator=Pilot(store).evaluate)
    joint = functools.partial(_jointly, surface, fielded, information)
    likeness = functools.partial(
        _jointly, dataclasses.replace(surface, evaluator=piloted), piloted, information
    )
    start = joint(np.append(_point_of(first.model, space), fielded.coefficients))
    if start is None:
        raise NumericalError(f"The likelihood cannot be evaluated with fields. {surface.failure}")
    ascent = PenalisedAscent(joint, likeness, start, space.bounds(), information)
    reached = ascent.climb()

    singles, coefficients = ascent.split(ascent.best.point)
    fielded.coefficients = coefficients.round(_DECIMALS) + 0.0
    surface.objective = Objective(first.reml)
    top = search(surface, [singles], ascent.curvature)
    result = conclude(surface, top)
    if result.converged and not reached:
        notes = (NOT_CONVERGED, *result.warnings)
        result = dataclasses.replace(result, converged=False, warnings=notes)
    names = [name_of(one.path) for one in unfitted(model)]
    effective, n = information.effective, max(top.best.extra.freedom(first.reml), 1)
    return dataclasses.replace(
        result,
        model=fielded.attached(result.model),
        stderr=_widened(result.stderr, model, header, cells, information),
        n_evaluations=first.n_evaluations + 1 + result.n_evaluations,
        aic=result.aic + 2 * float(effective.sum()),
        bic=result.bic + math.log(n) * float(effective.sum()),
        effective=dict(zip(names, effective.tolist(), strict=True)),
    )


def _finest_levels(model: Model, first: Model, header: Header, lattice: Lattice) -> list[int]:
    """Return the first level that each field may use.

    A variance that changes well within the range stands in for the mean, and would follow the
    values themselves. So where the range varies too, the small scales are left to it.
    """
    factors = [factor for term in first._levels.kernel.terms for factor in term._factors]
    ranges = {one.factor for one in unfitted(model) if one.role is Role.RANGE}
    found = []
    for one in unfitted(model):
        size = _FINEST_VARIANCE
        if one.path.field == "variance" and one.factor in ranges:
            metric = factors[one.factor]._metric(header.geometry)
            own = np.linalg.norm(metric[:, lattice.chart.columns(header.geometry)], axis=0)
            size = float((own[: len(lattice.spacing)] * lattice.spacing).max()) or size
        found.append(math.ceil(math.log2(_FINEST_VARIANCE / size)))
    return found


def _jointly(
    surface: Surface, fielded: _Fielded, information: Information, point: Floats
) -> Trial | None:
    """Evaluate a surface at a point that has the fields' coefficients after its own."""
    count = len(surface.space.searched)
    fielded.coefficients = point[count:].reshape(information.shape)
    if not (at := surface(point[:count])) or not np.isfinite(fielded.slopes).all():
        return None
    gradient = np.append(at.gradient, information.centred(fielded.slopes))
    return Trial(point, at.value, gradient, at.extra)


def _point_of(model: Model, space: Space) -> Floats:
    values = parameters_of(model, space.parameters.geometry).values
    return space.point_of(np.array([values[path] for path in space.paths], dtype=float))


def _widened(
    stderr: dict[str, float], model: Model, header: Header, cells: Cells, information: Information
) -> dict[str, float]:
    """Allow, in each slope's standard error, for a field that could take the covariate's place."""
    stderr = dict(stderr)
    for place, one in enumerate(unfitted(model)):
        for name in (name for name, slope in one.varying.covariates if slope is None):
            i = header.covariates.index(name)
            standard = (cells.covariates[:, i] - header.centres[i]) / (header.spreads[i] or 1.0)
            left = 1 - information.explained(standard, place) / cells.counts.sum()
            stderr[name_of(one.slope_path(name))] /= math.sqrt(max(left, 1e-4))
    return stderr
