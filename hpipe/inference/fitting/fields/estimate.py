"""From the fit with no fields to the fit with them."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import NumericalError
from hpipe.inference.fitting.fields.ascent import PenalisedAscent
from hpipe.inference.fitting.fields.cells import Cells, cells_of
from hpipe.inference.fitting.fields.detail import Detail, detail_of, rates_of
from hpipe.inference.fitting.fields.fielded import Fielded, with_fields
from hpipe.inference.fitting.fields.information import Information
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.pilot import Pilot
from hpipe.inference.fitting.search import Evaluator, Surface, Top, search
from hpipe.inference.fitting.space import space_of
from hpipe.inference.fitting.summary import Fit
from hpipe.inference.fitting.summits import Scout, Summit
from hpipe.inference.fitting.uncertainty import NOT_CONVERGED, conclude
from hpipe.model.mean import Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import name_of
from hpipe.model.varying.lattice import Lattice
from hpipe.model.varying.variations import Role, unfitted, varied
from hpipe.pipeline.solvers.objective import Objective
from hpipe.store.manifest import Header
from hpipe.store.store import Store

#: A coefficient is a change in a logarithm, and is kept to so many decimals.
_DECIMALS = 4
#: The least spacing of a variance's splines, in ranges, if the range varies too.
_FINEST_VARIANCE = 0.25
#: Splines so many ranges apart cannot stand in for the mean.
_WIDE = 4.0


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
    return with_fields(model, dict.fromkeys((one.path for one in unfitted(model)), False))


@dataclass(frozen=True)
class _Inflated(Objective):
    """A profiled objective whose scale is larger than the best by a factor."""

    factor: float = 1.0

    def scale(self, solution: Solution) -> float:
        return super().scale(solution) * self.factor


def fit_fields(model: Model, first: Fit, store: Store, evaluator: Evaluator) -> Fit:
    """Return the model's fit, given that of `without_fields(model)`."""
    header, cells = store.manifest.header, cells_of(store)
    whole, pilot = Scout(evaluator, first.reml, store.manifest.n_sites), Pilot(store).evaluate
    space = space_of(without_fields(model), header, not (store.manifest.has_error or model._law))
    values = parameters_of(first.model, header.geometry).values
    flat = whole.at(space, {one.path: values[one.path] or 0.0 for one in space.parameters.free})
    if flat is None:
        raise NumericalError("The likelihood cannot be evaluated again at the fit without fields.")
    spacings = _spacings(model, first.model, header, cells.lattice)
    wide = [_level_of(_WIDE, one) for one in spacings]
    if detail := detail_of(model, flat, store, cells, wide, whole, pilot):
        information = Information(cells, [max(one, detail.first_free) for one in wide])
    else:
        detail = Detail.none(cells.lattice, len(wide))
        information = Information(cells, _finest_levels(model, spacings))

    fielded = Fielded(evaluator, model, detail.lattice, detail.coefficients)
    surface = dataclasses.replace(whole, evaluator=fielded).surface(flat.space)
    ascent = _ascent(surface, fielded, pilot, flat, detail, information)
    reached = ascent.climb(float(detail.effective.sum()))
    singles, coefficients = ascent.split(ascent.best.point)
    if detail.carries.any():
        # The smoothness has moved, and with it what a change of range does.
        rates = rates_of(model, flat.space.model_at(singles), header.geometry, pilot)
        detail = dataclasses.replace(detail, rates=rates)
    fielded.coefficients = detail.plus(coefficients).round(_DECIMALS) + 0.0
    top = search(surface, [singles], ascent.curvature)

    effective = information.effective + detail.effective
    n = max(top.best.extra.freedom(first.reml), 1)
    optimism = 2 * detail.dispersion * detail.effective.sum() / n
    result = _inflated(surface, top, math.exp(optimism))
    if result.converged and not reached:
        notes = (NOT_CONVERGED, *result.warnings)
        result = dataclasses.replace(result, converged=False, warnings=notes)
    names = [name_of(one.path) for one in unfitted(model)]
    return dataclasses.replace(
        result,
        model=fielded.attached(result.model),
        stderr=_widened(result.stderr, model, header, cells, information),
        aic=result.aic + 2 * float(effective.sum()),
        bic=result.bic + math.log(n) * float(effective.sum()),
        effective=dict(zip(names, effective.tolist(), strict=True)),
    )


def _finest_levels(model: Model, in_ranges: list[float]) -> list[int]:
    """Return the first level that each field may use.

    A variance that changes well within the range stands in for the mean, and would follow the
    values themselves. So where the range varies too, the small scales are left to it.
    """
    ranges = {one.factor for one in unfitted(model) if one.role is Role.RANGE}
    return [
        _level_of(_FINEST_VARIANCE, spacing)
        if one.path.field == "variance" and one.factor in ranges
        else 0
        for one, spacing in zip(unfitted(model), in_ranges, strict=True)
    ]


def _level_of(wanted: float, spacing: float) -> int:
    return math.ceil(math.log2(wanted / spacing)) if 0 < spacing < wanted else 0


def _spacings(model: Model, first: Model, header: Header, lattice: Lattice) -> list[float]:
    """Return the lattice's finest spacing in the ranges of each field's kernel. Noise has none."""
    factors = [factor for term in first._levels.kernel.terms for factor in term._factors]
    columns, found = lattice.chart.columns(header.geometry), []
    for one in unfitted(model):
        if one.role is Role.NOISE:
            found.append(math.inf)
        else:
            own = np.linalg.norm(factors[one.factor]._metric(header.geometry)[:, columns], axis=0)
            found.append(float((own[: len(lattice.spacing)] * lattice.spacing).max()))
    return found


def _ascent(
    surface: Surface,
    fielded: Fielded,
    pilot: Evaluator,
    flat: Summit,
    detail: Detail,
    information: Information,
) -> PenalisedAscent:
    """Return the climb from the flat fit, on points that have coefficients after their own."""
    count, objective = len(flat.point), dataclasses.replace(surface.objective, fields=True)

    def jointly(surface: Surface, fielded: Fielded, point: Floats) -> Trial | None:
        fielded.coefficients = detail.plus(point[count:].reshape(information.shape))
        if not (at := surface(point[:count])) or not np.isfinite(fielded.slopes).all():
            return None
        slopes = information.centred(fielded.slopes[-information.shape[0] :])
        return Trial(point, at.value, np.append(at.gradient, slopes), at.extra)

    piloted = dataclasses.replace(fielded, evaluator=pilot)
    full = Surface(fielded, flat.space, objective)
    joint = functools.partial(jointly, full, fielded)
    likeness = functools.partial(jointly, Surface(piloted, flat.space, objective), piloted)
    if (start := joint(np.append(flat.point, np.zeros(information.shape)))) is None:
        raise NumericalError(f"The likelihood cannot be evaluated with fields. {full.failure}")
    return PenalisedAscent(joint, likeness, start, flat.curvature, flat.space.bounds(), information)


def _inflated(surface: Surface, top: Top, factor: float) -> Fit:
    """Conclude with every variance multiplied by a factor, if all of them are free.

    Detail suits the errors that it was made from better than new ones. With γ effective parameters
    and a dispersion φ, their variance is larger by a factor of about exp(2 φ γ / n).
    """
    if factor > 1 and surface.objective.profiled:
        surface.objective = _Inflated(surface.objective.reml, profiled=True, factor=factor)
        value = surface.objective.value(top.best.extra)
        top = dataclasses.replace(top, best=dataclasses.replace(top.best, value=value))
    return conclude(surface, top)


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
