"""Where a field is rougher than a model says: a smooth s(x) with z ~ N(0, c exp s(x))."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hpipe.arrays import Floats
from hpipe.inference.fitting.fields.residuals import Residuals

#: The prior sd of every coefficient. How smooth s is depends on the levels that it may use.
_SD = 0.7
_MOST_STEPS, _TOLERANCE = 200, 1e-6
#: This share of their mean is added to the squares. Where a field is all but flat, or rounded to a
#: constant, its errors at the shortest lag would promise too much of the longer ones.
_FLOOR = 0.003
#: Effective parameters are counted by random draws, of about so many numbers in all.
_DRAWS = 2000


@dataclass(frozen=True)
class Roughness:
    coefficients: Floats
    #: The effective number of parameters in them.
    effective: float
    #: The variance of z² / (c exp s), over that for normal errors, and at least 1.
    dispersion: float


def roughness_of(residuals: Residuals, finest: int) -> Roughness:
    """Return the posterior mode, on the levels from this one up."""
    from scipy.optimize import minimize

    cells = residuals.cells
    basis, counts, n = cells.basis, cells.counts, cells.counts.sum()
    squares = residuals.squares + _FLOOR * (counts @ residuals.squares / n or 1.0)
    # The unknowns are in units of their own standard errors.
    sizes = (cells.level >= finest) / np.sqrt(cells.diagonal / 2 + _SD**-2)

    def factors(coefficients: Floats) -> Floats:
        """Return 1 / (c exp s) at the cells, with the best c."""
        change = -basis.times(coefficients)
        found = np.exp(np.maximum(change - change.max(), -300))
        return np.asarray(found * n / (counts @ (squares * found)))

    def loss(unknowns: Floats) -> tuple[float, Floats]:
        coefficients = cells.centred(sizes * unknowns)
        found = factors(coefficients)
        by_cell = counts * (1 - squares * found)
        gradient = basis.transposed_times(by_cell) + 2 * coefficients / _SD**2
        value = n + coefficients @ coefficients / _SD**2 - counts @ np.log(found)
        return float(value / 2), sizes * cells.centred(gradient) / 2

    options = {"maxiter": _MOST_STEPS, "ftol": _TOLERANCE}
    top = minimize(loss, np.zeros(len(sizes)), jac=True, method="L-BFGS-B", options=options)
    coefficients = cells.centred(sizes * top.x)
    fourth = counts @ (residuals.fourths * factors(coefficients) ** 2) / n
    return Roughness(coefficients, _effective(residuals, sizes), max(float(fourth - 1) / 2, 1.0))


def _effective(residuals: Residuals, sizes: Floats) -> float:
    """Return the trace of (F + I/τ²)⁻¹ F, from draws whose covariance is F."""
    cells, random = residuals.cells, np.random.default_rng(0)
    basis, weights = cells.basis, cells.counts / 2

    def times(unknowns: Floats) -> Floats:
        table = sizes * unknowns
        pushed = basis.transposed_times(weights * basis.times(table))
        return np.asarray(sizes * (pushed + table / _SD**2))

    matrix, shares = LinearOperator((len(sizes), len(sizes)), times, dtype=float), []
    for _ in range(min(1 + _DRAWS // len(sizes), 8)):
        signs = random.choice([-1.0, 1.0], len(weights))
        draw = sizes * basis.transposed_times(np.sqrt(weights) * signs)
        shares.append(draw @ cg(matrix, draw, rtol=0.03, maxiter=50)[0])
    return float(np.mean(shares))
