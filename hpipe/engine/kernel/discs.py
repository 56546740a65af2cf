"""A tabulated function of distance, averaged over a disc about each of its two points.

With the two radii adding up to 1, the average at the distance d is ∫ ρ(t) q(t | d) dt, where q is
the density of the distance between a random point of each disc. The rule for that depends on the
radii's ratio alone, so it is made once. It is applied at a few hundred distances, and interpolated.
The result is good to about 1e-7 of what the function falls across a disc.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.primitives.lookup import Places, sample_distances, tabulate

_DEGREE, _NODES = 9, 16
#: Nearer than the first the average is constant, and beyond the second it is the function itself.
_NEAREST, _FARTHEST = 2.0**-14, 2.0**20
_PLACES = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))


class _Rule(NamedTuple):
    #: The ends of the pieces of d, and the distances in each at which the average is taken.
    ends: Floats
    distances: Floats
    #: The values of t, and their weights: (pieces, distances, nodes).
    nodes: Floats
    weights: Floats


def averaged(tables: Floats, first: float, second: float) -> Floats:
    """Return tables (count, pieces, 8) averaged over discs of these radii. One may be 0."""
    reach = first + second
    rule = _rule(round(abs(first - second) / reach, 12))
    inner, centres = Places((reach * rule.nodes) ** 2), Places((reach * rule.distances) ** 2)
    relative = sample_distances() / reach
    low, high = np.searchsorted(relative[:, 0], [_NEAREST, _FARTHEST / 1.1])
    own, relative = Places(sample_distances()[low:high] ** 2), relative[low:high]
    pieces = np.searchsorted(rule.ends, relative) - 1
    within = 2 * (relative - rule.ends[pieces]) / np.diff(rule.ends)[pieces] - 1
    powers, apart = np.polynomial.chebyshev.chebvander(within, _DEGREE), rule.ends[:-1] >= 1

    found = tables.copy()
    for table, result in zip(tables, found, strict=True):
        # Once the discs are apart, only the small difference from the function is interpolated.
        values = (inner.look_up(table) * rule.weights).sum(axis=2)
        values -= centres.look_up(table) * apart[:, None]
        series = np.polynomial.chebyshev.chebfit(_PLACES, values.T, _DEGREE).T
        samples = (powers * series[pieces]).sum(axis=2) + own.look_up(table) * apart[pieces]
        if high > low:
            result[low:high] = tabulate(samples, 0.0 + samples[0, 0])
            result[:low] = result[low]
    return found


def _graded(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return Gauss's rule on each span, crowded at the ends, where the integrands have roots."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    angles, half = np.pi * nodes / 2, (high - low)[..., None] / 2
    return low[..., None] + half * (1 + np.sin(angles)), half * weights * np.cos(angles) * np.pi / 2


@functools.lru_cache(maxsize=64)
def _rule(inner: float) -> _Rule:
    """`inner` is the difference of the radii. Up to it, the smaller disc lies in the larger."""
    near = [*np.linspace(0, inner, 4), *np.linspace(inner, 1, 6), 1.1, 1.25, 1.5]
    ends = np.unique(np.round([*near, *2.0 ** np.arange(1, math.log2(_FARTHEST) + 1)], 12))
    d = ends[:-1, None] + np.diff(ends)[:, None] * (1 + _PLACES) / 2
    turns = [np.maximum(-1, -d), *(np.where(d < h, h - 2 * d, -h) for h in (inner, 1.0))]
    offsets = np.sort(np.stack([*turns, 0 * d + inner, 0 * d + 1], axis=-1))
    offsets, weights = (
        one.reshape(*d.shape, -1) for one in _graded(offsets[..., :-1], offsets[..., 1:])
    )
    t = np.maximum(d[..., None] + offsets, 1e-100)
    product = 4 * t * d[..., None]

    def angle_at(h: float) -> Floats:
        return np.asarray(2 * np.arcsin(np.sqrt(np.clip((h * h - offsets**2) / product, 0, 1))))

    density = angle_at(inner)
    if inner < 1:
        angles, widths = _graded(density, angle_at(1.0))
        h = np.sqrt(offsets[..., None] ** 2 + product[..., None] * np.sin(angles / 2) ** 2)
        density = density + (widths * _overlap(h, inner)).sum(axis=-1)
    weights = weights * t * density
    return _Rule(ends, d, t, weights / weights.sum(axis=-1, keepdims=True))


def _overlap(h: Floats, inner: float) -> Floats:
    """Return the share of the smaller disc that lies in the larger, with their centres h apart."""
    large, small, h = (1 + inner) / 2, (1 - inner) / 2, np.maximum(h, 1e-100)
    area = 0 * h
    for radius, other in ((large, small), (small, large)):
        angle = np.arccos(np.clip((h * h + radius**2 - other**2) / (2 * h * radius), -1, 1))
        area += radius**2 * (angle - np.sin(2 * angle) / 2)
    return np.asarray(area / (np.pi * small**2))
