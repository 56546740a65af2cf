"""From the top of the likelihood to estimates, standard errors and warnings."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.inference.fitting.search import Surface, Top
from hpipe.inference.fitting.space import VARIANCES
from hpipe.inference.fitting.summary import Fit, correlations, doubts, mean_estimates
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, with_parameters
from hpipe.pipeline.solvers.objective import Objective


def conclude(original: Model, surface: Surface, pinned: str | None, top: Top) -> Fit:
    """Return the fit of the original model. `pinned` is the variance that was profiled out."""
    header, objective, solution = surface.space.header, surface.objective, top.best.extra
    found, covariance = _estimates(original, surface, pinned, top)
    names, rank = list(found), solution.factor.shape[1]
    if names and solution.count < rank + len(names):
        raise DataError(
            f"{solution.count:.0f} observations are too few to estimate this model. Give it more "
            f"of its parameters."
        )
    order = _tidy_angles(found)
    model = with_parameters(original, header.geometry, found)
    coefficients, of_mean = mean_estimates(model, header, solution)
    found |= coefficients
    joint = np.zeros((len(found), len(found)))
    joint[: len(names), : len(names)] = covariance[np.ix_(order, order)]
    joint[len(names) :, len(names) :] = objective.scale(solution) * of_mean
    stderr = dict(zip(found, np.sqrt(np.diag(joint)).tolist(), strict=True))
    correlation = correlations(list(found), joint)

    notes = (
        []
        if top.converged
        else ["The fit did not converge. Try other start values, or a simpler model."]
    )
    for j in np.flatnonzero(~top.free):
        name = names[order.index(names.index(surface.space.names[j]))]
        stderr[name] = math.nan
        notes.append(
            f"{name} ended on its {'upper' if top.best.gradient[j] > 0 else 'lower'} bound, at "
            f"{found[name]:.4g}, and has no standard error. Consider fixing it, or another kernel."
        )
    if top.information is None:
        stderr |= dict.fromkeys(names, math.nan)
        notes.append(
            f"There are no standard errors, as the likelihood fails beside this point. "
            f"{surface.failure}"
        )
    if rank < len(coefficients):
        stderr |= dict.fromkeys(coefficients, math.inf)
        notes.append(
            "The mean's regressors are aliased, so its coefficients are not identified. Drop one."
        )
    notes += doubts(found, stderr, correlation)

    k, n = len(names) + rank * (not objective.reml), max(solution.freedom(objective.reml), 1)
    return Fit(
        model=model,
        loglik=top.best.value,
        estimates=found,
        stderr=stderr,
        correlation=correlation,
        converged=top.converged,
        n_evaluations=surface.count,
        reml=objective.reml,
        aic=2 * k - 2 * top.best.value,
        bic=math.log(n) * k - 2 * top.best.value,
        warnings=tuple(notes),
    )


def _estimates(
    original: Model, surface: Surface, pinned: str | None, top: Top
) -> tuple[dict[str, float], Floats]:
    """Return the free parameters in their own units, and their covariance by the delta method."""
    space, point, geometry = surface.space, top.best.point, surface.space.header.geometry
    names = [name for name, value in parameters(original, geometry).items() if value is None]
    values = parameters(space.model_at(point), geometry)
    scaled = np.array([bool(pinned) and kind_of(name) in VARIANCES for name in names], dtype=bool)
    factors = np.where(scaled, surface.objective.scale(top.best.extra), 1.0)
    estimates = factors * np.array([values[name] for name in names], dtype=float)

    # Each estimate's derivatives in the coordinates, and last in the profiled log scale.
    jacobian = np.zeros((len(names), len(point) + 1))
    rows = [names.index(name) for name in space.names]
    jacobian[rows, range(len(point))] = factors[rows] * space.slopes_at(point)
    jacobian[:, -1] = estimates * scaled
    jacobian = jacobian[:, np.append(top.free, True)]
    covariance = jacobian @ _covariance(top, surface.objective) @ jacobian.T
    return dict(zip(names, estimates.tolist(), strict=True)), covariance


def _covariance(top: Top, objective: Objective) -> Floats:
    """Return the covariance of the free coordinates and, last, of the profiled log scale.

    Given the coordinates, the log scale has variance 2/n about its best value there.
    """
    count, best = int(top.free.sum()), top.best
    inner, drift = np.zeros((count, count)), np.zeros(count)
    if top.information is not None and count:
        values, vectors = np.linalg.eigh(top.information)
        inner = vectors / np.maximum(values, 1e-6) @ vectors.T
        steps = np.array([(trial.point - best.point)[top.free] for trial in top.trials])
        scales = [
            objective.scale(trial.extra) / objective.scale(best.extra) for trial in top.trials
        ]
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
