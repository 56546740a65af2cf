"""What a Separators method's width and cap mean to the planner.

The constants minimise the time for a given Kullback-Leibler divergence from the exact law, on
rough, smooth and noisy Matérn fields.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    #: How many layers the sites are in.
    layers: int = 1


def deep_axes(box: Floats, n_sites: int, radius: float) -> int:
    """Return along how many axes so many sites, spread over the box, are over two layers deep."""
    sides = box[1] - box[0]
    if radius:
        sides = np.delete(sides, np.argmin(sides[:3]))
    sides, counts = np.sort(sides)[::-1], np.arange(1, len(sides) + 1)
    sides = sides / (sides[0] or 1.0)
    return int((n_sites * sides**counts > 2**counts * np.cumprod(sides)).sum())


def layered(rule: Rule, counts: Sequence[int]) -> Rule:
    """Return the rule for so many sites in each layer. Layers of like density share its cost."""
    crowd = max(sum(counts) / max(*counts, 1), 1.0)
    return rule._replace(
        width=rule.width * crowd**-0.2,
        cap=math.ceil(rule.cap * crowd**-0.6),
        halo=round(rule.halo * math.sqrt(crowd)),
        layers=len(counts),
    )


def rule_for(method: Separators, radius: float, deep: int) -> Rule:
    """Return the rule for sites that are deep along so many axes.

    With three or more a separator is a sheet, which costs far more than a line and screens better.
    A leaf then has many more neighbours, so its halo is larger.
    """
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
    if deep > 2:
        return flat._replace(
            width=0.64 * width,
            cap=math.ceil(cap * (0.625 if deep == 3 else 0.5)),
            blend=0.8,
            landmarks=1.0,
            leaf_sites=88,
            ratio=1 + 0.42 * width**2,
            halo=round(72 * width * (deep - 2)),
        )
    return flat
