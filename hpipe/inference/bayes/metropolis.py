"""Metropolis proposals for a few parameters, tuned during warm-up and fixed after it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from hpipe.arrays import Flags, Floats

_FREEDOM, _WIDER = 5, 1.15


class Proposals:
    """Half are random steps. Half are fresh draws from a Student's t around the posterior.

    `root` times its transpose is a guess of the posterior's covariance.
    """

    def __init__(self, centre: Floats, root: Floats) -> None:
        self.centre, self.root, self.scale = centre, root, 2.4 / math.sqrt(len(centre) or 1)
        #: Steps so far, and over the current window the count and the first two moments.
        self._steps, self._moments = 0, np.zeros((len(centre) + 1, len(centre) + 1))
        self._walked: Any = None

    def starts(self, chains: int, random: np.random.Generator) -> Floats:
        """Return points that are more spread than the posterior, as R-hat needs."""
        return self.centre + 1.5 * random.standard_normal((chains, len(self.centre))) @ self.root.T

    def propose(self, points: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a trial for each chain, and log q(point | trial) - log q(trial | point)."""
        steps = random.standard_normal(points.shape) @ self.root.T
        fresh = self.centre + steps * _WIDER * np.sqrt(
            _FREEDOM / random.chisquare(_FREEDOM, (len(points), 1))
        )
        self._walked = random.random(len(points)) < 0.5
        trials = np.where(self._walked[:, None], points + self.scale * steps, fresh)
        return trials, np.where(
            self._walked, 0.0, self._log_density(points) - self._log_density(trials)
        )

    def _log_density(self, points: Floats) -> Floats:
        squares = (np.linalg.solve(_WIDER * self.root, (points - self.centre).T) ** 2).sum(axis=0)
        return np.asarray(-(_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM))

    def learn(self, points: Floats, moves: Flags) -> None:
        """Steer towards an acceptance of 0.3, and take the chains' shape in doubling windows."""
        self._steps += 1
        self.scale *= math.exp(
            ((moves - 0.3) * self._walked).mean() / math.sqrt(1 + self._steps % 25)
        )
        table = np.column_stack([np.ones(len(points)), points - self.centre])
        self._moments += table.T @ table
        if self._steps % 25 == 0 and (self._steps // 25).bit_count() == 1 and self._steps > 25:
            count, shift = self._moments[0, 0], self._moments[0, 1:] / self._moments[0, 0]
            trust = count / (count + 20 * len(shift))
            spread = self._moments[1:, 1:] / count - np.outer(shift, shift)
            root = np.linalg.cholesky(trust * spread + (1 - trust) * self.root @ self.root.T)
            self.restart(self.centre + shift, root.astype(float))

    def restart(self, centre: Floats, root: Floats) -> None:
        self.centre, self.root, self.scale = centre, root, 2.4 / math.sqrt(len(centre))
        self._moments[:] = 0.0

    def state(self) -> list[Any]:
        return [self.centre, self.root, self._moments, self.scale, self._steps]

    def restore(self, state: list[Any]) -> None:
        self.centre, self.root, self._moments = state[:3]
        self.scale, self._steps = float(state[3]), int(state[4])


def peak_of(density: Callable[[Floats], float], start: Floats) -> tuple[Floats, Floats]:
    """Return about the mode of a log density, and a root of the covariance about it.

    The coordinates are standard normal under the prior, so no variance is above one.
    """
    p = len(start)
    options = {
        "maxfev": 25 * p,
        "xatol": 0.01,
        "fatol": 0.3,
        "initial_simplex": start + 0.5 * np.eye(p + 1, p, -1),
    }
    top = minimize(lambda z: min(-density(z), 1e300), start, method="Nelder-Mead", options=options)
    steps, curvature = 0.05 * np.eye(p), np.zeros((p, p))

    def along(step: Floats) -> float:
        return float(-2 * top.fun - density(top.x + step) - density(top.x - step)) / 0.05**2

    diagonal = [along(step) for step in steps]
    for i, j in itertools.combinations(range(p), 2):
        curvature[i, j] = (along(steps[i] + steps[j]) - diagonal[i] - diagonal[j]) / 2
    curvature += curvature.T + np.diag(diagonal)
    values, vectors = np.linalg.eigh(curvature if np.isfinite(curvature).all() else 25 * np.eye(p))
    return top.x, vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
