"""Planning coordinates: a linear map under which the field is about the same in every direction.

Separators screen only if "near" means near in the field's own metric. A *metric* here is a
matrix A, with ‖A(x - x′)‖ the distance between two embedded points.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.tree.cuts import box_of


@dataclass(frozen=True)
class Shape:
    """Embedded coordinates are divided by `lengths`, of which the first is 1, and then sheared."""

    lengths: tuple[float, ...]
    #: A matrix by rows, or nothing if the field's own axes are the coordinates'.
    shear: tuple[tuple[float, ...], ...] = ()
    #: Where it came from, in words for the user.
    basis: str = ""

    @property
    def shearing(self) -> Floats:
        """The shear as a matrix, which is the identity if there is none."""
        return np.array(self.shear) if self.shear else np.eye(len(self.lengths))

    @property
    def metric(self) -> Floats:
        return self.shearing / self.lengths

    def planned(self, points: Floats) -> Floats:
        """Return embedded points in planning coordinates.

        The sums avoid BLAS, whose rounding of a row may depend on the rows around it.
        """
        scaled = points / self.lengths
        if not self.shear:
            return scaled
        places = np.zeros(scaled.shape)
        for i, j in np.argwhere(self.shearing):
            places[:, i] += self.shear[i][j] * scaled[:, j]
        return places

    def embedded(self, places: Floats) -> Floats:
        """Undo `planned`, up to rounding."""
        if self.shear:
            places = places @ np.linalg.inv(self.shearing).T
        return places * self.lengths

    def box_around(self, box: Floats) -> Floats:
        """Return the least box in planning coordinates that holds an embedded one."""
        return box_of(self.planned(np.array(list(itertools.product(*box.T)))))


def shape_of(metric: Floats, sides: Floats, basis: str) -> Shape:
    """Return the shape that measures as this metric does, up to a factor, for a box of these sides.

    The shear is a Cholesky factor, which a change of units leaves alone. It begins with the axis
    that is the most ranges long, so that the sheared box stays nearly a box.
    """
    order = np.argsort(-np.linalg.norm(metric, axis=0) * sides, kind="stable")
    factor = np.linalg.qr(metric[:, order], mode="r")
    back = np.argsort(order)
    factor = (factor * np.sign(np.diag(factor))[:, None])[np.ix_(back, back)]
    lengths = 1 / np.diag(factor)
    shear = np.round(factor * lengths, 9) + 0.0
    is_sheared = np.count_nonzero(shear) > len(shear)
    rows = tuple(map(tuple, shear.tolist())) if is_sheared else ()
    return Shape(tuple((lengths / lengths[0]).tolist()), rows, basis)


def upright(metric: Floats, slight: float) -> Floats:
    """Return the metric without its shear, if that distorts it by less than `slight`."""
    diagonal = np.diag(np.linalg.norm(metric, axis=0))
    return diagonal if distortion(diagonal, metric) < slight else metric


def distortion(one: Floats, other: Floats) -> float:
    """Return how many times longer than wide one metric's balls are in the other."""
    sizes = np.linalg.norm(other, axis=0)
    return float(np.linalg.cond((one / sizes) @ np.linalg.inv(other / sizes)))
