"""What a Separators method's width and cap mean to the planner.

The constants minimise the time for a given Kullback-Leibler divergence from the exact law, on
rough, smooth and noisy Matérn fields.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.tree.methods import FirstSeparators, Separators


class Rule(NamedTuple):
    """A Separators method, for compiled code."""

    width: float
    cap: int
    #: The sphere's radius, or 0 on the plane.
    radius: float
    #: The width falls as this power of a node's sites.
    taper: float
    #: The share of a site's score that is its distance from the cut. The rest is its rank.
    blend: float
    #: A site is given to cells within about so many of its spacings.
    overhang: float
    #: A node has at most about so many landmarks for each root of its sites.
    landmarks: float
    #: A node with no more sites is a leaf, and a leaf is given at most so many.
    leaf_sites: int
    leaf_given: int
    #: An inner node does without a given point that is so many times nearer to one that it
    #: uses than to its own points.
    ratio: float
    #: The sites beyond a leaf's front that its targets are conditioned on.
    halo: int


def is_solid(box: Floats, n_sites: int, radius: float) -> bool:
    """Return whether so many sites, spread over the box, are three layers deep in three axes."""
    sides = box[1] - box[0]
    if radius:
        sides = np.delete(sides, np.argmin(sides[:3]))
    sides = np.sort(sides)[::-1]
    return len(sides) > 2 and bool(n_sites * sides[2] ** 2 > 8 * sides[0] * sides[1])


def rule_for(method: Separators, radius: float, solid: bool) -> Rule:
    """In a `solid` a separator is a sheet, which costs far more than a line and screens better."""
    width, cap = method.width, method.cap
    flat = Rule(
        width=width,
        cap=cap,
        radius=radius,
        taper=0.08,
        blend=0.5,
        overhang=0.06 * width**2,
        landmarks=math.inf,
        leaf_sites=100,
        leaf_given=round(64 * width),
        ratio=3 * width**2,
        halo=round(40 * width),
    )
    if isinstance(method, FirstSeparators):
        return flat._replace(
            taper=0.12, blend=0.0, overhang=width / 2, leaf_sites=64, ratio=math.inf, halo=0
        )
    if solid:
        return flat._replace(
            width=0.7 * width, cap=(3 * cap + 3) // 4, landmarks=1.0, ratio=1 + 0.45 * width**2
        )
    return flat
