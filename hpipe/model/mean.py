"""The mean: its regressors, and their coefficients by generalised least squares."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.errors import NumericalError


@dataclass(frozen=True)
class Design:
    """mean = offset + regressors · β, with regressors centred and scaled to keep β well posed.

    Each variable has its own offset and its own copy of the regressors. Each instrument but the
    first adds an indicator, whose coefficient is its bias.
    """

    intercept: bool
    linear: bool
    #: One for each variable.
    offsets: Floats
    #: What is subtracted from, and then divides, each coordinate (if linear), covariate and wave.
    centres: Floats
    spreads: Floats
    #: The periods of the waves, and the embedded coordinate that they run along.
    cycles: tuple[float, ...] = ()
    time: int = 0
    #: What multiplies each variable's regressors.
    scales: tuple[float, ...] = (1.0,)
    biases: int = 0

    @property
    def offset(self) -> float:
        """That of a single variable."""
        return float(self.offsets.item())

    def offsets_of(self, groups: Ints) -> Floats:
        """Return the offset of rows in these groups, as a column."""
        return self.offsets[groups * (len(self.offsets) > 1), None]

    @property
    def needs_points(self) -> bool:
        return self.linear or bool(self.cycles)

    @property
    def _each(self) -> int:
        return self.intercept + len(self.centres)

    @property
    def width(self) -> int:
        return self._each * len(self.scales) + self.biases

    @property
    def sizes(self) -> Floats:
        """The rough size of each regressor."""
        return np.append(np.repeat(self.scales, self._each), np.ones(self.biases))

    def regressors(self, points: Floats, covariates: Floats, groups: Ints | int = 0) -> Floats:
        """Return the regressors (n, width) at these embedded points, for rows in these groups."""
        table = np.ones((len(points), self._each))
        if len(self.centres):
            raw = np.hstack([points, covariates]) if self.linear else covariates
            raw = np.hstack([raw, self.waves(points)]) if self.cycles else raw
            table[:, self.intercept :] = (raw - self.centres) / self.spreads
        column = np.broadcast_to(groups, len(points))[:, None]
        if self.biases:
            return np.hstack([table, column == 1 + np.arange(self.biases)])
        if len(self.scales) == 1:
            return table
        return np.hstack([table * (column == v) * scale for v, scale in enumerate(self.scales)])

    def waves(self, points: Floats) -> Floats:
        """Return the cosine and the sine of each cycle, whose phase is zero at time zero."""
        phases = 2 * np.pi * (points[:, self.time, None] % self.cycles) / self.cycles
        waves = np.stack([np.cos(phases), np.sin(phases)], axis=2)
        return waves.reshape(len(points), 2 * len(self.cycles))

    @property
    def wave_names(self) -> list[str]:
        return [f"{wave} {period:.10g}" for period in self.cycles for wave in ("cos", "sin")]

    def with_cycles(self, cycles: tuple[float, ...], time: int) -> Design:
        centres = np.append(self.centres, np.zeros(2 * len(cycles)))
        spreads = np.append(self.spreads, np.ones(2 * len(cycles)))
        return dataclasses.replace(self, centres=centres, spreads=spreads, cycles=cycles, time=time)

    @property
    def to_raw(self) -> Floats:
        """The matrix that turns β into coefficients of the raw coordinates and covariates."""
        each = np.diag(np.concatenate([np.ones(int(self.intercept)), 1 / self.spreads]))
        if self.intercept:
            each[0, 1:] = -self.centres / self.spreads
        matrix, end = np.eye(self.width), self.width - self.biases
        matrix[:end, :end] = np.kron(np.diag(self.scales), each)
        return matrix

    def raw(self, coefficients: Floats) -> Floats:
        """Return the raw coefficients, offsets included, for β along the last axis."""
        values: Floats = coefficients @ self.to_raw.T
        if self.intercept:
            values[..., self._each * np.arange(len(self.offsets))] += self.offsets
        return values


def design_of(
    mean: float | str, levels: Floats, box: Floats, centres: Floats, spreads: Floats
) -> Design:
    """`levels` are near the variables' means. `centres` and `spreads` are the covariates'."""
    if not isinstance(mean, str):
        sizes = np.hypot(centres, spreads)
        return Design(
            False, False, np.full(len(levels), mean), 0 * centres, np.where(sizes > 0, sizes, 1.0)
        )
    if mean == "linear":
        centres = np.concatenate([box.mean(axis=0), centres])
        spreads = np.concatenate([(box[1] - box[0]) / 2, spreads])
    varies = spreads > 1e-13 * np.abs(centres)
    spreads = np.where(varies, spreads, np.maximum(np.abs(centres), 1.0))
    return Design(True, mean == "linear", levels, centres, spreads)


@dataclass(frozen=True)
class Sums:
    """Sums over observations and replicates, for regressors X and values y less the offset."""

    count: float
    logdet: float
    #: yᵀK⁻¹y, XᵀK⁻¹y, XᵀK⁻¹X, and the plain XᵀX that shows which regressors are aliased.
    square: float
    cross: Floats
    information: Floats
    plain: Floats
    #: What the log-likelihood has beyond that of a Gaussian, such as a transform's Jacobian.
    beyond: float = 0.0

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __mul__(self, weight: float) -> Sums:
        return Sums(*(weight * a for a in vars(self).values()))


@dataclass(frozen=True)
class Solution:
    """The mean at its GLS value."""

    count: float
    logdet: float
    #: The residuals' quadratic form.
    square: float
    coefficients: Floats
    #: F with F Fᵀ the coefficients' covariance. It has a column per regressor that is not aliased.
    factor: Floats
    #: log det XᵀK⁻¹X, for the raw regressors.
    log_information: float
    beyond: float = 0.0

    def freedom(self, reml: bool) -> float:
        return self.count - reml * int(self.factor.shape[1])

    def loglik(self, reml: bool = False, scale: float = 1.0) -> float:
        """Return the log-likelihood, or its restricted form, if K were multiplied by `scale`."""
        constant = self.freedom(reml) * math.log(2 * math.pi * scale)
        deviance = constant + self.logdet + reml * self.log_information + self.square / scale
        return self.beyond - deviance / 2


def independent_directions(plain: Floats) -> Floats:
    """Return an orthonormal basis of the coefficients that the sites can tell apart."""
    values, vectors = np.linalg.eigh(plain)
    return np.asarray(vectors[:, values > 1e-13 * values.max(initial=0.0)])


def solve(sums: Sums, design: Design) -> Solution:
    """Estimate the coefficients. Those of aliased regressors get the solution of least norm."""
    basis = independent_directions(sums.plain)
    numbers = [sums.logdet, sums.square, *sums.cross, *sums.information.ravel()]
    if not np.isfinite(numbers).all():
        raise NumericalError(
            "The likelihood overflows: the model's variance is far from the scale of the values. "
            "Check both, and look for a missing-value code among the values."
        )
    values, vectors = np.linalg.eigh(basis.T @ sums.information @ basis)
    if (values <= 0).any():
        raise NumericalError(
            "The mean cannot be estimated: its regressors are nearly aliased, or the range is far "
            'beyond the sites\' extent. Drop a covariate, use mean="constant", or shorten the '
            "range."
        )
    factor = basis @ vectors / np.sqrt(values)
    white = factor.T @ sums.cross
    log_information = float(np.log(values).sum() - 2 * np.log(np.diag(design.to_raw)).sum())
    square = max(sums.square - float(white @ white), 0.0)
    estimate = (factor @ white, factor, log_information)
    return Solution(sums.count, sums.logdet, square, *estimate, sums.beyond)
