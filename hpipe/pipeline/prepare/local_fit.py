"""A rough covariance, fitted to neighbourhoods for the sake of its metric.

It is e⁻ʰ(1 + h) + rough·e⁻ʰ + noise·[h = 0], where h is the distance under the metric. Each
neighbourhood has a linear trend and a variance of its own, so that neither a drift nor a few wild
places can steer the fit. The likelihoods are restricted ones, and are added up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.pipeline.prepare.neighbourhoods import Neighbourhoods

_MOST_STEPS, _LONGEST_STEP = 12, 1.5
#: A search ends when a step would gain less than this.
_SETTLED = 1.0
#: The limits of the logarithms of `rough` and `noise`.
_LEAST, _MOST = -16.0, 6.0


class Guess(NamedTuple):
    metric: Floats
    #: The logarithms of `rough` and `noise`.
    shares: Floats
    #: The log-likelihood, less that of white noise.
    gain: float = -np.inf


class LocalFit:
    """The neighbourhoods whose values vary, freed of trends, covariates and outliers."""

    def __init__(self, found: Neighbourhoods) -> None:
        trends = _trends(found.offsets)
        values = _clipped(found.values, np.median(found.values, axis=1, keepdims=True), 30)
        for _ in range(2):
            residuals = _residuals(values, found.covariates, trends)
            values = values - residuals + _clipped(residuals, 0.0, 3)
        residuals = _residuals(values, found.covariates, trends)
        sizes = np.linalg.norm(residuals, axis=1)
        varies = sizes > 1e-11 * np.linalg.norm(found.values, axis=1)
        self.offsets, self.trends = found.offsets[varies], trends[varies]
        self.residuals = (residuals[varies] / sizes[varies, None])[..., None]
        self.identity = np.eye(values.shape[1])
        self.contrasts = self.identity - self.trends
        self.freedom = np.trace(self.contrasts, axis1=1, axis2=2)

    def __len__(self) -> int:
        return len(self.offsets)

    def start(self, metric: Floats) -> Guess:
        """Return a guess of this shape, under which a neighbourhood is a few ranges across."""
        return Guess(metric * 3 / self._radius(metric), np.log([0.5, 0.1]))

    def rescaled(self, guess: Guess, metric: Floats) -> Guess:
        """Return the best guess that has the shape of this metric, starting from another."""
        start = Guess(metric * self._radius(guess.metric) / self._radius(metric), guess.shares)
        return self.climb(start, np.eye(len(metric))[None])

    def _radius(self, metric: Floats) -> float:
        return float(np.median(np.linalg.norm(self.offsets @ metric.T, axis=2).max(axis=1)))

    def climb(self, guess: Guess, moves: Floats) -> Guess:
        """Raise the likelihood by damped scoring. The metric A may become exp(Σ t·move)·A."""
        best, slopes, information = self._score(guess, moves)
        damping = 1.0
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(information + damping * np.eye(len(slopes)), slopes)
            if step @ slopes < 2 * _SETTLED:
                break
            step /= max(1.0, np.abs(step[:-2]).max() / _LONGEST_STEP)
            values, vectors = np.linalg.eigh(np.tensordot(step[:-2], moves, 1))
            metric = (vectors * np.exp(values)) @ vectors.T @ best.metric
            shares = np.clip(best.shares + np.clip(step[-2:], -3, 3), _LEAST, _MOST)
            trial = self._score(Guess(metric, shares), moves)
            if trial[0].gain > best.gain:
                (best, slopes, information), damping = trial, max(damping / 4, 1.0)
            else:
                damping *= 8
        return best

    def _score(self, guess: Guess, moves: Floats) -> tuple[Guess, Floats, Floats]:
        """Return the guess with its gain, the gradient, and the average information."""
        places, (rough, noise) = self.offsets @ guess.metric.T, np.exp(guess.shares)
        h = np.sqrt(np.maximum(_squares(places, np.eye(len(guess.metric))), 0.0))
        decay = np.exp(-np.minimum(h, 50.0))
        covariance = decay * (1 + rough + h) + noise * self.identity
        covariance = self.contrasts @ covariance @ self.contrasts + self.trends
        precision = np.linalg.inv(covariance) - self.trends
        weights = precision @ self.residuals
        square = (weights * self.residuals).sum(axis=(1, 2))
        gain = -(np.linalg.slogdet(covariance)[1] + self.freedom * np.log(square)).sum() / 2

        falling = -decay * (1 + rough / np.where(h > 0, h, np.inf))
        changes = [falling * _squares(places, move) for move in moves]
        changes += [rough * decay, np.broadcast_to(noise * self.identity, h.shape)]
        traces = np.array([np.einsum("bij,bij", precision, change) for change in changes])
        pulls = np.concatenate([change @ weights for change in changes], axis=2)
        rises, scale = (pulls * weights).sum(axis=1), self.freedom / square
        information = np.tensordot(scale, pulls.transpose(0, 2, 1) @ precision @ pulls, 1)
        information -= rises.T * (scale / square) @ rises
        return guess._replace(gain=gain), (scale @ rises - traces) / 2, information / 2


def _squares(places: Floats, form: Floats) -> Floats:
    """Return (a - b)ᵀ·form·(a - b) for each pair of places in each neighbourhood."""
    products = places @ form @ places.transpose(0, 2, 1)
    own = np.diagonal(products, axis1=1, axis2=2)
    return np.asarray(own[:, :, None] + own[:, None, :] - 2 * products)


def _trends(offsets: Floats) -> Floats:
    """Return each neighbourhood's projection on the linear functions."""
    sizes = np.abs(offsets).max(axis=1, keepdims=True)
    table = np.insert(offsets / np.where(sizes > 0, sizes, 1.0), 0, 1.0, axis=2)
    basis, strengths, _ = np.linalg.svd(table, full_matrices=False)
    basis = basis * (strengths > 1e-7)[:, None, :]
    return np.asarray(basis @ basis.transpose(0, 2, 1))


def _residuals(values: Floats, covariates: Floats, trends: Floats) -> Floats:
    """Take out each neighbourhood's own trend, and one regression on the covariates for all."""
    table = np.dstack([values, covariates])
    sizes = np.abs(covariates).max(axis=(0, 1))
    flat = (table - trends @ table).reshape(values.size, -1)
    regressors = flat[:, 1:] / np.where(sizes > 0, sizes, 1.0)
    basis, strengths, _ = np.linalg.svd(regressors, full_matrices=False)
    basis = basis[:, strengths > 1e-9]
    return np.asarray(flat[:, 0] - basis @ (basis.T @ flat[:, 0])).reshape(values.shape)


def _clipped(values: Floats, middle: Floats | float, times: float) -> Floats:
    """Pull in values that are so many times farther out than most. Rare events stay."""
    usual = np.quantile(np.abs(values - middle), 0.8, axis=1, keepdims=True)
    limit = np.where(usual > 0, times * usual, np.inf)
    return np.clip(values, middle - limit, middle + limit)
