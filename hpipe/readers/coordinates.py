"""Finding the coordinates of a variable, by CF attributes and usual spellings."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.geometry import Geometry
from hpipe.readers.formats.text_fields import FAULT

_SPELLINGS = {
    "longitude": {"lon", "longitude", "long", "lng", "lons", "nav_lon", "xlong", "longitudes"},
    "latitude": {"lat", "latitude", "lats", "nav_lat", "xlat", "latitudes"},
    "x": {"x", "easting", "xlocation"},
    "y": {"y", "northing", "ylocation"},
    "time": {"time", "t", "date", "datetime", "valid_time"},
}
_ROWS = ("site", "row")
_UNITS = {
    "longitude": {"degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese"},
    "latitude": {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"},
}
_UNIT_IN_NAME = re.compile(r"\s*[(\[].*|_(deg|dd|m|km)$")
_STANDARD_NAMES = {"x": "projection_x_coordinate", "y": "projection_y_coordinate"}


def named(dataset: xr.Dataset, name: Hashable, what: str) -> str:
    """Return the dataset's spelling of a variable's or dimension's name, in any letter case."""
    known = [str(one) for one in dict.fromkeys([*dataset.variables, *dataset.dims])]
    matches = [one for one in known if one.lower() == str(name).strip().lower()]
    if name in known or len(matches) == 1:
        return str(name) if name in known else matches[0]
    raise DataError(f"There is no {name!r} to use as {what}. {choices(name, known)}")


def is_usual_name(name: str) -> bool:
    """Return whether this is a usual spelling of some coordinate."""
    return any(name.lower() in spellings for spellings in _SPELLINGS.values())


def plays(role: str, name: Hashable, variable: xr.Variable) -> bool:
    """Return whether the variable is a longitude, latitude, x, y or time."""
    attrs = {
        key: str(variable.attrs.get(key, "")).lower() for key in ("units", "standard_name", "axis")
    }
    if attrs["standard_name"].startswith("grid_l"):  # the axes of a rotated pole
        return False
    return (
        _UNIT_IN_NAME.sub("", str(name).lower()) in _SPELLINGS[role]
        or attrs["units"] in _UNITS.get(role, ())
        or attrs["standard_name"] == _STANDARD_NAMES.get(role, role)
        or attrs["axis"] == {"time": "t"}.get(role, role)
        or (role == "time" and (is_time(variable) or " since " in attrs["units"]))
    )


def find(
    role: str, dataset: xr.Dataset, dims: Sequence[Hashable], but: Sequence[str] = ()
) -> str | None:
    """Return the one variable over these dimensions that plays the role, if there is one."""
    found = [
        str(name)
        for name, variable in dataset.variables.items()
        if name not in but and set(variable.dims) <= set(dims) and plays(role, name, variable)
    ]
    varying = [name for name in found if dataset[name].ndim] or found
    found = [name for name in varying if name in dataset.coords] or varying
    for name in found if role in _UNITS else ():
        if all(plays(one, name, dataset[name].variable) for one in _UNITS):
            raise DataError(
                f"The name and the attributes of {name!r} disagree on whether it is the longitude "
                "or the latitude, so the two may be swapped. Mend the file's attributes."
            )
    if len(found) > 1:
        raise DataError(
            f"Each of {', '.join(found)} could be the {role}. Name the coordinates with coords."
        )
    return found[0] if found else None


def usual_coordinates(
    dataset: xr.Dataset, dims: Sequence[Hashable], but: Sequence[str]
) -> list[str]:
    """Return the coordinates that a user would expect for sites over these dimensions."""
    for pair in (("longitude", "latitude"), ("x", "y")):
        names = [name for role in pair if (name := find(role, dataset, dims, but))]
        if len(names) == 2:
            height = [z for z in ("z", "Z") if pair[0] == "x" and z in dataset.coords and z in dims]
            return names + height
        if len(names) == 1 and pair[0] == "longitude" and len(dims) == 1 and dims[0] not in names:
            raise DataError(
                f"{names[0]!r} is only one of longitude and latitude. Name the coordinates with "
                "coords."
            )
    axes = [
        str(dim)
        for dim in dims
        if dim in dataset.coords and dataset.sizes[dim] > 1 and dim not in _ROWS
    ]
    if axes:
        return axes
    for role in ("x", "time"):
        if name := find(role, dataset, dims, but):
            return [name]
    known = [name for name, one in dataset.variables.items() if set(one.dims) <= set(dims)]
    raise DataError(
        "Found no coordinates (longitude and latitude, x and y, or time). Name them with coords. "
        + choices("", [name for name in known if name not in but])
    )


def geometry_of(dataset: xr.Dataset, names: Sequence[str], kind: str | None) -> Geometry:
    """Return the geometry of these coordinates, with longitude and latitude first on a sphere."""
    if kind not in (None, "plane", "sphere"):
        raise DataError(f"Unknown geometry {kind!r}. {choices(kind, ['plane', 'sphere'])}")
    if len(set(names)) < len(names) or not names:
        raise DataError(f"The coordinates are {list(names)}. Name each axis once.")
    roles = [
        next((name for name in names if plays(role, name, dataset[name].variable)), None)
        for role in ("longitude", "latitude")
    ]
    globe = [name for name in dict.fromkeys(roles) if name]
    sphere = kind == "sphere" or (kind is None and len(globe) == 2)
    if sphere and len(globe) == 2:
        names = [*globe, *(name for name in names if name not in globe)]
    times = tuple(name for name in names if is_time(dataset[name].variable))
    if sphere and (len(names) < 2 or set(names[:2]) & set(times)):
        raise DataError(
            f"The sphere needs longitude and latitude, and the coordinates are {', '.join(names)}. "
            'Name both with coords, or use geometry="plane".'
        )
    return Geometry(sphere, tuple(names), times)


def _first(variable: xr.Variable) -> Any:
    return variable[(0,) * variable.ndim].values.item() if variable.size else None


def is_time(variable: xr.Variable) -> bool:
    """Return whether the variable holds dates or durations, in any calendar."""
    if variable.dtype.kind == "O":
        first = _first(variable)
        return isinstance(first, datetime.date) or hasattr(first, "calendar")
    return variable.dtype.kind in "Mm"


def calendar_of(variable: xr.Variable) -> str:
    """Return the calendar of dates, with one name for those that agree since 1582."""
    name = str(getattr(_first(variable), "calendar", "")) if variable.dtype.kind == "O" else ""
    return "standard" if name in ("", "gregorian", "proleptic_gregorian") else name


def check_sound(variable: xr.Variable) -> xr.Variable:
    """Return the variable, unless it is a column of a table that could not be read."""
    if FAULT in variable.attrs:
        raise DataError(variable.attrs[FAULT])
    return variable


def as_numbers(name: str, variable: xr.Variable) -> xr.Variable:
    """Return the variable as numbers, with times in days since 1970 of their own calendar."""
    variable = check_sound(variable).to_base_variable()
    if str(variable.attrs.get("units")).startswith("rad") and any(
        plays(role, name, variable) for role in _UNITS
    ):
        return variable.copy(data=np.degrees(variable.data.astype(float)))
    if variable.dtype.kind in "fiub":
        return variable
    if variable.dtype.kind == "O" and hasattr(first := _first(variable), "calendar"):
        epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        days = [(one - epoch) / datetime.timedelta(days=1) for one in variable.values.ravel()]
        return xr.Variable(variable.dims, np.reshape(days, variable.shape))
    if is_time(variable):
        data = (
            variable.values.astype("datetime64[us]")
            if variable.dtype.kind == "O"
            else variable.data
        )
        span = data if variable.dtype.kind == "m" else data - np.datetime64("1970-01-01")
        return xr.Variable(variable.dims, span / np.timedelta64(1, "D"))
    if variable.dtype.kind == "c":
        raise DataError(f"{name!r} is complex. Use its real and imaginary parts one at a time.")
    try:
        return xr.Variable(variable.dims, variable.values.astype(float))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} is not all numbers ({error}). Mend that entry, or choose another column."
        ) from None
