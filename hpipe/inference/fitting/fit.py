"""`fit`: maximum likelihood and REML, with standard errors."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpipe.errors import DataError, HpipeWarning, ModelError, choices
from hpipe.inference.fitting.ascent import Ascent
from hpipe.inference.fitting.fields.estimate import fit_fields, with_centres, without_fields
from hpipe.inference.fitting.pilot import Pilot, strongest_period, tree_for
from hpipe.inference.fitting.sample import sampled
from hpipe.inference.fitting.search import Evaluator, search
from hpipe.inference.fitting.space import Space, space_of
from hpipe.inference.fitting.summary import Fit, with_units
from hpipe.inference.fitting.summits import Scout
from hpipe.inference.fitting.uncertainty import conclude
from hpipe.inference.resuming import Recall
from hpipe.model.checks import finite, positive
from hpipe.model.mean import Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.kinds import CORRELATIONS, PERIOD, Unit
from hpipe.model.parameters.names import by_name, name_of, paths_by_name, paths_meant
from hpipe.model.parameters.tree import Gradient, Path
from hpipe.model.varying.variations import unfitted
from hpipe.pipeline.losses import HARMFUL, expected_loss, misfit
from hpipe.pipeline.memory import check_memory
from hpipe.pipeline.observations import Observations, check_possible, store_of
from hpipe.pipeline.solvers.conditioning import where_to_run
from hpipe.pipeline.solvers.local import check_variations
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.support import check_values, suggested_family
from hpipe.runtime import progress
from hpipe.store.store import Store


def fit(
    model: Model,
    obs: Observations,
    *,
    start: Model | Mapping[str, float] | None = None,
    reml: bool = False,
    store: str | os.PathLike[str] | None = None,
    sample: float | None = None,
) -> Fit:
    """Estimate the parameters that the model leaves out.

    start: values to begin from, as a model or by name. The others come from the data.
    reml: whether to maximise the restricted likelihood, which allows for the estimated mean.
    store: a folder or URL that keeps each pass, so that a fit that was stopped repeats none.
    sample: the share of the data to fit to, as whole subtrees that are spread over the region.
        The log-likelihood and the standard errors are then those of the sample.
    """
    whole = store_of(obs)
    recall = Recall(whole if sample is None else _sample_for(model, whole, sample), store)
    check_memory(recall.store.manifest, "gradient", here=where_to_run(recall.store) == "caller")
    result = fit_store(model, recall.store, start, bool(reml), recall.evaluate)
    share = recall.store.manifest.n_sites / whole.manifest.n_sites
    result = _with_loss(dataclasses.replace(result, sample=share), whole)
    if advice := suggested_family(model, whole):
        result = dataclasses.replace(result, warnings=(*result.warnings, advice))
    for text in result.warnings:
        warnings.warn(text, HpipeWarning, stacklevel=2)
    return with_units(result, store_of(obs).manifest)


def _sample_for(model: Model, store: Store, share: float) -> Store:
    share = positive("sample", share, 1)
    parameters_of(model, store.manifest.header.geometry)
    if share < 1 and unfitted(model):
        raise ModelError(
            "A sample leaves most of the region out, so it cannot give the field of a Varying. "
            "Fit to all the data, or give the Varying covariates and field=False."
        )
    check_values(model, store)
    return sampled(store, share)


def _with_loss(result: Fit, store: Store) -> Fit:
    """Add what the plan loses under the fitted model, and a warning if that matters."""
    manifest, loss = store.manifest, expected_loss(result.model, store)
    note = misfit(result.model, store)
    if loss is not None:
        n_values = result.sample * manifest.n_sites * sum(map(len, manifest.groups))
        result = dataclasses.replace(result, loss=loss * n_values)
        if loss > HARMFUL and not note:
            note = (
                f"The approximation loses about {loss:.2g} of log-likelihood for each value, which "
                "could change the estimates and the maps. Prepare with a wider method, such as "
                '"precise", and compare them with hpipe.accuracy.'
            )
    return dataclasses.replace(result, warnings=(*result.warnings, note)) if note else result


def completed(model: Model, obs: Observations) -> Model:
    """Return the model, fitted if it leaves anything out."""
    free = parameters_of(model, store_of(obs).manifest.header.geometry).free
    return fit(model, obs).model if free or unfitted(model) else model


def fit_store(
    model: Model,
    store: Store,
    start: Model | Mapping[str, float] | None,
    reml: bool,
    evaluator: Evaluator,
    *,
    guided: bool = True,
) -> Fit:
    """`fit`, with the full passes made by this evaluator, and with no warning raised.

    If `guided`, a tree may stand in for most of an exact store's passes.
    """
    parameters_of(model, store.manifest.header.geometry)
    check_variations(model, store.manifest.header, store.manifest.method)
    check_values(model, store)
    model = with_centres(model, store.manifest.header)
    if unfitted(model):
        first = fit_store(without_fields(model), store, start, reml, evaluator, guided=guided)
        with progress.bar("fit fields", unit="pass", expected=25) as counter:
            one_pass = _Counted(evaluator, counter, first.n_evaluations)
            found = fit_fields(model, first, store, one_pass)
            return dataclasses.replace(found, n_evaluations=one_pass.count)
    space = _space(model, store)
    given = _start_values(start, space)
    unaided = not given and len(model.kernel.terms) > 1
    for one in space.searched:
        along_one_axis = one.axes or space.parameters.geometry.dimensions == 1
        if one.kind == PERIOD and one.path not in given and along_one_axis:
            given[one.path] = strongest_period(store, *one.axes)
    tree = tree_for(store) if guided and space.searched else None
    with progress.bar("fit", unit="pass", expected=4 + 2 * len(space.searched)) as counter:
        one_pass = _Counted(evaluator, counter)
        whole = Scout(one_pass, reml, store.manifest.n_sites)
        if not space.searched:
            surface = whole.surface(space)
            return conclude(surface, search(surface, [np.zeros(0)], np.zeros((0, 0))))
        pilot = dataclasses.replace(whole, evaluator=Pilot(store).evaluate)
        guide = dataclasses.replace(whole, evaluator=tree.evaluate) if tree else None
        ascent = Ascent(whole, pilot, guide)
        if store.manifest.header.geometry.kinds.variables:
            unaided, given = False, _apart(pilot, space, given) | given
        surface, top = ascent.of_sum(space, given) if unaided else ascent.of_any(space, given)
        return dataclasses.replace(conclude(surface, top), n_evaluations=one_pass.count)


@dataclasses.dataclass
class _Counted:
    """An evaluator that counts its passes, and shows them on a progress bar."""

    evaluator: Evaluator
    counter: Any
    count: int = 0

    def __call__(
        self, model: Model, objective: Objective, gradient: bool
    ) -> tuple[Solution, Gradient]:
        self.count += 1
        found = self.evaluator(model, objective, gradient)
        self.counter.update()
        return found


def _space(model: Model, store: Store) -> Space:
    header, variables = store.manifest.header, store.manifest.header.geometry.kinds.variables
    space = space_of(
        model, header, may_profile=not (store.manifest.has_error or model._law or variables)
    )
    usual = {one.path: one.kind.start for one in space.parameters.free}
    check_possible(space.parameters.with_values(usual), store)
    spread = header.spreads[-1] ** 2 if model._choices and not header.tags else space.units.variance
    if usual and spread <= (1e-14 * header.centres[-1]) ** 2:
        raise DataError(
            "Every value is the same, so there is no covariance to estimate. Check the variable, "
            "or give the model every parameter."
        )
    for name, (_, mean, sd) in zip(variables if usual else (), header.levels, strict=False):
        if sd <= 1e-14 * abs(mean):
            raise DataError(f"Every value of {name!r} is the same. Check it, or leave it out.")
    return space


def _apart(pilot: Scout, space: Space, given: Mapping[Path, float]) -> dict[Path, float]:
    """Return the fit of each variable alone, but for ranges that they share."""
    zeros = {one.path: 0.0 for one in space.searched if one.kind == CORRELATIONS}
    if not zeros or zeros.keys() <= given.keys():
        return {}
    apart = space_of(space.parameters.with_values(zeros), space.units.header, may_profile=False)
    starts = pilot.usual_starts(apart, given)
    return pilot.climbed(starts[0]).values if starts else {}


def _start_values(start: Model | Mapping[str, float] | None, space: Space) -> dict[Path, float]:
    """Return the user's start, with its variances as ratios to the pinned one."""
    if start is not None and not isinstance(start, Model | Mapping):
        raise ModelError(
            "start is neither a Model nor a dict of parameters. Give one, such as fit.model."
        )
    named: Mapping[str, float | None]
    if isinstance(start, Model):
        named = by_name(parameters_of(start, space.parameters.geometry).values)
    else:
        named = start or {}
    known = paths_by_name(space.parameters)
    values: dict[Path, float] = {}
    for name, value in named.items():
        paths = paths_meant(name, known)
        if not paths and not isinstance(start, Model):
            raise ModelError(f"start has {name!r}, and the model does not. {choices(name, known)}")
        if value is not None:
            values |= {path: finite(f"The start of {name_of(path)}", value) for path in paths}
    if space.pinned and values.get(space.pinned, 0) > 0:
        ratio = space.units.variance / values[space.pinned]
        for path in values:
            if space.parameters[path].kind.unit is Unit.VARIANCE:
                values[path] *= ratio
    return values
