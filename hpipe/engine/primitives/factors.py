"""The forms in which a square factor is applied, and the factor of a low-rank update."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import svd

from hpipe.arrays import Floats
from hpipe.errors import NumericalError

#: The last two add up to the inverse of the transpose.
PLAIN, INVERSE, TRANSPOSED = 0, 1, 2


class Stretch(NamedTuple):
    """The symmetric matrix that multiplies some orthonormal directions, and leaves the rest."""

    directions: Floats
    factors: Floats

    def apply(self, x: Floats, form: int) -> Floats:
        change = (1 / self.factors if form & INVERSE else self.factors) - 1
        return np.asarray(x + self.directions @ (change[:, None] * (self.directions.T @ x)))

    @property
    def logdet(self) -> float:
        return float(np.log(self.factors).sum())


def root_of_update(u: Floats, k: Floats | None = None) -> Stretch:
    """Return the square root of I + U K Uᵀ. U may have any rank, and K defaults to I."""
    directions, values, turn = svd(u, full_matrices=False, check_finite=False)
    if k is None:
        return Stretch(directions, np.hypot(1.0, values))
    squares, vectors = np.linalg.eigh(values[:, None] * (turn @ k @ turn.T) * values)
    if squares.min(initial=0.0) <= -1 + 1e-15:
        raise NumericalError(
            "The updated matrix is not positive definite, so it has no such factor. Check the "
            "signs in K."
        )
    return Stretch(directions @ vectors, np.sqrt(1 + squares))
