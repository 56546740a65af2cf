"""Expectations under normal laws, one law for each row."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats

#: The ends of panels: in sds about the mean, and in widths about a place where the integrand turns.
_ABOUT_MEAN = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
_ABOUT_TURN = np.array([-20, -9, -4, -1.5, 0, 1.5, 4, 9, 20])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def panels(
    mean: Floats, sd: Floats, turn: Floats | float, width: Floats | float
) -> tuple[Floats, Floats]:
    """Return nodes and weights (rows, nodes), for a function that turns within `width` of `turn`.

    They are good to about 1e-7, however narrow the turn is beside the sd.
    """
    unit = np.maximum(sd, 1e-12 * np.abs(mean) + 1e-150)[:, None]
    near = ((turn - mean)[:, None] + np.reshape(width, (-1, 1)) * _ABOUT_TURN) / unit
    ends = np.sort(np.hstack([np.clip(near, -8, 8), np.tile(_ABOUT_MEAN, (len(mean), 1))]))
    halves = np.diff(ends)[..., None] / 2
    z = ends[:, :-1, None] + halves * (1 + _NODES)
    weights = (halves * _WEIGHTS * np.exp(-z * z / 2)).reshape(len(mean), -1)
    nodes = mean[:, None] + sd[:, None] * z.reshape(weights.shape)
    return nodes, weights / weights.sum(axis=1, keepdims=True)


def moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean and variance."""
    mean = (weights * values).sum(axis=1)
    return mean, (weights * (values - mean[:, None]) ** 2).sum(axis=1)
