"""Which likelihood is meant: plain or restricted, with or without its scale profiled out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.mean import Solution


@dataclass(frozen=True)
class Objective:
    reml: bool = False
    #: Whether the whole covariance is multiplied by the factor that maximises the likelihood.
    profiled: bool = False
    #: Whether the gradient also has, for each smooth field, an array over its coefficients.
    fields: bool = False

    def scale(self, solution: Solution) -> float:
        return max(solution.square / solution.freedom(self.reml), 1e-300) if self.profiled else 1.0

    def value(self, solution: Solution) -> float:
        return solution.loglik(self.reml, self.scale(solution))

    def mixing(self, solution: Solution, replicates: int) -> Floats:
        """Return the columns whose quadratic forms have the objective's gradient.

        REML's -½ log det XᵀK⁻¹X varies as the forms of X F do, where F Fᵀ is its inverse.
        """
        means = np.outer(solution.coefficients, np.ones(replicates))
        mixing = np.vstack([-means, np.eye(replicates)]) / math.sqrt(self.scale(solution))
        if not self.reml:
            return mixing
        factor = math.sqrt(replicates) * solution.factor
        return np.hstack([mixing, np.vstack([factor, np.zeros((replicates, factor.shape[1]))])])
