"""A bounded trust-region quasi-Newton search, for few parameters and costly evaluations.

SciPy's bounded methods cannot start from a known curvature, which is what makes a fit take a
handful of passes, and they stop on gradient norms where a likelihood has a natural measure:
the gain that is still to be had.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Flags, Floats


@dataclass(frozen=True)
class Trial:
    """A function's value and gradient at a point, and whatever else came with them."""

    point: Floats
    value: float
    gradient: Floats
    extra: Any = None


#: Returns None where the function cannot be evaluated.
Function = Callable[[Floats], Trial | None]
Bounds = tuple[Floats, Floats]

#: Curvature below this is raised to it: flat directions are then limited by the trust region.
_FLAT = 1e-2


def positive(curvature: Floats) -> Floats:
    """Return the nearest matrix that a search can use."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray(vectors * np.maximum(np.abs(values), _FLAT) @ vectors.T)


def unblocked(at: Trial, bounds: Bounds) -> Flags:
    """Return which coordinates are not pressed against a bound."""
    low, high = at.point <= bounds[0] + 1e-9, at.point >= bounds[1] - 1e-9
    return np.asarray(~(low & (at.gradient <= 0) | high & (at.gradient >= 0)))


def gain_left(at: Trial, curvature: Floats, bounds: Bounds) -> float:
    """Return what the quadratic model says is still to be gained."""
    step = _step(at, curvature, bounds, 10.0)
    return float(at.gradient @ step - step @ curvature @ step / 2)


def _step(at: Trial, curvature: Floats, bounds: Bounds, radius: float) -> Floats:
    """Maximise the quadratic model inside the bounds and a box of this radius."""
    from scipy.optimize import lsq_linear

    if not len(at.point):
        return at.point
    root = np.linalg.cholesky(curvature).T
    low, high = np.maximum(bounds[0] - at.point, -radius), np.minimum(bounds[1] - at.point, radius)
    target = np.linalg.solve(root.T, at.gradient)
    return np.asarray(lsq_linear(root, target, (low, high), method="bvls").x)


def climb(
    function: Function, best: Trial, curvature: Floats, bounds: Bounds, tolerance: float, most: int
) -> tuple[Trial, Floats]:
    """Climb until less than `tolerance` is left to gain, or for `most` evaluations.

    `curvature` approximates minus the Hessian. Returns the best trial and its BFGS update.
    """
    radius = 1.0
    for _ in range(most):
        if gain_left(best, curvature, bounds) < tolerance or radius < 1e-6:
            break
        step = _step(best, curvature, bounds, radius)
        length, expected = np.abs(step).max(), best.gradient @ step - step @ curvature @ step / 2
        trial = function(np.clip(best.point + step, *bounds))
        if trial is None:
            radius = length / 4
            continue
        gained = trial.value - best.value
        # A step far into a worse region says little of the curvature here.
        if gained > -10 * expected or length < 0.2:
            curvature = _updated(curvature, step, best.gradient - trial.gradient)
        if gained < 0.1 * expected:
            radius = length / (4 if gained < -10 * expected else 2)
        elif gained > 0.6 * expected:
            radius = min(max(radius, 2 * length), 3.0)
        if gained > 0:
            best = trial
    return best, curvature


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    pushed = curvature @ step
    modelled, measured = step @ pushed, step @ change
    if measured < 0.02 * modelled:
        share = 0.98 * modelled / (modelled - measured)
        change = share * change + (1 - share) * pushed
    return positive(
        curvature - np.outer(pushed, pushed) / modelled + np.outer(change, change) / (step @ change)
    )


def measure(
    function: Function, at: Trial, guess: Floats, bounds: Bounds, free: Flags
) -> tuple[Floats, list[Trial]] | None:
    """Return minus the Hessian in the free coordinates, from one more gradient for each.

    The steps follow the principal axes of `guess`, so that a long ridge and its steep sides
    are measured to the same relative accuracy. Returns None if an evaluation fails.
    """
    values, vectors = np.linalg.eigh(guess[np.ix_(free, free)])
    lengths = np.clip(0.02 / np.sqrt(values), 1e-6, 5e-3)
    trials = []
    for direction in (vectors * lengths).T:
        step = np.zeros(len(free))
        step[free] = direction
        ways = [np.clip(at.point + sign * step, *bounds) for sign in (1, -1)]
        trial = function(
            max(ways, key=lambda way: round(float(np.linalg.norm(way - at.point)), 12))
        )
        if trial is None:
            return None
        trials.append(trial)
    steps = np.array([(trial.point - at.point)[free] for trial in trials]).reshape(vectors.shape)
    changes = np.array([(at.gradient - trial.gradient)[free] for trial in trials]).reshape(
        vectors.shape
    )
    found = np.linalg.lstsq(steps, changes)[0] if free.any() else steps
    return (found + found.T) / 2, trials


def curvature_at(function: Function, at: Trial, guess: Floats, bounds: Bounds) -> Floats:
    """Return the measured curvature in a form that a search can use, or failing that the guess."""
    measured = measure(function, at, guess, bounds, np.ones(len(guess), dtype=bool))
    return positive(measured[0]) if measured else guess
