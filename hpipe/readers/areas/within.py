"""Targets confined to polygons or a mask."""

from __future__ import annotations

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe import limits
from hpipe.errors import DataError, HpipeWarning
from hpipe.readers.areas.polygons import Overlay, are_polygons, read_polygons
from hpipe.readers.areas.regions import per_target
from hpipe.readers.files import as_dataset
from hpipe.readers.sites import Sites, tiling_of

_RASTERS = (".tif", ".tiff", ".nc", ".zarr")


@dataclasses.dataclass(frozen=True)
class Confined(Sites):
    """Those outside have lost their first coordinate, so nothing is computed for them."""

    #: Their share of the targets.
    outside: float = 0.0


def confined(targets: Sites, within: Any) -> Sites:
    """Return the targets, with no place for those that are not within polygons or a mask."""
    if within is None or not targets.size:
        return targets
    if isinstance(within, str | os.PathLike) and Path(within).suffix.lower() in _RASTERS:
        within = as_dataset(within)
    limits.at_most(targets.size, limits.MOST_MASKED, "targets under a mask")
    mask = _in_polygons(targets, within) if are_polygons(within) else _in_mask(targets, within)
    if not mask.any():
        warnings.warn(
            "No target lies within the polygons or the mask, so every result is NaN. Check their "
            "place and reference system.",
            HpipeWarning,
            stacklevel=3,
        )
    tile = dict(zip(targets.dims, tiling_of(targets.shape, 1 << 18).tile, strict=True))
    first = targets.coordinates[0].to_base_variable()
    lazy = da.from_array(mask.values, [tile[str(dim)] for dim in mask.dims], name=False)
    placed = first.chunk({dim: tile[str(dim)] for dim in first.dims}).where(mask.copy(data=lazy))
    fields: dict[str, Any] = vars(targets) | {"coordinates": (placed, *targets.coordinates[1:])}
    return Confined(**fields, outside=int((~mask).sum()) / mask.size)


def _in_polygons(targets: Sites, polygons: Any) -> xr.Variable:
    frame = read_polygons(polygons)
    import shapely

    overlay = Overlay(frame, targets)
    whole = shapely.union_all(overlay.shapes)
    mask = np.zeros(overlay.size, dtype=bool)
    for ids, x, y in overlay.tiles():
        mask[ids[overlay.inside(whole, x, y)]] = True
        mask[ids[np.isnan(x + y)]] = True  # so that they are reported as having no place
    return xr.Variable(tuple(overlay.sizes), mask.reshape(tuple(overlay.sizes.values())))


def _in_mask(targets: Sites, mask: Any) -> xr.Variable:
    if isinstance(mask, xr.Dataset):
        fields = [one for one in mask.data_vars.values() if one.ndim]
        if len(fields) != 1:
            raise DataError(f"The mask has {len(fields)} variables. Give one.")
        mask = fields[0]
    if isinstance(mask, xr.DataArray) and mask.dims:  # one map may serve every day of a cube
        sizes = zip(targets.dims, targets.shape, strict=True)
        if own := {dim: size for dim, size in sizes if dim in mask.dims}:
            targets = dataclasses.replace(targets, dims=(*own,), shape=(*own.values(),))
    values = per_target(targets, mask, "within")
    if values.dtype.kind not in "biuf" or not np.isin(values[values == values], (0, 1)).all():
        raise DataError(
            "within is neither polygons nor a mask. Give polygons, or true (1) and false (0 or "
            "NaN) for each target."
        )
    return xr.Variable(targets.dims, (values == 1).reshape(targets.shape))
