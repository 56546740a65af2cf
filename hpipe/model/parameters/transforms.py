"""Coordinates in which a search may go anywhere, and still meet only valid values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpipe.arrays import Floats


@dataclass(frozen=True)
class Transform:
    """A map between the entries of one field, in their unit, and as many coordinates."""

    #: Whether the entries constrain each other, so that all are given or all are free.
    joint: ClassVar[bool] = False

    def point_of(self, values: Floats) -> Floats:
        raise NotImplementedError

    def values_at(self, point: Floats) -> Floats:
        raise NotImplementedError

    def jacobian(self, point: Floats) -> Floats:
        """Return the derivative of each value (a row) in each coordinate (a column)."""
        raise NotImplementedError

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return a box of coordinates whose values lie between these."""
        return self.point_of(low), self.point_of(high)


class Linear(Transform):
    """For numbers of either sign."""

    def point_of(self, values: Floats) -> Floats:
        return values

    def values_at(self, point: Floats) -> Floats:
        return point

    def jacobian(self, point: Floats) -> Floats:
        return np.eye(len(point))


class Logarithmic(Transform):
    """For positive numbers."""

    def point_of(self, values: Floats) -> Floats:
        return np.log(values)

    def values_at(self, point: Floats) -> Floats:
        return np.exp(point)

    def jacobian(self, point: Floats) -> Floats:
        return np.diag(np.exp(point))


class PartialCorrelations(Transform):
    """For a correlation matrix R = L Lᵀ, given as the entries below its diagonal, row by row.

    Each row of L has length one, and Lᵢⱼ is tanh(zᵢⱼ) times the length that the entries before
    it leave. So R is positive definite at every z.
    """

    joint = True
    #: A partial correlation stays within tanh of this, which is 0.9993.
    _REACH = 4.0

    def point_of(self, values: Floats) -> Floats:
        below = _lower_triangle(values) * (1 - 1e-12)  # a given matrix may be singular
        root = np.linalg.cholesky(below + below.T + np.eye(len(below)))
        left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        entries = np.tril_indices(len(root), -1)
        return np.arctanh(root[entries] / left[entries])

    def values_at(self, point: Floats) -> Floats:
        root, _ = _root_at(point)
        return np.asarray((root @ root.T)[np.tril_indices(len(root), -1)])

    def jacobian(self, point: Floats) -> Floats:
        root, left = _root_at(point)
        entries = np.tril_indices(len(root), -1)
        columns = []
        for i, j, z in zip(*entries, point, strict=True):
            change = np.zeros_like(root)
            change[i, j] = left[i, j] / math.cosh(z) ** 2
            change[i, j + 1 :] = -math.tanh(z) * root[i, j + 1 :]
            columns.append((change @ root.T + root @ change.T)[entries])
        return np.column_stack(columns)

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        return np.full(len(low), -self._REACH), np.full(len(high), self._REACH)


LINEAR = Linear()
LOGARITHMIC = Logarithmic()
PARTIAL_CORRELATIONS = PartialCorrelations()


def _lower_triangle(entries: Floats) -> Floats:
    size = math.isqrt(2 * len(entries)) + 1
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size, -1)] = entries
    return matrix


def _root_at(point: Floats) -> tuple[Floats, Floats]:
    """Return L, and the length that is left of its row before each entry."""
    z = _lower_triangle(point)
    left = np.cosh(z) / np.cumprod(np.cosh(z), axis=1)
    return (np.tanh(z) + np.eye(len(z))) * left, left
