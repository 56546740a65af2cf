"""The planned tree: which sites and landmarks each level owns."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps

from hpipe.pipeline.observations import Observations, store_of
from hpipe.plots.figure import Figure, plain
from hpipe.store.store import SAMPLE
from hpipe.tree.tree import INNER

_LEVELS, _MOST_SITES = 7, 60_000


def tree(obs: Observations) -> Figure:
    """Plot the sites in grey, and in colour the points of the top levels' nodes.

    Dots are observed sites on a separator, and crosses are unobserved landmarks.
    """
    store = store_of(obs)
    manifest, geometry = store.manifest, store.manifest.header.geometry
    tables = [np.pad(store.part(SAMPLE).read().tree.points, [(0, 0), (0, 2)], constant_values=-1)]
    step = 1 + manifest.n_sites // _MOST_SITES
    for index in np.flatnonzero(manifest.outline.nodes["depth"] < _LEVELS):
        part = store.part(int(index)).read()
        nodes, own = part.tree.nodes, slice(part.tree.n_borrowed, None)
        depth = nodes["depth"] + manifest.outline.nodes["depth"][index]
        level = np.repeat(
            np.where((nodes["kind"] == INNER) & (depth < _LEVELS), depth, -1), nodes["n_own"]
        )
        table = np.column_stack([part.tree.points[own], level, part.counts[own]])
        tables += [table[level >= 0], table[(level < 0) & (part.counts[own] > 0)][::step]]
    *columns, level, count = np.vstack(tables).T
    if geometry.sphere:
        east = np.degrees(np.arctan2(columns[1], columns[0]))
        columns = [
            min(east, east % 360, key=np.ptp),
            np.degrees(np.arctan2(columns[2], np.hypot(*columns[:2]))),
        ]
    x, y = columns[0], columns[1] if len(columns) > 1 else level
    figure = Figure(8.5, float(np.clip(7 * np.ptp(y) / (np.ptp(x) or 1), 2.5, 6.5)) + 0.6)
    ax = figure.subplots()
    ax.scatter(x[level < 0], y[level < 0], 2, "0.8", linewidths=0, rasterized=True)
    style: dict[str, Any] = {
        "cmap": colormaps["plasma"].resampled(_LEVELS + 1),
        "vmin": -0.5,
        "vmax": _LEVELS + 0.5,
        "rasterized": True,
    }
    for chosen, size, marker, width in ((count > 0, 5, "o", 0), (count == 0, 9, "x", 0.6)):
        rows = np.flatnonzero(chosen & (level >= 0))
        artist = ax.scatter(
            x[rows], y[rows], size, level[rows], marker=marker, linewidths=width, **style
        )
    figure.colorbar(
        artist,
        label="level (• sites, × landmarks)",
        ticks=range(_LEVELS),
        boundaries=np.arange(_LEVELS + 1) - 0.5,
    )
    ax.set(xlabel=plain(geometry.axes[0]), ylabel=plain([*geometry.axes, "level"][1]))
    return figure
