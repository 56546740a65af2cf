"""Targets as commands and workflows give them: a path or a grid, and perhaps a reference system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import hpipe
from hpipe.errors import DataError
from hpipe.readers.files import as_dataset
from hpipe.readers.reference import referenced


def targets_from(given: str | Mapping[str, Any] | None, crs: Any) -> Any:
    """Return the `targets` of krige or simulate."""
    if isinstance(given, Mapping):
        if "crs" in given:
            raise DataError("crs is not an axis. Give it beside the grid: --crs, or in [targets].")
        return hpipe.grid(**given, crs=crs)
    if crs is None:
        return given
    if given is None:
        raise DataError("The targets have a crs, and no grid or path. Give one, or leave it out.")
    dataset = as_dataset(given)
    marked = (name for name, one in dataset.items() if "grid_mapping" in one.attrs)
    return referenced(dataset, next(marked, None), crs)[0]
