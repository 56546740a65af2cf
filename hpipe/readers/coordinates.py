"""Finding the coordinates of a variable, by CF attributes and usual spellings."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.geometry import Geometry

#: The roles that come in pairs, east and then north.
GLOBE, FLAT, ROTATED = ("longitude", "latitude"), ("x", "y"), ("grid_longitude", "grid_latitude")

_SPELLINGS = {
    "longitude": {"lon", "longitude", "long", "lng", "lons", "nav_lon", "xlong", "longitudes"},
    "latitude": {"lat", "latitude", "lats", "nav_lat", "xlat", "latitudes"},
    "x": {"x", "easting", "xlocation"},
    "y": {"y", "northing", "ylocation"},
    "time": {"time", "t", "date", "datetime", "valid_time"},
    "grid_longitude": {"rlon"},
    "grid_latitude": {"rlat"},
}
#: Words in a name that suggest a direction, where they would be too little to choose an axis by.
_HINTS = {
    "x": re.compile(
        r"(utm|gps|pos|coord)?(x|e|east|easting|lon|long|lng|longitude)(c|loc|pos|coord|utm|s)?"
    ),
    "y": re.compile(
        r"(utm|gps|pos|coord)?(y|n|north|northing|lat|latitude)(c|loc|pos|coord|utm|s)?"
    ),
}
_ROWS = ("site", "row")
_UNITS = {
    "longitude": {"degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese"},
    "latitude": {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"},
}
_UNIT_IN_NAME = re.compile(r"\s*[(\[].*|_(deg|dd|rad|m|km|ft)$")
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
    return any(name.lower() in _SPELLINGS[role] for role in (*GLOBE, *FLAT, "time"))


def plays(role: str, name: Hashable, variable: xr.Variable) -> bool:
    """Return whether the variable is a time, or has one of the roles in GLOBE, FLAT or ROTATED."""
    attrs = {
        key: str(variable.attrs.get(key, "")).lower() for key in ("units", "standard_name", "axis")
    }
    if attrs["standard_name"] in ROTATED:
        return attrs["standard_name"] == role
    bare = _UNIT_IN_NAME.sub("", str(name).lower())
    if bare == "t" and re.search(r"^(k|kelvin|c|f|celsius)$|^deg|°", attrs["units"]):
        bare = "temperature"
    described = f"{bare} {variable.attrs.get('long_name', '')}".lower()
    return (
        bare in _SPELLINGS[role]
        or (role in GLOBE and attrs["units"].startswith("rad") and role[:3] in described)
        or attrs["units"] in _UNITS.get(role, ())
        or attrs["standard_name"] == _STANDARD_NAMES.get(role, role)
        or attrs["axis"] == {"time": "t"}.get(role, role)
        or (role == "time" and (is_time(variable) or " since " in attrs["units"]))
    )


def hints_at(role: str, name: Hashable) -> bool:
    """Return whether a name such as utm_x or GridNorthing may be that of an x or a y."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))
    return any(_HINTS[role].fullmatch(word.lower()) for word in words)


def pair_among(dataset: xr.Dataset, names: Iterable[Hashable], roles: Sequence[str]) -> list[str]:
    """Return the names that play two roles, or none. Coordinates go before other variables."""
    ranked = sorted(
        map(str, names),
        key=lambda name: (
            not dataset[name].ndim,
            name not in dataset.coords,
            name not in dataset.dims,
        ),
    )
    pair = [
        next((name for name in ranked if plays(role, name, dataset[name].variable)), "")
        for role in roles
    ]
    return pair if len(set(pair) - {""}) == 2 else []


def hinted_pair(names: Iterable[Hashable]) -> list[str]:
    """Return two names that may be those of an x and a y, or none."""
    names = list(names)
    east, north = ([str(name) for name in names if hints_at(role, name)] for role in FLAT)
    return next(([x, y] for x in east for y in north if x != y), [])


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
    for pair in (GLOBE, FLAT):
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


def time_axis(geometry: Geometry) -> str | None:
    """Return the axis that holds dates, or else the one that is named like a time."""
    named_so = (axis for axis in geometry.axes if plays("time", axis, xr.Variable((), 0)))
    return next(iter(geometry.times or named_so), None)


def first_of(variable: xr.Variable) -> Any:
    """Return the first entry that is not missing, among the first few."""
    head = variable[(0,) * (variable.ndim - 1) + (slice(1000),) * bool(variable.ndim)]
    return next((one for one in head.values.flat if one is not None and one == one), None)


def is_time(variable: xr.Variable) -> bool:
    """Return whether the variable holds dates or durations, in any calendar."""
    if variable.dtype.kind == "O":
        first = first_of(variable)
        return isinstance(first, datetime.date) or hasattr(first, "calendar")
    return variable.dtype.kind in "Mm"
