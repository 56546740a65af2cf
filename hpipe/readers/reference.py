"""Reference systems: finding them, and moving coordinates between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpipe.readers.sites import Sites

if TYPE_CHECKING:
    import pyproj


def crs_of(sites: Sites) -> pyproj.CRS | None:
    """Return the system of the sites' first two `coordinates`, which run east and then north."""
    import pyproj

    if sites.geometry.crs:
        return pyproj.CRS(sites.geometry.crs)
    return pyproj.CRS(4326) if sites.geometry.sphere else None
