"""From the top of the likelihood to estimates, standard errors and warnings."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.inference.fitting.search import Surface, Top
from hpipe.inference.fitting.summary import Fit, correlations, mean_estimates
from hpipe.model.parameters.kinds import ANGLE, RANGE, VARIANCE, Unit
from hpipe.model.parameters.names import by_name, name_of
from hpipe.model.parameters.tree import Parameter, Path
from hpipe.pipeline.solvers.objective import Objective

NOT_CONVERGED = "The fit did not converge. Try other start values, or a simpler model."


def conclude(surface: Surface, top: Top) -> Fit:
    """Return the fit at the top of the surface."""
    space, objective, solution = surface.space, surface.objective, top.best.extra
    estimates, covariance = _estimates(surface, top)
    names, rank = list(by_name(estimates)), solution.factor.shape[1]
    if names and solution.count < rank + len(names):
        raise DataError(
            f"{solution.count:.0f} observations are too few to estimate this model. Give it more "
            f"of its parameters."
        )
    order = _tidy_angles(space.parameters.free, estimates)
    model = space.parameters.with_values(estimates)
    coefficients, of_mean = mean_estimates(model, space.units.header, solution)
    found = by_name(estimates) | coefficients
    joint = np.zeros((len(found), len(found)))
    joint[: len(names), : len(names)] = covariance[np.ix_(order, order)]
    joint[len(names) :, len(names) :] = objective.scale(solution) * of_mean
    stderr = dict(zip(found, np.sqrt(np.diag(joint)).tolist(), strict=True))
    correlation = correlations(list(found), joint)

    notes = []
    if not top.converged:
        notes.append(NOT_CONVERGED)
    for j in np.flatnonzero(~top.free):
        name = names[order.index(list(estimates).index(space.paths[j]))]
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
    notes += _doubts(space.parameters.free, found, stderr, correlation)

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


def _estimates(surface: Surface, top: Top) -> tuple[dict[Path, float], Floats]:
    """Return the free parameters in their own units, and their covariance by the delta method."""
    space, point = surface.space, top.best.point
    paths = [one.path for one in space.parameters.free]
    variances = np.array([one.kind.unit is Unit.VARIANCE for one in space.parameters.free], bool)
    scaled = variances & surface.objective.profiled
    factors = np.where(scaled, surface.objective.scale(top.best.extra), 1.0)
    values = space.free_at(point)
    estimates = factors * [values[path] for path in paths]

    # Each estimate's derivatives in the coordinates, and last in the profiled log scale.
    jacobian = np.zeros((len(paths), len(point) + 1))
    rows = [paths.index(path) for path in space.paths]
    jacobian[rows, :-1] = factors[rows, None] * space.jacobian(point)
    jacobian[:, -1] = estimates * scaled
    jacobian = jacobian[:, np.append(top.free, True)]
    covariance = jacobian @ _covariance(top, surface.objective) @ jacobian.T
    return dict(zip(paths, estimates.tolist(), strict=True)), covariance


def _covariance(top: Top, objective: Objective) -> Floats:
    """Return the covariance of the free coordinates and, last, of the profiled log scale.

    Given the coordinates, the log scale has variance 2/n about its best value there.
    """
    count, best = int(top.free.sum()), top.best
    inner, drift = np.zeros((count, count)), np.zeros(count)
    if top.information is not None and count:
        values, vectors = np.linalg.eigh(top.information)
        inner = vectors / np.maximum(values, 1e-6) @ vectors.T
        centre, *trials = top.trials
        steps = np.array([(trial.point - centre.point)[top.free] for trial in trials])
        scales = [objective.scale(trial.extra) / objective.scale(centre.extra) for trial in trials]
        drift = np.linalg.lstsq(steps, np.log(scales))[0]
    carry = np.vstack([np.eye(count), drift])
    covariance: Floats = carry @ inner @ carry.T
    covariance[-1, -1] += 2 / max(best.extra.freedom(objective.reml), 1)
    return covariance


def _tidy_angles(free: tuple[Parameter, ...], found: dict[Path, float]) -> list[int]:
    """Point each estimated angle, in [-90, 90), along the longer range. Returns the reordering.

    Three angles keep their ranges, and only lose whole turns; the last loses half turns too.
    """
    paths, order = list(found), list(range(len(found)))
    for angle in (one.path for one in free if one.kind == ANGLE):
        if angle.entry is not None:
            half = 90 if angle.entry == 2 else 180
            found[angle] = (found[angle] + half) % (2 * half) - half
            continue
        first, second = (Path(angle.owner, "range", i) for i in (0, 1))
        if found.get(first, math.inf) < found.get(second, 0.0):
            found[first], found[second] = found[second], found[first]
            found[angle] += 90
            i, j = paths.index(first), paths.index(second)
            order[i], order[j] = j, i
        found[angle] = (found[angle] + 90) % 180 - 90
    return order


def _doubts(
    free: tuple[Parameter, ...],
    estimates: dict[str, float],
    stderr: dict[str, float],
    correlation: pd.DataFrame,
) -> list[str]:
    """Return a sentence for each covariance parameter that the data hardly determine."""
    named = {name_of(one.path): one for one in free}
    spread = {
        name: stderr[name] / (one.kind.vague or abs(estimates[name]) or math.inf)
        for name, one in named.items()
    }
    found, told = [], set()
    for name, one in named.items():
        if not (one.kind == VARIANCE and spread[name] > 0.5):
            continue
        ranges = [
            other
            for other, its in named.items()
            if its.kind == RANGE and its.path.owner == one.path.owner
        ]
        if ridge := [other for other in ranges if correlation[name][other] > 0.9]:
            told |= {name, *ridge}
            found.append(
                f"{name} and {', '.join(ridge)} are not identified separately: they rise together "
                "along a ridge of the likelihood. Predictions are unaffected; fix one of them, or "
                "add a trend, before you interpret the other."
            )
    for name in spread:
        if name not in told and spread[name] > 1:
            found.append(f"{name} is not identified by these data. Fix it, or simplify the model.")
    return found
