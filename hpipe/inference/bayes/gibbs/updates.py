"""One curve's turn in a sweep: its parameters, the mean's coefficients, and then its values.

Given everything else, row j says rⱼ = wⱼ·f(xⱼ) + Xⱼβ + noise, where wⱼ is the product of the
term's other curves. The rows at one input collapse to their weighted mean, whose precision is
the sum of wⱼ²/noiseⱼ. The scatter within them still informs β, and the noise.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hpipe.arrays import Floats
from hpipe.engine.primitives.factors import INVERSE
from hpipe.errors import NumericalError
from hpipe.hodlr.matrix import Factor
from hpipe.hodlr.posterior import UNSEEN, conditioned
from hpipe.inference.bayes.gibbs.curve import THE_RANGE, THE_VARIANCE, Curve, Shape, inverse_gamma
from hpipe.inference.bayes.metropolis import Proposals, peak_of
from hpipe.model.kernels.terms import Kernel
from hpipe.model.parameters.kinds import RANGE


class Evidence(NamedTuple):
    """By input: the noise's variance, and the means of [X, r]. Then the scatter about those."""

    noise: Floats
    means: Floats
    scatter: Floats


def collapse(curve: Curve, table: Floats, weights: Floats, precisions: Floats) -> Evidence:
    of_rows, count = curve.inputs.of_rows, len(curve.inputs.points)
    pooled = np.bincount(of_rows, weights**2 * precisions, count)
    sums = np.column_stack(
        [np.bincount(of_rows, weights * precisions * column, count) for column in table.T]
    )
    noise = 1 / np.where(pooled > 0, pooled, np.inf)
    means = sums * noise[:, None]
    within = table - weights[:, None] * means[of_rows]
    return Evidence(np.where(pooled > 0, noise, np.inf), means, (within.T * precisions) @ within)


class _Marginal(NamedTuple):
    """The log density of some parameters with f and β integrated out, and what it took."""

    value: float
    variance: float
    shape: Shape
    noise: Floats
    factor: Factor
    gram: Floats


class Walker:
    """A curve's state in one chain. `grid` holds the shapes that were made beforehand."""

    def __init__(
        self, curve: Curve, grid: dict[Kernel, Shape], random: np.random.Generator
    ) -> None:
        self.curve, self._grid, self._recent = curve, grid, dict[Kernel, Shape]()
        self.z = random.normal(
            [-0.5 * (one.kind == RANGE) for one in curve.priors.parameters.free], 0.25
        )
        self.f = 1 + 0.1 * random.standard_normal(len(curve.inputs.points))
        self.proposals = Proposals(self.z.copy(), 0.3 * np.eye(len(self.z)))
        self._current: tuple[bytes, float, Shape] | None = None

    def _shape_at(self, z: Floats) -> tuple[float, Shape]:
        if self._current and self._current[0] == z.tobytes():
            return self._current[1:]
        variance, kernel = self.curve.split(z)
        shape = self._grid.get(kernel) or self._recent.get(kernel) or self.curve.shape(kernel)
        self._recent = {kernel: shape} | dict(list(self._recent.items())[:1])
        return variance, shape

    def _marginal(self, z: Floats, evidence: Evidence) -> _Marginal:
        variance, shape = self._shape_at(z)
        noise = np.minimum(evidence.noise / variance, UNSEEN)
        white, logdet, factor = shape.matrix.factor(noise + shape.jitter, evidence.means)
        gram = evidence.scatter + white.T @ white / variance
        # An unobserved input's noise is held in units of the variance, so it adds no log variance.
        logdet += np.count_nonzero(noise < UNSEEN) * math.log(variance)
        information, cross = gram[:-1, :-1], gram[:-1, -1]
        square = gram[-1, -1] - cross @ np.linalg.solve(information, cross)
        value = -(logdet + np.linalg.slogdet(information)[1] + square + z @ z) / 2
        return _Marginal(float(value), variance, shape, noise, factor, gram)

    def _given_f(self, z: Floats) -> float:
        """The log density of the parameters given the curve's values."""
        variance, shape = self._shape_at(z)
        return _log_prior(self.f, variance, shape) - float(z @ z) / 2

    def _metropolis(
        self, value: float, at: Any, random: np.random.Generator, learning: bool
    ) -> Any:
        """Return what `at` gave for an accepted trial, or None."""
        (trial,), (correction,) = self.proposals.propose(self.z[None], random)
        found, chance = _unless_singular(at, trial), math.log(random.random())
        moves = found is not None and chance < getattr(found, "value", found) - value + correction
        self.z = trial if moves else self.z
        if learning:
            self.proposals.learn(self.z[None], np.array([moves]))
        return found if moves else None

    def _update_given_f(self, random: np.random.Generator, learning: bool) -> None:
        """The paper's updates: a conjugate variance, and the range from its whole grid."""
        curve, left = self.curve, set(self.curve.paths)
        if prior := inverse_gamma(curve.priors.laws.get(THE_VARIANCE)):
            factor, _ = self._shape_at(self.z)[1].prior()
            scale = prior[1] + _square(self.f, factor) / 2
            drawn = scale / random.gamma(prior[0] + len(self.f) / 2)
            k = curve.paths.index(THE_VARIANCE)
            self.z[k] = curve.point_of(k, drawn)
            left.remove(THE_VARIANCE)
        if self._grid:
            logs = [
                _log_prior(self.f, curve.split(self.z)[0], shape) for shape in self._grid.values()
            ]
            index = np.argmax(logs + random.gumbel(size=len(logs)))
            self.z[curve.paths.index(THE_RANGE)] = ndtri(
                (index + random.uniform(1e-9, 1 - 1e-9)) / len(logs)
            )
            left.remove(THE_RANGE)
        if left:
            self._metropolis(self._given_f(self.z), self._given_f, random, learning)

    def leap(self, evidence: Evidence) -> None:
        """During warm-up, go to the top of the marginal density and take its shape."""
        if len(self.z):
            self.z, root = peak_of(
                lambda z: getattr(
                    _unless_singular(self._marginal, z, evidence), "value", -math.inf
                ),
                self.z,
            )
            self.proposals.restart(self.z.copy(), root)

    def update(
        self, evidence: Evidence, marginal: bool, random: np.random.Generator, learning: bool
    ) -> Floats:
        """Draw the parameters, β and f in turn, and return β."""
        if len(self.z) and not marginal:
            self._update_given_f(random, learning)
        now = self._marginal(self.z, evidence)
        if len(self.z) and marginal:
            at = functools.partial(self._marginal, evidence=evidence)
            now = self._metropolis(now.value, at, random, learning) or now
        self._current = (self.z.tobytes(), now.variance, now.shape)

        root = np.linalg.cholesky(now.gram[:-1, :-1])
        beta = np.linalg.solve(
            root.T, np.linalg.solve(root, now.gram[:-1, -1]) + random.standard_normal(len(root))
        )
        sd, normals = math.sqrt(now.variance), random.standard_normal((2, len(self.f), 1))
        y = evidence.means @ np.append(-beta, 1.0)[:, None] / sd
        shape = now.shape
        prior = shape.prior()[0].apply(normals[0])
        drawn = conditioned(shape.matrix, shape.jitter, now.factor, now.noise, prior, y, normals[1])
        self.f = sd * drawn[:, 0]
        return np.asarray(beta)


def _square(f: Floats, factor: Factor) -> float:
    """Return fᵀ(W Wᵀ)⁻¹f."""
    return float((factor.apply(f[:, None], INVERSE) ** 2).sum())


def _log_prior(f: Floats, variance: float, shape: Shape) -> float:
    factor, logdet = shape.prior()
    return -(logdet + len(f) * math.log(variance) + _square(f, factor) / variance) / 2


def _unless_singular(function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except NumericalError:
        return None
