"""The axes that a kernel acts on, and the one that is time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from hpipe.errors import ModelError, choices
from hpipe.model.geometry import Geometry

#: What a time axis that holds plain numbers may be called.
_TIMES = ("time", "t", "date", "year", "month", "day", "hour")


class Subspace(NamedTuple):
    """Some axes as a geometry of their own, and which embedded coordinates they are."""

    geometry: Geometry
    columns: tuple[int, ...]


def checked_axes(given: Any) -> tuple[str, ...] | None:
    """Return `axes=` as a tuple of names, or None for all of them."""
    if given is None:
        return None
    names = (given,) if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise ModelError(f'axes is {given!r}. Give the names of axes, such as ("lon", "lat").')
    return tuple(map(str, names))


def axis_named(name: str, geometry: Geometry) -> str:
    """Return the geometry's spelling of an axis."""
    if name in geometry.axes:
        return name
    alike = [axis for axis in geometry.axes if axis.lower() == name.lower()]
    if len(alike) != 1:
        raise ModelError(
            f"The kernel has the axis {name!r}, and the data are on the {geometry}. "
            f"{choices(name, geometry.axes)}"
        )
    return alike[0]


def subspace(geometry: Geometry, names: Sequence[str] | None) -> Subspace:
    """Return these axes in the order given, but with the sphere's two first."""
    if names is None:
        return Subspace(geometry, tuple(range(geometry.dimensions)))
    axes = [axis_named(name, geometry) for name in names]
    if len(set(axes)) < len(axes):
        raise ModelError(f"axes is {tuple(names)!r}, which names an axis twice. Name each once.")
    pair = geometry.axes[: 2 * geometry.sphere]
    curved = tuple(axis for axis in pair if axis in axes)
    if len(curved) == 1:
        raise ModelError(
            f"A kernel cannot act on {curved[0]!r} alone: on the sphere {' and '.join(pair)} go "
            'together. Name both, or prepare with geometry="plane".'
        )
    flat = tuple(axis for axis in axes if axis not in pair)
    times = tuple(axis for axis in flat if axis in geometry.times)
    columns = [geometry.axes.index(axis) + geometry.sphere for axis in flat]
    own = Geometry(bool(curved), curved + flat, times)
    return Subspace(own, (*range(3 * own.sphere), *columns))


def space_axes(geometry: Geometry) -> tuple[str, ...]:
    """Return the axes that are not times, or all if there is no other."""
    if geometry.sphere:
        return geometry.axes[:2]
    times = geometry.times or [axis for axis in geometry.axes if axis.lower() in _TIMES]
    return tuple(axis for axis in geometry.axes if axis not in times) or geometry.axes


def time_axis(geometry: Geometry, user: str, remedy: str) -> str:
    """Return the one axis of dates, or else the one that is named like a time, or the only one."""
    named = [axis for axis in geometry.axes if axis.lower() in _TIMES]
    found = geometry.times or named or geometry.axes
    if len(found) != 1:
        raise ModelError(
            f"{user} cannot tell which axis of the {geometry} is time: it looks for one axis that "
            f"holds dates, or is called 'time'. {remedy}"
        )
    return found[0]
