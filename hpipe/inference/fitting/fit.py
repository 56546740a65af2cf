"""`fit`: maximum likelihood and REML, with standard errors."""

from __future__ import annotations

import dataclasses
import math
import os
import warnings
from collections.abc import Mapping

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeWarning, ModelError, NumericalError, choices
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.pilot import Pilot, strongest_period
from hpipe.inference.fitting.search import TOLERANCE, Evaluator, Surface, maximise
from hpipe.inference.fitting.space import VARIANCES, Space, space_of, units_of
from hpipe.inference.fitting.summary import Fit
from hpipe.inference.fitting.uncertainty import conclude
from hpipe.inference.resuming import Recall
from hpipe.model.checks import finite
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, prefixes, with_parameters
from hpipe.pipeline.memory import check_memory
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.solvers.conditioning import where_to_run
from hpipe.pipeline.solvers.objective import Objective
from hpipe.runtime import progress
from hpipe.store.store import Store

__all__ = ["Fit", "fit"]


def fit(
    model: Model,
    obs: Observations,
    *,
    start: Model | Mapping[str, float] | None = None,
    reml: bool = False,
    store: str | os.PathLike[str] | None = None,
) -> Fit:
    """Estimate the parameters that the model leaves out.

    start: values to begin from, as a model or by name. The others come from the data.
    reml: whether to maximise the restricted likelihood, which allows for the estimated mean.
    store: a folder or URL that keeps each pass, so that a fit that was stopped repeats none.
    """
    recall = Recall(store_of(obs), store)
    check_memory(recall.store.manifest, "gradient", here=where_to_run(recall.store) == "caller")
    result = fit_store(model, recall.store, start, bool(reml), recall.evaluate)
    for text in result.warnings:
        warnings.warn(text, HpipeWarning, stacklevel=2)
    return result


def completed(model: Model, obs: Observations) -> Model:
    """Return the model, fitted if it leaves anything out."""
    given = parameters(model, store_of(obs).manifest.header.geometry)
    return fit(model, obs).model if None in given.values() else model


def fit_store(
    model: Model,
    store: Store,
    start: Model | Mapping[str, float] | None,
    reml: bool,
    evaluator: Evaluator,
) -> Fit:
    """`fit`, with the full passes made by this evaluator, and with no warning raised."""
    space, pinned = _space(model, store)
    objective = Objective(reml, profiled=pinned is not None)
    given = _start_values(start, space, pinned)
    periods = [name for name in space.names if kind_of(name) == "period" and name not in given]
    if periods and space.header.geometry.dimensions == 1:
        given |= dict.fromkeys(periods, strongest_period(store))
    space, points, curvature = _pilot(store, space, objective, given)
    with progress.bar("fit", unit="pass") as counter:

        def one_pass(
            trial: Model, objective: Objective, gradient: bool
        ) -> tuple[Solution, dict[str, float]]:
            counter.update()
            return evaluator(trial, objective, gradient)

        surface = Surface(one_pass, space, objective)
        best = next(filter(None, map(surface, points)), None)
        if best is None:
            raise NumericalError(
                f"The likelihood cannot be evaluated at any start value. {surface.failure}"
            )
        return conclude(model, surface, pinned, maximise(surface, best, curvature))


def _space(model: Model, store: Store) -> tuple[Space, str | None]:
    manifest = store.manifest
    given = parameters(model, manifest.header.geometry)
    free = [name for name, value in given.items() if value is None]
    check_pair(with_parameters(model, manifest.header.geometry, dict.fromkeys(free, 1.0)), store)
    level = abs(manifest.header.centres[-1])
    if free and units_of(model, manifest.header)["nugget"] <= (1e-14 * level) ** 2:
        raise DataError(
            "Every value is the same, so there is no covariance to estimate. Check the variable, "
            "or "
            "give the model every parameter."
        )
    return space_of(model, manifest.header, may_profile=not manifest.has_error)


def _start_values(
    start: Model | Mapping[str, float] | None, space: Space, pinned: str | None
) -> dict[str, float]:
    known = parameters(space.model, space.header.geometry)
    if start is not None and not isinstance(start, Model | Mapping):
        raise ModelError(
            "start is neither a Model nor a dict of parameters. Give one, such as fit.model."
        )
    given = (
        parameters(start, space.header.geometry) if isinstance(start, Model) else dict(start or {})
    )
    for name in [name for name in given if name not in known]:
        spread = [other for other in known if other.startswith(name + "[")]
        if not spread and not isinstance(start, Model):
            raise ModelError(f"start has {name!r}, and the model does not. {choices(name, known)}")
        given |= dict.fromkeys(spread, given.pop(name))
    values = {name: finite(f"The start of {name}", v) for name, v in given.items() if v is not None}
    if pinned and values.get(pinned, 0) > 0:
        ratio = (known[pinned] or 1.0) / values[pinned]
        values = {
            name: v * ratio if kind_of(name) in VARIANCES else v for name, v in values.items()
        }
    return values


def _pilot(
    store: Store, space: Space, objective: Objective, given: dict[str, float]
) -> tuple[Space, list[Floats], Floats]:
    """Return the space with its floor set, points to start from in turn, and a curvature."""
    if not space.names:
        return space, [np.zeros(0)], np.zeros((0, 0))
    surface = Surface(Pilot(store).evaluate, space, objective)
    starts = [space.point_of(values) for values in space.starts(given)]
    trials = sorted(
        filter(None, (surface(point, False) for point in starts)), key=lambda trial: -trial.value
    )
    curvature, every = (
        np.eye(len(space.names)) * store.manifest.n_sites / 20,
        np.ones(len(space.names), dtype=bool),
    )
    fallback = [space.values_at(trial.point) for trial in trials[:3]] or [
        space.values_at(starts[0])
    ]
    if not trials:
        return space, starts[:1], curvature

    # A sum has more local maxima than one kernel. A start that the user gave in full stands.
    searches = 0 if set(space.names) <= set(given) else 1 if len(prefixes(space.model)) == 1 else 3
    tolerance = max(TOLERANCE, 1e-7 * store.manifest.n_sites)
    tops = []
    for trial in trials[:searches]:
        surface.space = _floored(space, trial, objective)
        if first := surface(surface.space.point_of(space.values_at(trial.point))):
            measured = optimise.measure(surface, first, curvature, surface.space.bounds(), every)
            guess = optimise.positive(measured[0]) if measured else curvature
            top, guess = optimise.climb(
                surface, first, guess, surface.space.bounds(), tolerance, 80
            )
            tops.append((top, surface.space.values_at(top.point), guess))
    top, values, curvature = max(
        tops, key=lambda one: one[0].value, default=(trials[0], fallback[0], curvature)
    )

    surface.space = space = _floored(space, top, objective)
    if (at := surface(space.point_of(values))) and (
        measured := optimise.measure(surface, at, curvature, space.bounds(), every)
    ):
        curvature = optimise.positive(measured[0])
    return space, [space.point_of(one) for one in [values, *fallback]], curvature


def _floored(space: Space, at: Trial, objective: Objective) -> Space:
    """A variance hardly matters below a fraction of the typical conditional variance."""
    conditional = math.exp(at.extra.logdet / at.extra.count)
    return dataclasses.replace(
        space, floor=0.05 * conditional / units_of(space.model, space.header)["nugget"]
    )
