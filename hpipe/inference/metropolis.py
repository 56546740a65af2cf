"""Metropolis proposals for a few parameters, tuned during warm-up and fixed after it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpipe.arrays import Flags, Floats

_FREEDOM, _WIDER = 5, 1.15


class Proposals:
    """Half are random steps. Half are fresh draws from a Student's t around the posterior.

    `root` times its transpose is a guess of the posterior's covariance.
    """

    def __init__(self, centre: Floats, root: Floats) -> None:
        self.centre, self.root, self.scale = centre, root, 2.4 / math.sqrt(len(centre))
        self._seen: list[Floats] = []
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
        """Steer the steps to an acceptance of 0.3, and now and then take the chains' own shape."""
        self._seen.append(points)
        count, p = len(self._seen), len(self.centre)
        self.scale *= math.exp(((moves - 0.3) * self._walked).mean() / math.sqrt(1 + count % 50))
        if count % 50 == 0:
            later = np.vstack(self._seen[count // 3 :])
            trust = len(later) / (len(later) + 20 * p)
            spread = trust * np.cov(later.T).reshape(p, p) + (1 - trust) * self.root @ self.root.T
            self.centre, self.root = later.mean(axis=0), np.linalg.cholesky(spread).astype(float)
