"""A user's targets, read in the terms of a store's observations."""

from __future__ import annotations

from typing import Any

from hpipe.errors import DataError
from hpipe.pipeline.predict.results import source_grid
from hpipe.readers.coordinates import calendar_of, is_time
from hpipe.readers.sites import Sites
from hpipe.readers.targets import read_targets
from hpipe.store.store import Store


def targets_for(store: Store, targets: Any) -> Sites:
    """Return a user's targets, or the source's own grid for None."""
    header, along = store.manifest.header, store.manifest.naming.replicates
    if targets is None:
        return source_grid(store)
    sites = read_targets(targets, header.geometry, header.covariates)
    for axis, numbers in zip(header.geometry.axes, sites.coordinates, strict=True):
        if axis in header.geometry.times:
            dated = [
                one
                for one in sites.labels.variables.values()
                if one.dims == numbers.dims and is_time(one)
            ]
            own = calendar_of(store.labels()[axis].variable)
            if dated and own not in map(calendar_of, dated):
                raise DataError(
                    f"The observations' {axis} is in the {own} calendar, and the targets' is not. "
                    "Convert it."
                )
    if along in sites.dims:
        raise DataError(f"The targets vary along {along!r}, the replicates. Select one step of it.")
    return sites
