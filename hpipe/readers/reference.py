"""Reference systems: finding them, and moving coordinates between them.

pyproj is imported only once a system is stated, so that plain inputs do not wait for it.
"""

from __future__ import annotations

import functools
import math
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, HpipeWarning
from hpipe.readers.conventions.measures import in_measure, size_of, units_of
from hpipe.readers.coordinates import FLAT, GLOBE, ROTATED, pair_among
from hpipe.readers.sites import Sites, chunked_if_large

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
#: The name of a grid mapping that hpipe adds, which is the one that rioxarray looks for.
MAPPING = "spatial_ref"
_SIGNS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "grid_north_pole_latitude", "epsg_code"}


def crs_of(sites: Sites) -> CRS | None:
    """Return the system of the sites' `coordinates` along the geometry's `east_north`."""
    geometry = sites.geometry
    return parsed(geometry.crs or WGS84) if geometry.crs or geometry.sphere else None


def parsed(crs: Any) -> CRS:
    """Return the horizontal part of anything that pyproj reads."""
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, TypeError):
        system = None
    if system is not None and system.is_compound:
        system = system.sub_crs_list[0]
    if system is None or system.is_geocentric or len(system.axis_info) < 2:
        raise DataError(
            f"crs is {str(crs)[:60]!r}, which is no reference system of a map. Give an EPSG code "
            "such as 32632, a PROJ string or WKT."
        )
    return system


def name_of_system(crs: str) -> str:
    """Return a system's name and code, or else its kind."""
    system = parsed(crs)
    if code := system.to_json_dict().get("id"):
        return f"{system.name} ({code['authority']}:{code['code']})"
    is_unnamed = system.name.lower() in ("unknown", "undefined", "unnamed")
    method = system.coordinate_operation
    return f"{method.method_name if is_unnamed and method else system.name}, in {units_in(system)}"


def is_rotated(system: CRS) -> bool:
    return system.is_geographic and system.is_derived


def mapping_for(system: CRS) -> xr.Variable:
    """Return a CF grid mapping."""
    with warnings.catch_warnings(action="ignore"):  # of what only the WKT can say
        return xr.Variable((), 0, system.to_cf())


def referenced(dataset: xr.Dataset, field: Any, crs: Any = None) -> tuple[xr.Dataset, CRS | None]:
    """Return the dataset, whose attribute `grid_mapping` now names the field's, and its system.

    `crs` is that of a dataset that states none. A rotated pole gets true coordinates too.
    """
    owner = dataset if field is None else dataset[field]
    name, dataset = _mapping_name(dataset, owner), dataset.copy()
    system = _stated(dataset[name].attrs) if name else None
    plain = str(owner.attrs.get("crs", dataset.attrs.get("crs")))
    if crs is None and system is None and re.fullmatch(r"(?i)epsg:\d+", plain):
        crs = plain
    if crs is not None and system is None:
        name, system = MAPPING, parsed(crs)
        dataset.coords[name] = mapping_for(system)
    elif system is not None and crs is not None and not _same(system, parsed(crs)):
        raise DataError(
            f"The source states the reference system {system.name}, and crs is "
            f"{parsed(crs).name}. Leave crs out, or mend the source."
        )
    dataset.attrs.pop("grid_mapping", None)
    if name:
        dataset = dataset.set_coords(name).assign_attrs(grid_mapping=name)
    if (
        system is not None
        and is_rotated(system)
        and not pair_among(dataset, dataset.variables, GLOBE)
    ):
        dataset = _with_true_coordinates(dataset, system)
    return dataset, system


def _mapping_name(dataset: xr.Dataset, owner: xr.Dataset | xr.DataArray) -> str | None:
    """Arithmetic in xarray loses the name, so a lone mapping needs none."""
    named = str(owner.attrs.get("grid_mapping") or owner.encoding.get("grid_mapping"))
    for name in (named, named.partition(":")[0]):
        if name in dataset.variables:
            return name
    found = [name for name, one in dataset.variables.items() if _SIGNS & one.attrs.keys()]
    found = [name for name in found if not dataset[name].ndim]
    return str(found[0]) if len(found) == 1 else None


def _stated(attrs: dict[Any, Any]) -> CRS | None:
    if not _SIGNS & attrs.keys():
        return None
    import pyproj

    try:
        if text := attrs.get("crs_wkt") or attrs.get("spatial_ref") or attrs.get("epsg_code"):
            return parsed(text)
        return pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | attrs)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        warnings.warn(
            "The grid mapping cannot be read, so the coordinates are taken as they stand. State "
            "the reference system with crs (--crs).",
            HpipeWarning,
            stacklevel=2,
        )
        return None


def _with_true_coordinates(dataset: xr.Dataset, system: CRS) -> xr.Dataset:
    if not (pair := described_pair(dataset, dataset.variables, system)):
        return dataset
    assert system.source_crs is not None
    x, y = (in_measure(name, dataset[name].variable, "degrees") for name in pair)
    lon, lat = transformed(x, y, system.to_wkt(), system.source_crs.to_wkt())
    lon.attrs, lat.attrs = {"units": "degrees_east"}, {"units": "degrees_north"}
    return dataset.assign_coords(lon=lon, lat=lat)


def described_pair(dataset: xr.Dataset, names: Iterable[Any], system: CRS) -> list[str]:
    """Return the two of these variables that a grid mapping of this system describes, or none."""
    names = list(names)
    if not system.is_geographic or is_rotated(system):  # a longitude may have the axis X too
        names = [name for name in names if name not in pair_among(dataset, names, GLOBE)]
    kinds = (
        [ROTATED, FLAT] if is_rotated(system) else [GLOBE, FLAT] if system.is_geographic else [FLAT]
    )
    return next((pair for roles in kinds if (pair := pair_among(dataset, names, roles))), [])


def units_in(system: CRS) -> str:
    """Return the units of a system's axes, as CF writes them."""
    size = system.axis_info[0].unit_conversion_factor
    if system.is_geographic:
        return "degrees" if math.isclose(size, math.radians(1)) else system.axis_info[0].unit_name
    usual = (
        one for one in ("m", "km", "ft", "US_survey_foot") if math.isclose(size, size_of(one)[1])
    )
    return next(usual, system.axis_info[0].unit_name)


def for_axis(system: CRS, name: str, axis: xr.Variable) -> CRS:
    """Return a projected system in an axis's own units, since CF lets the two differ."""
    if system.is_geographic:
        return system
    units = units_of(name, axis)
    kind, metres = size_of(units)
    if kind == "angle":  # only the scan of a geostationary satellite is in angles
        if not (height := system.to_cf().get("perspective_point_height")):
            raise DataError(
                f"{name!r} is in {units}, and its reference system, {system.name}, is projected. "
                "Mend one of them."
            )
        metres = height * math.radians(metres)
    elif kind != "length":
        return system
    # Files say "ft" for the survey foot too, which differs by two parts in a million.
    if math.isclose(metres, system.axis_info[0].unit_conversion_factor, rel_tol=1e-5):
        return system
    document = system.to_json_dict()
    inner = document.get("source_crs", document)
    inner.pop("id", None)
    for one in inner["coordinate_system"]["axis"]:
        one["unit"] = {"type": "LinearUnit", "name": units, "conversion_factor": metres}
    return parsed(document)


def _same(first: CRS, second: CRS) -> bool:
    if first.equals(second, ignore_axis_order=True):
        return True
    return "proj=noop" in _transformer(first.to_wkt(), second.to_wkt()).definition


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise DataError(
            f"Nothing leads from the reference system {parsed(source).name} to "
            f"{parsed(target).name}. Give both in one system."
        ) from None


def transformed(
    x: xr.Variable, y: xr.Variable, source: str, target: str
) -> tuple[xr.Variable, xr.Variable]:
    """Return coordinates in another system. Those of a large grid are lazy."""
    if _same(parsed(source), parsed(target)):
        return x, y
    north, east = xr.apply_ufunc(
        _move,
        *chunked_if_large(y.to_base_variable(), x.to_base_variable()),
        kwargs={"source": source, "target": target},
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[float, float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    )
    return east, north


def _move(y: Any, x: Any, source: str, target: str) -> tuple[Any, Any]:
    x, y = (np.array(one, dtype=float) for one in np.broadcast_arrays(x, y))
    moved = _transformer(source, target).transform(x.ravel().copy(), y.ravel().copy())
    east, north = (np.where(np.isnan(x + y), np.nan, np.reshape(one, x.shape)) for one in moved)
    return north, east
