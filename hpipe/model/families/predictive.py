"""The law of what is predicted at some sites, from the normal law of the latent field there."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from hpipe.arrays import Floats, Ints
from hpipe.model.families.law import Law
from hpipe.model.families.links import Link
from hpipe.model.families.quadrature import panels
from hpipe.model.model import Model


@dataclass(frozen=True)
class Predictive:
    """The latent value through a link or a transform: a probability, a rate, an amount."""

    link: Link
    mean: Floats
    sd: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance."""
        return self.link.moments(self.mean, self.sd)

    def quantile(self, probability: float) -> Floats:
        return self.link.inverse(self.mean + self.sd * ndtri(probability))

    def exceedance(self, threshold: Floats | float) -> Floats:
        """Return the probability of a value above the threshold."""
        above = self.mean - self.link.forward(np.asarray(threshold, dtype=float))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where(self.sd > 0, ndtr(above / self.sd), above > 0)

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        """Return (sites, count) values, from latent ones at even steps of probability."""
        return self.link.inverse(self._strata(count))

    def log_density(self, y: Floats) -> Floats:
        """At the least value, which may stand for many latent ones, it is a probability."""
        sd = np.maximum(self.sd, 1e-150)
        z = np.clip((self.link.forward(y) - self.mean) / sd, -1e150, 1e150)
        density = self.link.log_jacobian(y) - np.log(2 * np.pi * sd**2) / 2 - z * z / 2
        return np.where(y == self.link.inverse(np.array(-np.inf)), log_ndtr(z), density)

    def _strata(self, count: int) -> Floats:
        return self.mean[:, None] + self.sd[:, None] * ndtri((np.arange(count) + 0.5) / count)


@dataclass(frozen=True)
class Observation(Predictive):
    """A new observation from a family, with so many trials or so much exposure."""

    law: Law
    size: Floats

    def moments(self) -> tuple[Floats, Floats]:
        mean, variance = super().moments()
        nodes, weights = panels(self.mean, self.sd, 0.0, 1.0)
        more = np.where(weights > 0, self.law.variance(self.size[:, None], nodes), 0.0) * weights
        return self.size * mean, self.size**2 * variance + more.sum(axis=1)

    def exceedance(self, threshold: Floats | float) -> Floats:
        y = np.broadcast_to(np.asarray(threshold, dtype=float), self.mean.shape)
        least = self.link.inverse(np.array(-np.inf))
        valid = np.maximum(y, least)
        nodes, weights = self._panels_for(valid)
        below = (weights * self.law.cdf(valid[:, None], self.size[:, None], nodes)).sum(axis=1)
        return np.where(y < least, 1.0, np.clip(1 - below, 0.0, 1.0))

    def quantile(self, probability: float) -> Floats:
        """Return the least value that is not exceeded with this probability."""

        def short(y: Floats, rows: Ints) -> Floats:
            return 1 - probability - self._at(rows).exceedance(y)

        middle = self.law.mean(self.size, self.mean)
        step = np.sqrt(self.law.variance(self.size, self.mean).clip(max=1e300))
        if np.isfinite(least := self.link.inverse(np.array(-np.inf))):
            low = np.full(len(middle), float(least))
            step = np.ceil(middle + step) if self.law.counts else middle + step
        else:
            step = self.sd + self._width(middle)
            low = _beyond(lambda y, rows: -short(y, rows), middle, -step)
        return _root(short, low, _beyond(short, low, step), self.law.counts)

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        return self.law.draw(random, self.size[:, None], self._strata(count))

    def log_density(self, y: Floats) -> Floats:
        nodes, weights = self._panels_for(y)
        kernel = self.law.log_kernel(y[:, None], self.size[:, None], nodes)
        return np.asarray(
            logsumexp(kernel, axis=1, b=weights) + self.law.log_constant(y, self.size)
        )

    def _at(self, rows: Ints) -> Observation:
        return dataclasses.replace(
            self, mean=self.mean[rows], sd=self.sd[rows], size=self.size[rows]
        )

    def _turn(self, y: Floats) -> Floats:
        """Return about where the latent value makes y likely."""
        if self.law.counts:
            return self.law.start(
                np.minimum(y, self.law.mean(self.size, np.array(np.inf))), self.size, 0.0
            )
        return np.where(np.isfinite(turn := self.link.forward(y / self.size)), turn, self.mean)

    def _width(self, y: Floats) -> Floats:
        turn = self._turn(y)
        return 1 / np.sqrt(
            self.law.bounded(self.law.mean(self.size, turn), self.size, turn).curvature
        )

    def _panels_for(self, y: Floats) -> tuple[Floats, Floats]:
        width = np.minimum(self._width(y), 1.5 if self.law.concave else np.inf)
        return panels(self.mean, self.sd, self._turn(y), width)


def predictive_of(model: Model, mean: Floats, sd: Floats, size: Floats | None) -> Predictive:
    """Return the law of a new observation of this size, or for None that of its mean."""
    if model._law and size is not None:
        return Observation(model._link, mean, sd, model._law, size)
    return Predictive(model._link, mean, sd)


Rising = Callable[[Floats, Ints], Floats]


def _beyond(function: Rising, start: Floats, step: Floats) -> Floats:
    """Return places at which each row's function is not negative, by ever longer steps."""
    found, rows = start.copy(), np.arange(len(start))
    for doublings in range(200):
        if not len(rows := rows[function(found[rows], rows) < 0]):
            break
        found[rows] = start[rows] + step[rows] * 2.0**doublings
    return found


def _root(function: Rising, low: Floats, high: Floats, whole: bool) -> Floats:
    """Return the least place in each span at which the row's rising function is not negative."""
    if not whole:
        from scipy.optimize import elementwise

        rows = np.flatnonzero(high > low)
        find = functools.partial(elementwise.find_root, tolerances={"xrtol": 1e-7, "fatol": 1e-9})
        high[rows] = find(function, (low[rows], high[rows]), args=(rows,)).x if len(rows) else 0
        return high
    for _ in range(80):
        if not len(rows := np.flatnonzero(high > low + 1)):
            break
        middle = np.floor((low[rows] + high[rows]) / 2)
        enough = function(middle, rows) >= 0
        high[rows[enough]], low[rows[~enough]] = middle[enough], middle[~enough]
    return high
