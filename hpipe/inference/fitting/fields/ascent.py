"""The climb to the top of the penalised likelihood, while the penalty is being chosen.

It is a limited-memory BFGS that starts each step from the approximate information. Only the
likelihood's own changes are remembered, so that they stay true when the penalty moves.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from hpipe.arrays import Floats
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.fields.information import Information
from hpipe.inference.fitting.optimise import Bounds, Trial

#: The information is measured before the first step, and again after this many.
_REMEASURE = 5
#: The penalty is chosen from one step to another, and then held.
_OPENING, _ADAPTING = 2, 14
_MOST_STEPS, _MEMORY = 20, 8
#: The most that a step changes a parameter's logarithm. A few cells may go three times as far.
_RADIUS = 2.0
#: The climb ends with this much left to gain, for each effective parameter and in any case.
_EACH, _ANYWAY = 0.02, 0.2
#: If the steps run out first, it has converged if each of the last gained so little for each value.
_HARMLESS, _LAST = 0.01, 3
#: Beside detail, it also ends once the last steps gained this much for each of its parameters. The
#: detail's own noise costs a half for each.
_BESIDE_DETAIL = 0.25


class PenalisedAscent:
    """A point is the coordinates of the model's single parameters, and then the coefficients."""

    def __init__(
        self,
        function: optimise.Function,
        likeness: optimise.Function,
        start: Trial,
        curvature: Floats,
        bounds: Bounds,
        information: Information,
    ) -> None:
        """`likeness` is a cheap stand-in for the function, as to the single parameters."""
        self._likeness = likeness
        self._function, self.best, self._bounds = function, start, bounds
        self._information, self._count = information, len(bounds[0])
        #: Minus the Hessian in the single parameters.
        self.curvature = curvature
        self._memory: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self._gains: deque[float] = deque(maxlen=_LAST)

    def split(self, vector: Floats) -> tuple[Floats, Floats]:
        return vector[: self._count], vector[self._count :].reshape(self._information.shape)

    def climb(self, others: float) -> bool:
        """Return whether the top was reached. `others` counts the detail's parameters."""
        information, radius, settled = self._information, _RADIUS, False
        for number in range(_MOST_STEPS):
            if number in (0, _REMEASURE) and not self._measure():
                return False
            if _OPENING <= number < _ADAPTING and not settled:
                before = information.effective.sum()
                information.adapt(self.split(self.best.point)[1], self.split(self.best.gradient)[1])
                change = abs(information.effective.sum() - before)
                settled = number > _REMEASURE and change < 1 + 0.02 * before
            step, gain = self._step()
            enough = _ANYWAY + _EACH * (information.effective.sum() + others)
            if gain < enough and (settled or number >= (_OPENING if others else _ADAPTING)):
                return True
            if gain > enough / 10:
                radius = self._try(step, radius)
            if len(self._gains) == _LAST and sum(self._gains) < _BESIDE_DETAIL * others:
                return True
        return bool(max(self._gains, default=gain) < enough + _HARMLESS * self.best.extra.count)

    def _try(self, step: Floats, radius: float) -> float:
        """Take a step, cut to the radius, if it gains. Returns the next radius."""
        singles, coefficients = self.split(step)
        changes = np.abs(self._information.at_cells @ coefficients)
        length = float(max(*np.abs(singles), np.quantile(changes, 0.95), changes.max() / 3))
        point = self.best.point + step * min(radius / length, 1.0)
        point[: self._count] = np.clip(point[: self._count], *self._bounds)
        trial, length = self._function(point), min(length, radius)
        if trial is None:
            return length / 4
        self._memory.append((point - self.best.point, self.best.gradient - trial.gradient))
        if self._penalised(trial) <= self._penalised(self.best):
            return length / 2
        self._gains.append(self._penalised(trial) - self._penalised(self.best))
        self.best = trial
        return min(2 * radius, _RADIUS)

    @property
    def _precisions(self) -> Floats:
        return np.append(np.zeros(self._count), self._information.sds**-2)

    def _penalised(self, at: Trial) -> float:
        return float(at.value - self._precisions @ at.point**2 / 2)

    def _step(self) -> tuple[Floats, float]:
        """Return the step to the top of the quadratic model, and what it would gain."""
        precisions, moving = self._precisions, np.ones(len(self.best.point), dtype=bool)
        moving[: self._count] = free = optimise.unblocked(self._singles(self.best), self._bounds)
        gradient = moving * (self.best.gradient - precisions * self.best.point)
        pairs = [(moving * s, moving * (y + precisions * s)) for s, y in self._memory]
        pairs = [(s, y) for s, y in pairs if s @ y > 0]

        left, weights = gradient.copy(), []
        for s, y in reversed(pairs):
            weights.append(s @ left / (s @ y))
            left -= weights[-1] * y
        by_singles, by_coefficients = self.split(left)
        singles = np.zeros(self._count)
        singles[free] = np.linalg.solve(self.curvature[np.ix_(free, free)], by_singles[free])
        step = np.append(singles, self._information.solve(by_coefficients))
        for (s, y), weight in zip(pairs, reversed(weights), strict=True):
            step += (weight - y @ step / (s @ y)) * s
        return step, float(gradient @ step / 2)

    def _singles(self, at: Trial) -> Trial:
        return Trial(at.point[: self._count], at.value, at.gradient[: self._count])

    def _measure(self) -> bool:
        """Measure the information here, by one pass for each field."""
        best, failed = self.best, []
        singles, coefficients = self.split(best.point)

        def with_singles(point: Floats) -> Trial | None:
            trial = self._likeness(np.append(point, coefficients))
            return trial and self._singles(trial)

        def fall(change: Floats) -> Floats:
            trial = self._function(np.append(singles, coefficients + change))
            failed.append(trial is None)
            return self.split(best.gradient - (trial or best).gradient)[1]

        if here := with_singles(singles):
            self.curvature = optimise.curvature_at(with_singles, here, self.curvature, self._bounds)
        # A step in a flat direction would use up the radius, and so hold back all the others.
        self.curvature = self.curvature + np.eye(self._count)
        self._information.measure(fall)
        self._memory.clear()
        return not any(failed)
