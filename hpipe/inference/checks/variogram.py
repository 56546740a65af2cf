"""`variogram`: the empirical semivariogram, in bounded memory.

Pairs come from three strata: all pairs within compact blocks, a sample of those between the
blocks of a subtree, and a sample of those between subtrees. Each is weighted by the pairs that
it stands for, so the result estimates the variogram of all pairs, and is that up to 4,000 sites.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.inference.fitting.pilot import compact_blocks
from hpipe.model.checks import whole
from hpipe.model.kernels.evaluation import block_of
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import Header
from hpipe.store.parts import PartRef

_BLOCK, _IN_PART, _OVERALL = 200, 1500, 4000


class _Sample(NamedTuple):
    points: Floats
    values: Floats
    #: How many sites each one stands for. Only pairs with different labels count.
    weights: Floats
    labels: Any


def variogram(obs: Observations, *, bins: Any = 20) -> xr.Dataset:
    """Return `semivariance` and `pairs` along `distance`, the mean distance in each bin.

    bins: a count of even bins up to half the sites' extent, or the bins' edges. Distance is the
        chord in km on the sphere. Other axes are scaled to the first as they are for the tree.
    Replicates are pooled, and empty bins are left out.
    """
    store = store_of(obs)
    manifest, header = store.manifest, store.manifest.header
    if np.ndim(bins):
        edges = np.array(bins, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or edges[0] < 0:
            raise DataError(f"bins is {bins!r}. Give a count, or rising edges from 0 or more.")
    else:
        extent = float(np.max(np.ptp(header.box, axis=0) / header.scales)) or 1.0
        edges = np.linspace(0, extent / 2, whole("bins", bins, 1, 10_000) + 1)
    graph, share = Graph(), min(_OVERALL / manifest.n_sites, 1.0)
    tasks = [
        graph.add("variogram", (i,), _within, store.part(i), i, edges, share)
        for i in range(len(manifest.splits))
    ]
    sums, samples = zip(*graph.compute(tasks, "variogram"), strict=True)
    overall = _Sample(*(np.concatenate(arrays) for arrays in zip(*samples, strict=True)))
    pairs, distances, squares = sum(sums) + _pair_sums(overall, edges)
    used, naming = pairs > 0, manifest.naming
    squared = f"{naming.units}²" if str(naming.units).isalpha() else f"({naming.units})²"
    units = {"units": squared} if naming.units else {}
    length = {"units": "km"} if header.geometry.sphere else {}
    return xr.Dataset(
        {
            "semivariance": ("distance", np.maximum(squares[used], 0) / pairs[used] / 2, units),
            "pairs": ("distance", pairs[used]),
        },
        {"distance": ("distance", distances[used] / pairs[used], length)},
    )


def _within(ref: PartRef, number: int, edges: Floats, share: float) -> tuple[Floats, _Sample]:
    """Return the sums over a part's own pairs, and its share of the overall sample."""
    part, header = ref.read(), ref.header
    own = slice(part.first_own_row, None)
    points = (part.tree.points[part.point_of_row[own]] - header.origin) / header.scales
    values = part.rows[own, header.first_value :] - header.centres[-1]
    sums, labels = np.zeros((3, len(edges) - 1)), np.zeros(len(points), dtype=int)
    for label, rows in enumerate(compact_blocks(points, np.arange(len(points)), _BLOCK)):
        labels[rows] = label
        sums += _pair_sums(_Sample(points[rows], values[rows], np.ones(len(rows)), rows), edges)
    chance = (hash_rows(points) >> np.uint64(11)) / 2.0**53

    def sample(share: float, labels: Any) -> _Sample:
        rows = np.flatnonzero(chance < share)
        return _Sample(points[rows], values[rows], np.full(len(rows), 1 / share), labels[rows])

    sums += _pair_sums(sample(min(max(_IN_PART / max(len(points), 1), share), 1.0), labels), edges)
    return sums, sample(share, 0 * labels + number)


def _pair_sums(sample: _Sample, edges: Floats) -> Floats:
    """Return, by bin, the weighted sums of 1, distance and squared difference."""
    seen, values = 1.0 - np.isnan(sample.values), np.nan_to_num(sample.values)
    sums = np.zeros((3, len(edges) + 1))
    for top in range(0, len(values), 256):
        a, b = slice(top, top + 256), slice(top, None)
        distances = cdist(sample.points[a], sample.points[b])
        weights = np.triu(np.outer(sample.weights[a], sample.weights[b]), 1) * (
            sample.labels[a, None] != sample.labels[b]
        )
        counts = seen[a] @ seen[b].T
        squares = (
            values[a] ** 2 @ seen[b].T + seen[a] @ (values[b] ** 2).T - 2 * values[a] @ values[b].T
        )
        bins = np.searchsorted(edges, distances.ravel(), side="right")
        for total, term in zip(sums, (counts, counts * distances, squares), strict=True):
            total += np.bincount(bins, (weights * term).ravel(), len(total))
    return sums[:, 1:-1]


def model_curves(model: Model, header: Header, lags: Floats) -> dict[str, Floats]:
    """Return the model's semivariance at these lags along each axis, or once if all agree.

    What varies is taken at its level.
    """
    geometry, curves, model = header.geometry, {}, model._levels
    names = ["space", *geometry.axes[2:]] if geometry.sphere else geometry.axes
    for axis, name in enumerate(names, start=2 * geometry.sphere):
        steps = np.outer([0, *lags], np.eye(geometry.dimensions)[axis] * header.scales)
        places = header.origin + steps
        covariance = block_of(model.kernel, geometry, places[:1], places)[0]
        curves[f"model along {name}"] = (model.nugget or 0.0) + covariance[0] - covariance[1:]
    first = next(iter(curves.values()))
    agree = all(np.allclose(first, other, atol=0) for other in curves.values())
    return {"model": first} if agree else curves
