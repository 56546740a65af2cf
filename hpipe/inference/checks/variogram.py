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

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError
from hpipe.inference.fitting.pilot import compact_blocks
from hpipe.model.checks import whole
from hpipe.model.kernels.evaluation import block_of
from hpipe.model.model import Model
from hpipe.model.nuggets import Nuggets
from hpipe.model.printing import figure, unit_of_lengths
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.runtime.graph import for_each
from hpipe.store.manifest import Header
from hpipe.store.parts import PartRef
from hpipe.store.store import Store

_BLOCK, _IN_PART, _OVERALL = 200, 1500, 4000
_FEWEST_SHARED = 30


class _Sample(NamedTuple):
    points: Floats
    values: Floats
    #: How many sites each one stands for. Only pairs with different labels count.
    weights: Floats
    labels: Any
    #: Each one's variable or instrument.
    groups: Ints


def variogram(obs: Observations, *, bins: Any = 20) -> xr.Dataset:
    """Return `semivariance` and `pairs` along `distance`, the mean distance in each bin.

    bins: a count of even bins up to half the sites' extent, or the bins' edges. Distance is the
        chord in km on the sphere. Other axes are scaled to the first as they are for the tree.
    Replicates are pooled, and empty bins are left out.

    Several variables or instruments add the dimensions `first` and `second`. Between two of them
    it is the cross-variogram, C(0) - C(distance), and NaN in a bin that has no such pair.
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
    counts = np.array([count for count, _, _ in header.levels] or [manifest.n_sites])
    totals = _totals(store, edges, counts)
    if header.levels:
        totals = totals + totals.swapaxes(1, 2)
        return _labelled(totals, _semivariances(store, edges, totals), header)
    pairs, distances, squares = totals[:, 0, 0, 1:]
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


def _totals(store: Store, edges: Floats, counts: Floats, pair: tuple[int, ...] = ()) -> Floats:
    """Return `_pair_sums` over the store, for groups of so many rows."""
    share = np.minimum(_OVERALL / len(counts) / counts, 1.0)
    parts = tuple(enumerate(store.span()))
    found = for_each("variogram", _within, parts, edges, share, pair, label="variogram")
    sums, samples = zip(*found, strict=True)
    overall = _Sample(*(np.concatenate(arrays) for arrays in zip(*samples, strict=True)))
    return np.asarray(sum(sums) + _pair_sums(overall, edges, len(counts)))


def _semivariances(store: Store, edges: Floats, totals: Floats) -> Floats:
    """Return those of the standardised groups, each with each.

    Where two share places, theirs is a quarter of that of their sum less that of their difference.
    Otherwise it is the rise, from the nearest bin, of half their mean squared difference.
    """
    pairs, _, squares = totals
    with np.errstate(invalid="ignore"):
        found = squares / pairs / 2
        nearest = np.take_along_axis(found, (pairs > 0).argmax(axis=2)[..., None], axis=2)
        found -= nearest * (1 - np.eye(len(pairs)))[..., None]
        for a, b in np.argwhere(np.tril(pairs[..., 0] >= _FEWEST_SHARED, -1)).tolist():
            count, _, both = _totals(store, edges, np.full(2, pairs[a, b, 0]), (a, b))
            found[a, b] = found[b, a] = (both[0, 0] / count[0, 0] - both[1, 1] / count[1, 1]) / 8
    return np.asarray(found)


def _labelled(totals: Floats, found: Floats, header: Header) -> xr.Dataset:
    pairs, distances, _ = totals
    same, spreads = np.eye(len(pairs))[..., None], _moments(header)[1]
    found = found * np.outer(spreads, spreads)[..., None]
    used = np.flatnonzero(pairs.any(axis=(0, 1))[1:]) + 1
    dims, names = ("first", "second", "distance"), list(header.geometry.kinds.groups)
    lags = distances.sum(axis=(0, 1))[used] / pairs.sum(axis=(0, 1))[used]
    length = {"units": "km"} if header.geometry.sphere else {}
    return xr.Dataset(
        {
            "semivariance": (dims, found[..., used]),
            "pairs": (dims, (pairs / (1 + same))[..., used]),
        },
        {"first": names, "second": names, "distance": ("distance", lags, length)},
    )


def _moments(header: Header) -> tuple[Floats, Floats]:
    """Return what is taken from each group's values, and what then divides them."""
    _, centres, spreads = np.array(header.levels or [(0, header.centres[-1], 1)]).T
    return centres, np.where((spreads > 0) & bool(header.geometry.kinds.variables), spreads, 1.0)


def _within(
    numbered: tuple[int, PartRef], edges: Floats, share: Floats, pair: tuple[int, ...]
) -> tuple[Floats, _Sample]:
    """Return the sums over a part's own pairs, and its share of each group's overall sample.

    For a `pair` the two groups are its sum and its difference, at the places that have both.
    """
    number, ref = numbered
    part, header = ref.read(), ref.header
    own, count = slice(part.first_own_row, None), len(share)
    points = (part.tree.points[part.point_of_row[own]] - header.origin) / header.scales
    groups, (centres, spreads) = header.groups_of(part.rows[own]), _moments(header)
    values = (part.rows[own, header.first_value :] - centres[groups, None]) / spreads[groups, None]
    if pair:
        a, b = (np.flatnonzero(groups == group) for group in pair)
        _, i, j = np.intersect1d(hash_rows(points[a]), hash_rows(points[b]), return_indices=True)
        a, b, groups = a[i], b[j], np.repeat([0, 1], len(i))
        points = points[np.tile(a, 2)]
        values = np.vstack([values[a] + values[b], values[a] - values[b]])
    sums, labels = np.zeros((3, count, count, len(edges))), np.zeros(len(points), dtype=int)
    for label, rows in enumerate(compact_blocks(points, np.arange(len(points)), _BLOCK)):
        labels[rows] = label
        block = _Sample(points[rows], values[rows], np.ones(len(rows)), rows, groups[rows])
        sums += _pair_sums(block, edges, count)
    chance = (hash_rows(points) >> np.uint64(11)) / 2.0**53

    def sample(shares: Floats, labels: Any) -> _Sample:
        rows = np.flatnonzero(chance < shares[groups])
        return _Sample(
            points[rows], values[rows], 1 / shares[groups[rows]], labels[rows], groups[rows]
        )

    in_part = _IN_PART / count / np.maximum(np.bincount(groups, minlength=count), 1)
    sums += _pair_sums(sample(np.clip(in_part, share, 1.0), labels), edges, count)
    return sums, sample(share, 0 * labels + number)


def _pair_sums(sample: _Sample, edges: Floats, count: int) -> Floats:
    """Return the weighted sums of 1, distance and squared difference: (3, groups, groups, bins).

    The first bin is of two groups at one place.
    """
    seen, values = 1.0 - np.isnan(sample.values), np.nan_to_num(sample.values)
    sums = np.zeros((3, count * count * (len(edges) + 1)))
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
        bins = np.searchsorted(edges, distances, side="right")
        if count > 1:
            first, second = sample.groups[a, None], sample.groups[b]
            bins = np.where(bins, bins, len(edges)) * ((distances > 0) | (first == second))
            bins += (first * count + second) * (len(edges) + 1)
        for total, term in zip(sums, (counts, counts * distances, squares), strict=True):
            total += np.bincount(bins.ravel(), (weights * term).ravel(), len(total))
    return sums.reshape(3, count, count, -1)[..., :-1]


def model_curves(
    model: Model, header: Header, lags: Floats, first: int = 0, second: int = 0
) -> dict[str, Floats]:
    """Return the model's semivariance at these lags along each axis, or once if all agree.

    It is between two groups, at points. What varies is taken at its level.
    """
    geometry, curves, nuggets = header.geometry, {}, Nuggets.of(model, header.geometry.kinds)
    tied = nuggets.root() if nuggets.correlations is not None else np.diag(nuggets.levels**0.5)
    names = ["space", *geometry.axes[2:]] if geometry.sphere else geometry.axes
    for axis, name in enumerate(names, start=2 * geometry.sphere):
        steps = np.outer([0, *lags], np.eye(geometry.dimensions)[axis] * header.scales)
        places = header.origin + steps
        kernel = model._levels.kernel
        (covariance,) = block_of(kernel, geometry, places[:1], places, (first, second))
        label = f"model along {name}{_reach(header, axis, steps[-1, axis])}"
        curves[label] = tied[first] @ tied[second] + covariance[0] - covariance[1:]
    one = next(iter(curves.values()))
    agree = all(np.allclose(one, other, atol=0) for other in curves.values())
    return {"model": one} if agree else curves


def _reach(header: Header, axis: int, longest: float) -> str:
    """Say how far a curve goes, if it runs along an axis that is not in the lags' own unit."""
    geometry = header.geometry
    if (geometry.units[axis], header.scales[axis]) == (geometry.units[0], header.scales[0]):
        return ""
    unit = unit_of_lengths(geometry.measure(geometry.axes[axis - geometry.sphere]))
    return f", from 0 to {figure(longest, 3)} {unit}".rstrip()
