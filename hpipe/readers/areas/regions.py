"""Sets of targets to be averaged over: labelled regions, polygons, a mask, or blocks of a grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hpipe import limits
from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError, choices
from hpipe.model.checks import whole
from hpipe.readers.areas.cells import cell_areas
from hpipe.readers.areas.polygons import Overlay, are_polygons, read_polygons
from hpipe.readers.formats.columns import SITE
from hpipe.readers.sites import Sites


class Regions(NamedTuple):
    #: The targets, once for each region that they are in, with that region and the weight there.
    members: Sites
    numbers: Ints
    weights: Floats
    #: The shape and labels of the results.
    results: Sites


def read_regions(
    targets: Sites, regions: Any, blocks: Mapping[str, int] | None, weights: Any
) -> Regions:
    """Return the regions, with weights that add up to one in each."""
    if regions is not None and blocks is not None:
        raise DataError("There are both regions and blocks. Give one of them.")
    limits.at_most(targets.size, limits.MOST_AVERAGED, "targets to average over")
    if are_polygons(regions):
        inside, numbers, sizes, labels = _in_polygons(targets, regions)
    else:
        numbers, sizes, labels = (
            _labelled(per_target(targets, True if regions is None else regions, "regions"))
            if blocks is None
            else _blocks(targets, blocks)
        )
        inside = np.flatnonzero(numbers >= 0)
        numbers = numbers[inside]
    weights = cell_areas(targets) if weights is None else weights
    shares = per_target(targets, weights, "weights")[inside].astype(float)
    totals = np.bincount(numbers, shares)
    if not (np.isfinite(shares).all() and (shares >= 0).all() and (totals > 0).all()):
        raise DataError(
            "Some weights are missing or negative, or a region has none. Give positive weights."
        )

    def column(variable: xr.Variable) -> xr.Variable:
        values = per_target(targets, variable, "The targets")[inside]
        if not np.isfinite(values).all():
            raise DataError(
                "A target in a region lacks a coordinate or a covariate. Leave it out of the "
                "regions."
            )
        return xr.Variable(SITE, values)

    covariates = {name: column(one) for name, one in targets.covariates.items()}
    members = Sites(
        targets.geometry,
        (SITE,),
        inside.shape,
        xr.Dataset(),
        tuple(map(column, targets.coordinates)),
        covariates,
        tags={tag: column(one) for tag, one in targets.tags.items()},
    )
    results = Sites(targets.geometry, tuple(sizes), tuple(sizes.values()), labels, ())
    return Regions(members, numbers, shares / totals[numbers], results)


def per_target(targets: Sites, given: Any, what: str) -> Any:
    """Return one entry for each target."""
    sizes = dict(zip(targets.dims, targets.shape, strict=True))
    try:
        if isinstance(given, xr.DataArray):
            given = xr.align(targets.labels, given, join="exact")[1].variable
        if isinstance(given, xr.Variable):
            return given.to_base_variable().set_dims(sizes).values.reshape(targets.size)
        array = np.asarray(given)
        return np.broadcast_to(
            array, targets.shape if array.ndim in (0, len(sizes)) else ()
        ).ravel()
    except ValueError:
        raise DataError(
            f"{what} does not match the targets, {sizes}. Give it their shape and coordinates."
        ) from None


def _in_polygons(targets: Sites, polygons: Any) -> tuple[Ints, Ints, dict[str, int], xr.Dataset]:
    """Return each pair of a target and a polygon that holds it. The index labels the regions."""
    frame = read_polygons(polygons)
    overlay = Overlay(frame, targets)
    held: list[list[Ints]] = [[np.zeros(0, np.int64)] for _ in overlay.shapes]
    for ids, x, y in overlay.tiles():
        for found, shape in zip(held, overlay.shapes, strict=True):
            found.append(ids[overlay.inside(shape, x, y)])
    # Each place on the map stands for a target at every time and depth.
    every = xr.Variable(targets.dims, np.arange(targets.size).reshape(targets.shape))
    stacks = every.transpose(*overlay.sizes, ...).values.reshape(overlay.size, -1)
    members = [stacks[np.concatenate(found)].ravel() for found in held]
    counts = np.array([len(one) for one in members])
    if empty := [str(name) for name in frame.index[counts == 0]]:
        raise DataError(
            f"No target lies in {len(empty):,} of the {len(frame):,} polygons: "
            f"{', '.join(empty[:10])}. Give finer or wider targets, or leave those polygons out."
        )
    labels = {"region": frame.index.to_flat_index().to_numpy()} | {
        str(name): ("region", column.to_numpy())
        for name, column in frame.items()
        if pd.api.types.is_string_dtype(column) and name not in ("region", "prediction", "sd")
    }
    numbers = np.repeat(np.arange(len(frame)), counts)
    if hasattr(type(polygons), "wkb"):  # one geometry is one region, as a mask is
        return members[0], numbers, {}, xr.Dataset()
    return np.concatenate(members), numbers, {"region": len(frame)}, xr.Dataset(coords=labels)


def _labelled(labels: Any) -> tuple[Ints, dict[str, int], xr.Dataset]:
    if labels.dtype.kind == "b":
        return labels.astype(int) - 1, {}, xr.Dataset()
    if labels.dtype.kind in "OU":
        labels = np.where(labels == "", None, labels.astype(object))  # type: ignore[call-overload]
    numbers, names = pd.factorize(labels, sort=True)
    return numbers, {"region": len(names)}, xr.Dataset(coords={"region": names})


def _blocks(targets: Sites, blocks: Mapping[str, int]) -> tuple[Ints, dict[str, int], xr.Dataset]:
    """The last block along a dimension takes what is left. A dimension not named is kept."""
    if not isinstance(blocks, Mapping):
        raise DataError(
            f"blocks is {blocks!r}. Give a count by dimension, such as "
            f"{dict.fromkeys(targets.dims, 10)}."
        )
    for dim in set(blocks) - set(targets.dims):
        raise DataError(f"The targets have no dimension {dim!r}. {choices(dim, targets.dims)}")
    steps = {
        dim: whole(f"The block size of {dim}", blocks.get(dim, 1), 1, 1e12) for dim in targets.dims
    }
    sizes = {
        dim: -(-size // steps[dim]) for dim, size in zip(targets.dims, targets.shape, strict=True)
    }
    places = np.ix_(
        *(
            np.arange(size) // steps[dim]
            for dim, size in zip(targets.dims, targets.shape, strict=True)
        )
    )
    labels = targets.labels.drop_vars(
        [
            name
            for name, one in targets.labels.variables.items()
            if one.ndim and one.dtype.kind not in "fiuM"
        ]
    )
    coarse: Any = labels.coarsen(
        {dim: steps[dim] for dim in steps if dim in labels.dims}, boundary="pad"
    )
    return np.ravel_multi_index(places, tuple(sizes.values())).ravel(), sizes, coarse.mean()
