"""A user's targets, read in the terms of a store's observations."""

from __future__ import annotations

from typing import Any

from hpipe.errors import DataError
from hpipe.pipeline.predict.results import header_of, source_grid
from hpipe.readers.sites import Sites
from hpipe.readers.targets import read_targets
from hpipe.store.store import Store


def targets_for(store: Store, targets: Any) -> Sites:
    """Return a user's targets, or the source's own grid for None."""
    if targets is None:
        return source_grid(store)
    along = store.manifest.naming.replicates
    sites = read_targets(targets, header_of(store), along)
    if along in sites.dims:
        raise DataError(f"The targets vary along {along!r}, the replicates. Select one step of it.")
    return sites
