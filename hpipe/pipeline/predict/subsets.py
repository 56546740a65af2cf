"""Part of a lazy result, at the cost of that part.

Dask computes a whole tile to give every hundredth target of it. So each array of a result remembers
how to make itself at fewer targets. An array that is derived from it has no such memory.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hpipe.readers.sites import Sites

_MEMORY = "_hpipe_recipe"


class _Recipe(NamedTuple):
    #: Dask's name for the array, which changes if it is written to.
    array: str
    variable: Hashable
    dims: tuple[Hashable, ...]
    sites: Sites
    make: Callable[[Sites], xr.Dataset]


def remembering(
    result: xr.Dataset, sites: Sites, make: Callable[[Sites], xr.Dataset]
) -> xr.Dataset:
    """Return the result of `make(sites)`, which `selected` can then make at some of the sites."""
    for name, one in result.items():
        vars(one.data)[_MEMORY] = _Recipe(one.data.name, name, one.dims, sites, make)
    return result


def selected(result: xr.Dataset, indexers: Mapping[Any, Any]) -> xr.Dataset:
    """Return `result.isel(indexers)`, for slices and lists of positions."""
    cut, recipes = result.isel(indexers), [*filter(None, map(_recipe_of, result.values()))]
    if len(recipes) < len(result) or len({id(one.make) for one in recipes}) != 1:
        return cut
    sites, make = recipes[0].sites, recipes[0].make
    own = {dim: one for dim, one in indexers.items() if dim in sites.dims}
    if (fewer := _fewer(sites, own)).size in (0, sites.size):
        return cut
    with warnings.catch_warnings(action="ignore"):  # the whole result gave them
        made = make(fewer).isel({dim: one for dim, one in indexers.items() if dim not in own})
    arrays = (made[one.variable].transpose(*one.dims).data for one in recipes)
    return cut.copy(data=dict(zip(result, arrays, strict=True)))


def _recipe_of(field: xr.DataArray) -> _Recipe | None:
    found: _Recipe | None = getattr(field.data, _MEMORY, None) if field.chunks else None
    return found if found and (found.array, found.dims) == (field.data.name, field.dims) else None


def _fewer(sites: Sites, indexers: Mapping[Any, Any]) -> Sites:
    def cut(one: Any) -> Any:
        return one.isel(indexers, missing_dims="ignore")

    sizes = zip(sites.dims, sites.shape, strict=True)
    return dataclasses.replace(
        sites,
        shape=tuple(np.broadcast_to(0, n)[indexers.get(dim, ...)].size for dim, n in sizes),
        labels=cut(sites.labels),
        coordinates=tuple(map(cut, sites.coordinates)),
        covariates={name: cut(one) for name, one in sites.covariates.items()},
        tags={name: cut(one) for name, one in sites.tags.items()},
    )
