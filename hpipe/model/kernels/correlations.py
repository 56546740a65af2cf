"""Correlation functions of the scaled distance d. Each returns ρ(d) and d·ρ′(d)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from hpipe.arrays import Floats

Curve = tuple[Floats, Floats]


class Lookup(NamedTuple):
    """One function of one distance. A kernel is its variance times some of these."""

    #: It takes d, and the shapes by name. A kernel that Python evaluates has none.
    curve: Callable[..., Curve] | None
    #: Up to two of the kernel's parameters, with their values.
    shapes: tuple[tuple[str, float], ...]
    #: The rows of the kernel's metric that give the distance.
    rows: range
    #: The parameter that divides the distance, unless the metric has done so.
    length: str | None = None
    #: Whether the function has the period 1.
    wraps: bool = False
    #: Whether its value is not a factor, but multiplies the next one's squared distance.
    stretches: bool = False

    def scale(self, term: object) -> float:
        return 1.0 if self.length is None else 1 / float(getattr(term, self.length) or math.nan)


def _bessel_form(x: Floats, nu: float, order: float) -> Floats:
    """Return 2^(1-ν)/Γ(ν) · x^ν · K_order(x)."""
    from scipy.special import kv

    if nu == order == 0.5:
        return np.exp(-x)
    if nu == order == 1.5:
        return (1 + x) * np.exp(-x)
    return np.asarray(2 ** (1 - nu) / math.gamma(nu) * x**nu * kv(order, x))


def _matern_of(x: Floats, nu: float) -> Floats:
    """Return the Matérn correlation at x = √(2ν)·d.

    K_ν overflows for large ν, so climb from low orders by a recurrence of positive terms:
    ρ[ν+1] = ρ[ν] + x²/(4ν(ν-1)) · ρ[ν-1].
    """
    if nu <= 2:
        return _bessel_form(x, nu, nu)
    steps = math.ceil(nu) - 2
    order = nu - steps
    below, current = _bessel_form(x, order - 1, order - 1), _bessel_form(x, order, order)
    for _ in range(steps):
        below, current = current, current + x * x / (4 * order * (order - 1)) * below
        order += 1
    return current


def matern(d: Floats, nu: float) -> Curve:
    x = math.sqrt(2 * nu) * d
    flat = x ** (2 * min(nu, 1.0)) < 1e-19
    value, slope = flat.astype(float), np.zeros_like(d)
    varies = ~flat & (x < 700)
    x = x[varies]
    value[varies] = _matern_of(x, nu)
    if nu == 0.5:
        slope[varies] = -x * value[varies]
    elif nu > 1:
        slope[varies] = -x * x / (2 * (nu - 1)) * _matern_of(x, nu - 1)
    else:
        slope[varies] = -x * _bessel_form(x, nu, 1 - nu)
    return value, slope


def powered_exponential(d: Floats, power: float) -> Curve:
    exponent = d**power
    value = np.exp(-exponent)
    return value, -power * exponent * value


def squared_exponential(d: Floats) -> Curve:
    value = np.exp(-d * d / 2)
    return value, -d * d * value


def rational_quadratic(d: Floats, alpha: float) -> Curve:
    ratio = d * d / (2 * alpha)
    value = np.exp(-alpha * np.log1p(ratio))
    return value, -d * d * value / (1 + ratio)


def cauchy(d: Floats, time_power: float, interaction: float = 1.0) -> Curve:
    """Return ψ^(-interaction), for Gneiting's ψ = 1 + d^time_power."""
    growth = d**time_power
    value = (1 + growth) ** -interaction
    return value, -interaction * time_power * value * growth / (1 + growth)


def wave(d: Floats, gamma: float) -> Curve:
    phase = np.pi * (d % 1)
    value = np.exp(-gamma * np.sin(phase) ** 2)
    return value, -gamma * np.pi * d * np.sin(2 * phase) * value


def _truncated(d: Floats, power: int, coefficients: list[float]) -> Curve:
    """Return (1 - d)₊^power · p(d) / p(0), for a polynomial p."""
    p = Polynomial(coefficients) / coefficients[0]
    inside = d < 1
    d = np.minimum(d, 1.0)
    derivative = (1 - d) ** (power - 1) * ((1 - d) * p.deriv()(d) - power * p(d))
    return (1 - d) ** power * p(d), d * derivative * inside


def spherical(d: Floats) -> Curve:
    return _truncated(d, 2, [2, 1])


def wendland(d: Floats, q: int, dimensions: int) -> Curve:
    """Equation 4.21 of Rasmussen and Williams."""
    j = dimensions // 2 + q + 1
    polynomials: list[list[float]] = [
        [1],
        [1, j + 1],
        [3, 3 * j + 6, j**2 + 4 * j + 3],
        [15, 15 * j + 45, 6 * j**2 + 36 * j + 45, j**3 + 9 * j**2 + 23 * j + 15],
    ]
    return _truncated(d, j + q, polynomials[q])
