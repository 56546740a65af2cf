"""Recognising a store of format version 1, so that unchanged data still reuse it.

What its fingerprint depended on is frozen here, as hpipe 0.1 had it.
"""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.pipeline.prepare.census import Census
from hpipe.pipeline.prepare.describing import naming_of
from hpipe.readers.conventions.labels import as_label
from hpipe.readers.sites import Sites
from hpipe.store.store import Store
from hpipe.tree import methods

_SUBTREE = 20_480


def method_table(method: str | methods.Method, n_sites: int, n_replicates: int) -> dict[str, Any]:
    """Return the method that this option stood for."""
    if method == "auto":
        method = "exact" if n_sites <= 4_000 else "balanced"
    table = methods.to_table(methods.FIRST_PRESETS[method] if isinstance(method, str) else method)
    if isinstance(method, str) and "subtree" in table:
        table["subtree"] = _SUBTREE
    if n_replicates > 256 and "subtree" in table:
        table["subtree"] = min(table["subtree"], max(_SUBTREE * 256 // n_replicates, 64))
    return table


def usual_scales(geometry: Geometry, sample: Floats) -> tuple[float, ...]:
    """Return the scales of a store that was given none."""
    from scipy.spatial import cKDTree

    units = np.array(geometry.units)
    scales = np.ones(len(units))
    for unit in set(geometry.units) if units.any() else ():
        places = np.unique(sample[:, units == unit], axis=0)
        if len(places) > len(sample) / 2:
            side = np.ptp(places, axis=0).max()
            scales[units == unit] = side / len(sample) ** (1 / len(geometry.axes)) or 1.0
        elif len(places) > 1:
            scales[units == unit] = np.median(cKDTree(places).query(places, k=[2])[0])
    return tuple((scales / scales[0]).tolist())


def with_stored_rounding(sites: Sites, store: Store) -> Sites:
    """Return the sites with the store's true coordinates of a rotated pole, if they agree.

    Another formula made those, so that their last digits differ.
    """
    if not sites.geometry.grid_crs:
        return sites
    labels, coordinates = store.labels(), list(sites.coordinates)
    for i, axis in enumerate(sites.geometry.axes[:2]):
        old = labels.variables.get(axis)
        if old is not None and dict(old.sizes) == dict(coordinates[i].sizes):
            is_close = abs((old - coordinates[i] + 180) % 360 - 180).max() < 1e-9
            coordinates[i] = old if is_close else coordinates[i]
    kept = dict(zip(sites.geometry.axes[:2], coordinates, strict=False))
    return dataclasses.replace(
        sites, coordinates=tuple(coordinates), labels=sites.labels.assign_coords(kept)
    )


def holds(
    store: Store,
    sites: Sites,
    census: Census,
    scales: tuple[float, ...],
    method: str | methods.Method,
    anomalies: bool,
) -> bool:
    """Return whether the store was made from these sites with these options."""
    geometry, naming, stored = sites.geometry, naming_of(sites), store.labels()
    options = [
        repr(census.digest),
        repr(census.n_sites),
        f"Geometry(sphere={geometry.sphere}, axes={geometry.axes}, times={geometry.times})",
        repr(scales),
        repr(tuple(sites.covariates)),
        f"Naming(name={naming.name!r}, units={naming.units!r}, dims={naming.dims}, "
        f"sizes={naming.sizes}, replicates={naming.replicates!r})",
        repr(method_table(method, census.n_sites, sites.n_replicates)),
        repr(anomalies),
    ]
    # Readers may now give an index another type than the one that was stored, or the reverse.
    found = [_fingerprint(options, labels) for labels in (sites.labels, stored)]
    return store.manifest.fingerprint in found and all(
        _same(one, sites.labels.variables.get(n)) for n, one in stored.variables.items()
    )


def _fingerprint(options: list[str], labels: xr.Dataset) -> str:
    digest = hashlib.sha256(f"({', '.join(options)})".encode())
    for name, index in sorted(labels.indexes.items(), key=lambda item: str(item[0])):
        numeric = index.dtype.kind in "fiuM" and isinstance(index.dtype, np.dtype)
        digest.update(str(name).encode())
        digest.update(index.values.tobytes() if numeric else repr(list(index)).encode())
    return digest.hexdigest()[:32]


def _same(old: xr.Variable, new: xr.Variable | None) -> bool:
    if new is None or set(old.dims) != set(new.dims):
        return False
    meaning = [str(one.attrs.get(key)) for key in ("units", "crs_wkt") for one in (old, new)]
    return meaning[::2] == meaning[1::2] and as_label(old).broadcast_equals(new)
