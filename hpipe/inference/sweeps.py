"""Many likelihoods: `sweep` over models, and `LogLikelihood` for other people's algorithms."""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpipe import __version__, limits
from hpipe.errors import HpipeWarning, ModelError, NumericalError, choices
from hpipe.inference.fitting.fit import fit_store
from hpipe.inference.resuming import Recall
from hpipe.model.geometry import Geometry
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import by_name, paths_by_name
from hpipe.pipeline.likelihood import evaluate
from hpipe.pipeline.observations import Observations, check_plan, check_possible, store_of
from hpipe.pipeline.solvers.laplace.evaluation import Laplace
from hpipe.pipeline.solvers.objective import Objective
from hpipe.runtime import progress


def sweep(
    models: Model | Iterable[Model],
    obs: Observations,
    *,
    store: str | os.PathLike[str] | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    profile: bool = False,
    reml: bool = False,
) -> xr.Dataset:
    """Return a Dataset with `loglik`, one per model, in order, labelled by the parameters.

    store: a folder or URL that keeps each result as it arrives. A later sweep repeats none.
    over: values by parameter name. Then `models` is one model, and the result is on their grid.
    profile: whether to maximise over the parameters that a model leaves out. Their estimates
        are in the result too.
    A model whose covariance is singular gets NaN, with a warning.
    """
    source = store_of(obs)
    geometry = source.manifest.header.geometry
    listed, axes = _models(models, over, geometry)
    for model in [] if profile else listed:
        check_possible(model, source)
    recall = Recall(source, store)
    with progress.bar("sweep", unit="model", total=len(listed)) as counter:
        found = (_profile if profile else _logliks)(listed, recall, reml, counter)
    failures = [one for one in found if isinstance(one, NumericalError)]
    values = np.array([np.nan if isinstance(one, NumericalError) else one for one in found])
    if np.isfinite(values).any():
        check_plan(listed[int(np.nanargmax(values))], source)
    if failures:
        warnings.warn(
            f"The log-likelihood is NaN for {len(failures)} of the models. {failures[0]}",
            HpipeWarning,
            stacklevel=2,
        )

    dims, shape = tuple(axes), tuple(map(len, axes.values()))
    result = xr.Dataset(
        {"loglik": (dims, values.reshape(shape))}, axes, {"hpipe_version": __version__}
    )
    given = [by_name(parameters_of(model, geometry).values) for model in listed]
    for name in dict.fromkeys(name for one in given for name in one if name not in axes):
        column = np.array([one.get(name) for one in given], dtype=float).reshape(shape)
        result.coords[name] = (dims, column)
    return result


def _models(
    models: Any, over: Mapping[str, Any] | None, geometry: Geometry
) -> tuple[list[Model], dict[str, Any]]:
    if over is not None and not isinstance(over, Mapping):
        raise ModelError(f"over is {over!r}. Give values by name, as in {{'range': [1, 2, 4]}}.")
    if not over:
        several = isinstance(models, Iterable) and not isinstance(models, str)
        listed = limits.listed_models(models) if several else [models]
        return listed, {"model": np.arange(len(listed))}
    limits.check_sweep(over.values())
    parameters = parameters_of(models, geometry)
    known, axes = paths_by_name(parameters), {}
    for name, values in over.items():
        if name not in known:
            raise ModelError(
                f"The model has no parameter {name!r} to sweep. {choices(name, known)}"
            )
        try:
            axes[name] = np.array(values, dtype=float).reshape(len(values))
        except (TypeError, ValueError):
            raise ModelError(
                f"The values of {name} are {values!r}. Give a list of numbers."
            ) from None
    paths = [known[name] for name in axes]
    points = itertools.product(*axes.values())
    return [parameters.with_values(dict(zip(paths, point, strict=True))) for point in points], axes


def _logliks(
    models: list[Model], recall: Recall, reml: bool, counter: Any
) -> list[float | NumericalError]:
    found = recall.solutions(models, counter.update, reml=reml)
    return [one if isinstance(one, NumericalError) else one.loglik(reml) for one in found]


def _profile(
    models: list[Model], recall: Recall, reml: bool, counter: Any
) -> list[float | NumericalError]:
    """Replace each model by its fit, and return the maxima."""
    found: list[float | NumericalError] = []
    for index, model in enumerate(models):
        try:
            fit = fit_store(model, recall.store, None, reml, recall.evaluate)
            if not fit.converged:
                warnings.warn(f"The fit of {model} did not converge.", HpipeWarning, stacklevel=3)
            models[index] = fit.model
            found.append(fit.loglik)
        except NumericalError as error:
            found.append(error)
        counter.update()
    return found


class LogLikelihood:
    """The log-likelihood as a function of a vector, for SciPy and emcee. It can be pickled.

    The vector holds the parameters that the model leaves out, in the order of `.names`, or
    with `log=True` their logarithms. One outside its range, such as a negative variance, gives -∞.
    """

    def __init__(
        self, model: Model, obs: Observations, *, log: bool = False, reml: bool = False
    ) -> None:
        self._obs, self._log, self._reml = obs, log, reml
        self._parameters = parameters_of(model, store_of(obs).manifest.header.geometry)
        #: Whether the plan has suited every model so far. One warning is enough.
        self._suits = True
        self._laplace = Laplace()
        self.names = tuple(paths_by_name(self._parameters.free))

    def model(self, vector: Any) -> Model:
        """Return the complete model at this vector."""
        values = np.exp(vector) if self._log else np.asarray(vector, dtype=float)
        paths = [one.path for one in self._parameters.free]
        return self._parameters.with_values(dict(zip(paths, values.tolist(), strict=True)))

    def __call__(self, vector: Any) -> float:
        if np.shape(vector) != (len(self.names),) or np.isnan(vector).any():
            raise ModelError(
                f"The vector is {vector!r}. Give one number for each of {', '.join(self.names)}."
            )
        try:
            model = self.model(vector)
            parameters_of(model, self._parameters.geometry)  # some limits depend on the data
        except ModelError:
            return -math.inf
        store = store_of(self._obs)
        objective = Objective(self._reml)
        value = objective.value(
            evaluate(model, store, objective, False, "likelihood", self._laplace)[0]
        )
        self._suits = self._suits and check_plan(model, store)
        return value
