"""The geometry that a source's axes make, and the axes that must not be passed over."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.geometry import DATES, DEGREES, Geometry
from hpipe.readers import reference
from hpipe.readers.conventions.measures import measure_of
from hpipe.readers.coordinates import FLAT, GLOBE, ROTATED, hinted_pair, pair_among, plays

if TYPE_CHECKING:
    from pyproj import CRS

_DOWN = re.compile(
    r"(^|[\W_])(z|zloc\w*|zcoord|depths?|dep|deptht|tvd|lev|level|plev|pres)($|[\W_])"
)
#: What a station has one of, so that two stations at one place may differ in it.
_UP = re.compile(r"(^|[\W_])(elev|elevation|alt|altitude|height|pressure)($|[\W_])")
_BATCH, _PROBES = 1 << 20, 5000


def geometry_of(
    dataset: xr.Dataset,
    names: Sequence[str],
    kind: str | None,
    system: CRS | None = None,
    told: bool = False,
) -> Geometry:
    """Return the geometry of these coordinates, with longitude and latitude first on a sphere.

    `system` is the dataset's reference system, and `told` whether the user named it.
    """
    if kind not in (None, "plane", "sphere"):
        raise DataError(f"Unknown geometry {kind!r}. {choices(kind, ['plane', 'sphere'])}")
    if len(set(names)) < len(names) or not names:
        raise DataError(f"The coordinates are {list(names)}. Name each axis once.")
    measures = {name: measure_of(name, dataset[name].variable) for name in names}
    times = [n for n in names if measures[n].endswith(DATES) or dataset[n].dtype.kind == "m"]
    space = [name for name in names if name not in times]
    globe = pair_among(dataset, space, GLOBE)
    pair = globe or pair_among(dataset, space, FLAT) or pair_among(dataset, space, ROTATED)
    pair, beside = pair or hinted_pair(space), None
    if system is not None:
        pair, system, beside = _placed(dataset, space, pair, system, told, kind)
    is_angular = system is not None and system.is_geographic
    on_globe = is_angular and not reference.is_rotated(system) if system else bool(globe)
    sphere = kind == "sphere" or (kind is None and on_globe)
    if sphere:
        pair = pair if globe or system else list(names[:2])
        if len(pair) < 2 or set(pair) & set(times):
            raise DataError(
                f"The sphere needs longitude and latitude, and the coordinates are "
                f'{", ".join(names)}. Name both with coords, or use geometry="plane".'
            )
        if system is not None and (units := reference.units_in(system)) != DEGREES:
            raise DataError(
                f"The sphere needs degrees, and the reference system {system.name} is in {units}. "
                'Use geometry="plane".'
            )
    if system is not None:
        system = reference.for_axis(system, pair[0], dataset[pair[0]].variable)
        measures |= dict.fromkeys(pair, reference.units_in(system))
    elif sphere:
        measures |= dict.fromkeys(pair, DEGREES)
    axes = (*pair, *(name for name in names if name not in pair)) if sphere else tuple(names)
    return Geometry(
        sphere,
        axes,
        tuple(times),
        east_north=tuple(pair),
        crs=None if system is None else system.to_wkt(),
        grid_crs=None if beside is None else beside.to_wkt(),
        measures=tuple(measures[name] for name in axes),
        order=() if axes == tuple(names) else tuple(names),
    )


def _placed(
    dataset: xr.Dataset,
    space: list[str],
    pair: list[str],
    system: CRS,
    told: bool,
    kind: str | None,
) -> tuple[list[str], CRS | None, CRS | None]:
    """Return the axes that run east and north, their system, and that of an x and y beside them."""
    own = reference.described_pair(dataset, dataset.variables, system)
    if own and set(own) <= set(space):
        return own, system, None
    if pair_among(dataset, space, GLOBE):
        if system.is_geographic and not reference.is_rotated(system):
            return pair, system, None
        if own or not (told or kind == "plane"):
            return pair, None, system
        if kind != "plane":
            raise DataError(
                f"The coordinates are longitude and latitude, and crs is {system.name}, which is "
                'projected. If they are misnamed, use geometry="plane". For a map in that system, '
                "give the crs to the targets."
            )
    if told and len(space) < 2:
        raise DataError("A crs needs two axes in space. Name them with coords, or leave crs out.")
    return (pair or space[:2], system, None) if told or (pair and not own) else (pair, None, None)


def refuse_lone_axis(dataset: xr.Dataset, value: str, axes: list[str], used: list[str]) -> None:
    """Raise if axes were guessed while what may be the true ones go by unusual names."""
    if pair_among(dataset, axes, GLOBE) or pair_among(dataset, axes, FLAT) or hinted_pair(axes):
        return
    dims = {dim for name in axes for dim in dataset[name].dims}
    others = [
        str(name)
        for name, one in dataset.variables.items()
        if name not in [value, *axes, *used]
        and one.dtype.kind in "fiu"
        and one.ndim
        and set(one.dims) <= dims
    ]
    suspects = hinted_pair([*others, *axes])
    if not suspects and others and len(axes) == 1 and axes[0] not in dataset.dims:
        column = dataset[axes[0]].variable
        keys = [name for name in [*axes, *used] if name in dataset.variables]
        if plays("x", axes[0], column):
            suspects = others
        elif len(others) > 1 and column.dims == dataset[value].dims:
            rows = _sampled(dataset, axes, [n for n in keys if dataset[n].dims == column.dims])
            suspects = others if rows.duplicated().mean() > 0.05 else []
    if suspects:
        raise DataError(
            f"Only {', '.join(axes)} was found as a coordinate, and {', '.join(suspects[:8])} may "
            f"place the sites too. Name the coordinates with coords (--coords {','.join(axes)} if "
            "that is all)."
        )


def _vertical(name: str, variable: xr.Variable) -> str:
    """Return "down" for a depth or a level, "up" for what may be a station's elevation, or ""."""
    words = f"{name} {variable.attrs.get('standard_name', '')}".lower()
    if variable.dtype.kind not in "fiu":
        return ""
    if _UP.search(name.lower()):
        return "up"
    is_marked = str(variable.attrs.get("axis")).upper() == "Z" or "positive" in variable.attrs
    return "down" if is_marked or _DOWN.search(words) else ""


def unused_depths(dataset: xr.Dataset, value: str, used: Sequence[str]) -> list[str]:
    """Return the depths and levels that vary between a variable's sites, and are not used."""
    return [
        str(name)
        for name, one in dataset.variables.items()
        if name not in [value, *used]
        and one.size > 1
        and set(one.dims) <= set(dataset[value].dims)
        and _vertical(str(name), one) == "down"
    ]


def refuse_unused_axis(
    table: xr.Dataset, value: str, axes: list[str], used: list[str], along: str | None = None
) -> None:
    """Raise if sites recur at different times or depths, and the user has not said what for."""
    keys = [*axes, *([along] if along else [])]
    dims = table[axes[0]].dims
    if len(dims) != 1 or any(table[axis].dims != dims for axis in axes):
        return
    keys = [name for name in keys if table[name].dims == dims]
    for name, one in table.variables.items():
        if one.dims != dims or name in [value, *keys, *used]:
            continue
        kind = _vertical(str(name), one) or "time" * (not along and plays("time", name, one))
        if not kind:
            continue
        rows = _sampled(table, axes, [*keys, str(name)]).dropna().drop_duplicates()
        steps = rows.groupby(keys).size()
        few_boreholes = kind == "down" and (steps.mean() > 1.05 or steps.max() > 3)
        if steps.mean() > 1.5 or few_boreholes:
            replicates = f"make those replicates (--replicates {name}), " * (not along)
            raise DataError(
                f"The same sites recur at different values of {name!r}. Make it an axis (--coords "
                f"{','.join([*axes, str(name)])}), {replicates}choose one (--select {name}=...), "
                f"or ignore it (--coords {','.join(axes)})."
            )


def _sampled(table: xr.Dataset, axes: list[str], names: list[str]) -> pd.DataFrame:
    """Return a table's rows: in a long one, all those at a spread of its sites."""
    columns = {name: table[name].variable for name in names}
    size = columns[axes[0]].size
    if size <= _BATCH:
        return pd.DataFrame({name: one.values for name, one in columns.items()})
    probes = {axis: np.unique(columns[axis][:: size // _PROBES].values) for axis in axes}
    rows = []
    for first in range(0, size, _BATCH):
        batch = pd.DataFrame({n: one[first : first + _BATCH].values for n, one in columns.items()})
        rows.append(batch[batch[axes].isin(probes).all(axis=1)])
        if sum(map(len, rows)) > 4 * _BATCH:
            break
    return pd.concat(rows)


def check_dimensions(
    dataset: xr.Dataset, value: str, dims: tuple[str, ...], axes: list[str], per_site: list[str]
) -> None:
    """Raise unless the axes place every value, and all else has one entry for each site."""
    if not dims:
        raise DataError(f"{value!r} has no dimension of sites. Give an array of observations.")
    for name in per_site:
        for dim in set(dataset[name].dims) - set(dims):
            raise DataError(
                f"{name!r} varies along {dim!r}, and the sites of {value!r} run along "
                f"{', '.join(dims)}. Coordinates, covariates and errors take one value per site."
            )
    located = {dim for name in axes for dim in dataset[name].dims}
    for dim in dims:
        if dim not in located and dataset.sizes[dim] > 1:
            depths = [n for n in unused_depths(dataset, value, axes) if dim in dataset[n].dims]
            axis = depths[0] if depths and dim not in dataset.coords else dim
            raise DataError(
                f"{value!r} also varies along {dim!r} ({dataset.sizes[dim]} steps). Choose one "
                f"step (--select {dim}={dataset[dim].values[0]}), make them replicates "
                f"(--replicates {dim}), or make it an axis (--coords {','.join([*axes, axis])})."
            )
