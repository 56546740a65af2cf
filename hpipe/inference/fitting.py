"""`fit`: maximum likelihood and REML, with standard errors."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hpipe.arrays import Flags, Floats
from hpipe.errors import DataError, HpipeWarning, ModelError, NumericalError, choices
from hpipe.inference import optimise
from hpipe.inference.optimise import Trial
from hpipe.inference.pilot import Pilot
from hpipe.inference.space import VARIANCES, Space, space_of, units_of
from hpipe.inference.summary import Fit, correlations, doubts, mean_estimates
from hpipe.model.checks import finite
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, prefixes, with_parameters
from hpipe.pipeline import progress
from hpipe.pipeline.likelihood import evaluate
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.slopes import Objective
from hpipe.store.store import Store

__all__ = ["Fit", "fit"]

#: The search stops with less than the first to gain, and is called converged below the second.
_TOLERANCE, _CONVERGED = 2e-3, 0.05
_MOST_PASSES = 120

Evaluator = Callable[[Model, Objective, bool], tuple[Solution, dict[str, float]]]


@dataclass
class _Surface:
    """The objective as a function on a space. A point where it cannot be had gives None."""

    evaluator: Evaluator
    space: Space
    objective: Objective
    count: int = 0
    failure: NumericalError | None = None

    def __call__(self, point: Floats, gradient: bool = True) -> Trial | None:
        self.count += 1
        try:
            solution, slopes = self.evaluator(self.space.model_at(point), self.objective, gradient)
        except NumericalError as error:
            self.failure = error
            return None
        by_point = self.space.slopes_at(point) * [
            slopes.get(name, 0.0) for name in self.space.names
        ]
        return (
            Trial(point, self.objective.value(solution), by_point, solution)
            if np.isfinite(by_point).all()
            else None
        )


def fit(
    model: Model,
    obs: Observations,
    *,
    start: Model | Mapping[str, float] | None = None,
    reml: bool = False,
) -> Fit:
    """Estimate the parameters that the model leaves out.

    start: values to begin from, as a model or by name. The others come from the data.
    reml: whether to maximise the restricted likelihood, which allows for the estimated mean.
    """
    return fit_store(model, store_of(obs), start, bool(reml), None)


def fit_store(
    model: Model,
    store: Store,
    start: Model | Mapping[str, float] | None,
    reml: bool,
    evaluator: Evaluator | None,
) -> Fit:
    """`fit`, whose full passes may go through another evaluator."""
    space, pinned = _space(model, store)
    objective = Objective(reml, profiled=pinned is not None)
    space, points, curvature = _pilot(store, space, objective, _start_values(start, space, pinned))
    with progress.bar("fit", unit="pass") as counter:

        def one_pass(
            trial: Model, objective: Objective, gradient: bool
        ) -> tuple[Solution, dict[str, float]]:
            counter.update()
            if evaluator:
                return evaluator(trial, objective, gradient)
            return evaluate(trial, store, objective, gradient)

        surface = _Surface(one_pass, space, objective)
        best = next(filter(None, map(surface, points)), None)
        if best is None:
            raise NumericalError(
                f"The likelihood cannot be evaluated at any start value. {surface.failure}"
            )
        result = _result(model, surface, pinned, *_maximise(surface, best, curvature))
    for text in result.warnings:
        warnings.warn(text, HpipeWarning, stacklevel=3)
    return result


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
    surface = _Surface(Pilot(store).evaluate, space, objective)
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
    tolerance = max(_TOLERANCE, 1e-7 * store.manifest.n_sites)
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


def _maximise(
    surface: _Surface, best: Trial, curvature: Floats
) -> tuple[Trial, Flags, Floats | None, list[Trial], bool]:
    """Climb, and go on until the measured curvature agrees that the top is reached.

    Returns the top, its coordinates that are off the bounds, minus the Hessian in those, the
    trials that measured it, and whether the search converged.
    """
    bounds = surface.space.bounds()
    for _ in range(4):
        most = max(_MOST_PASSES - surface.count, 0)
        best, curvature = optimise.climb(surface, best, curvature, bounds, _TOLERANCE, most)
        free = optimise.unblocked(best, bounds)
        measured = optimise.measure(surface, best, curvature, bounds, free)
        if measured is None:
            return best, free, None, [], False
        curvature[free], curvature[:, free] = 0.0, 0.0
        curvature[np.ix_(free, free)] = measured[0]
        curvature = optimise.positive(curvature)
        if (left := optimise.gain_left(best, curvature, bounds)) < _CONVERGED / 2 or not most:
            break
    saddle = np.linalg.eigvalsh(measured[0]).min(initial=0.0) < -0.5
    return best, free, *measured, bool(left < _CONVERGED and not saddle)


def _result(
    original: Model,
    surface: _Surface,
    pinned: str | None,
    best: Trial,
    free: Flags,
    information: Floats | None,
    trials: list[Trial],
    converged: bool,
) -> Fit:
    space, objective, solution, geometry = (
        surface.space,
        surface.objective,
        best.extra,
        surface.space.header.geometry,
    )
    if solution.count <= solution.factor.shape[1] + len(space.names) + bool(pinned) - 1 and (
        space.names or pinned
    ):
        raise DataError(
            f"{solution.count:.0f} observations are too few to estimate this model. Give it more "
            f"of its parameters."
        )
    scale, names = (
        objective.scale(solution),
        [name for name, v in parameters(original, geometry).items() if v is None],
    )
    values = parameters(space.model_at(best.point), geometry)
    scaled = np.array([bool(pinned) and kind_of(name) in VARIANCES for name in names], dtype=bool)
    estimates = np.array([values[name] for name in names], dtype=float) * np.where(
        scaled, scale, 1.0
    )

    # Each estimate's derivatives in the free coordinates, and last in the profiled log scale.
    jacobian = np.zeros((len(names), len(free) + 1))
    for j, (name, slope) in enumerate(zip(space.names, space.slopes_at(best.point), strict=True)):
        jacobian[names.index(name), j] = slope * (scale if scaled[names.index(name)] else 1.0)
    jacobian[:, -1] = estimates * scaled
    jacobian = jacobian[:, np.append(free, True)]
    covariance = jacobian @ _covariance(best, free, information, trials, objective) @ jacobian.T

    found = dict(zip(names, estimates.tolist(), strict=True))
    order = _tidy_angles(found)
    model = with_parameters(original, geometry, found)
    coefficients, of_mean = mean_estimates(model, space.header, solution)
    found |= coefficients
    covariance = scipy.linalg.block_diag(covariance[np.ix_(order, order)], scale * of_mean)[
        : len(found), : len(found)
    ]
    stderr = dict(zip(found, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    correlation = correlations(list(found), covariance)

    notes = (
        []
        if converged
        else ["The fit did not converge. Try other start values, or a simpler model."]
    )
    for name, gradient in zip(
        np.array(space.names)[~free].tolist(), best.gradient[~free], strict=True
    ):
        name = names[order.index(names.index(name))]
        stderr[name] = math.nan
        notes.append(
            f"{name} ended on its {'upper' if gradient > 0 else 'lower'} bound, at "
            f"{found[name]:.4g}, "
            "and has no standard error. Consider fixing it, or another kernel."
        )
    if information is None:
        stderr |= dict.fromkeys(names, math.nan)
        notes.append(
            f"There are no standard errors, as the likelihood fails beside this point. "
            f"{surface.failure}"
        )
    if solution.factor.shape[1] < len(coefficients):
        stderr |= dict.fromkeys(coefficients, math.inf)
        notes.append(
            "The mean's regressors are aliased, so its coefficients are not identified. Drop one."
        )
    k = len(names) + solution.factor.shape[1] * (not objective.reml)
    aic, bic = (
        penalty * k - 2 * best.value
        for penalty in (2, math.log(max(solution.freedom(objective.reml), 1)))
    )
    notes += doubts(found, stderr, correlation)
    return Fit(
        model,
        best.value,
        found,
        stderr,
        correlation,
        converged,
        surface.count,
        objective.reml,
        aic,
        bic,
        tuple(notes),
    )


def _covariance(
    best: Trial, free: Flags, information: Floats | None, trials: list[Trial], objective: Objective
) -> Floats:
    """Return the covariance of the free coordinates and, last, of the profiled log scale.

    Given the coordinates, the log scale has variance 2/n about its best value there.
    """
    count = int(free.sum())
    inner, drift = np.zeros((count, count)), np.zeros(count)
    if information is not None and count:
        values, vectors = np.linalg.eigh(information)
        inner = vectors / np.maximum(values, 1e-6) @ vectors.T
        steps = np.array([(trial.point - best.point)[free] for trial in trials])
        scales = [objective.scale(trial.extra) / objective.scale(best.extra) for trial in trials]
        drift = np.linalg.lstsq(steps, np.log(scales))[0]
    carry = np.vstack([np.eye(count), drift])
    covariance: Floats = carry @ inner @ carry.T
    covariance[-1, -1] += 2 / max(best.extra.freedom(objective.reml), 1)
    return covariance


def _tidy_angles(found: dict[str, float]) -> list[int]:
    """Point each estimated angle, in [-90, 90), along the longer range. Returns the reordering."""
    names, order = list(found), list(range(len(found)))
    for name in (name for name in names if kind_of(name) == "angle"):
        first, second = (name.removesuffix("angle") + f"range[{i}]" for i in (0, 1))
        if found.get(first, math.inf) < found.get(second, 0.0):
            found[first], found[second], found[name] = found[second], found[first], found[name] + 90
            i, j = names.index(first), names.index(second)
            order[i], order[j] = j, i
        found[name] = (found[name] + 90) % 180 - 90
    return order
