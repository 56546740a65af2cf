"""Outputs at targets, which are reused only if the targets' labels are unchanged too."""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.pipeline.keys import key_of, labels_key, plain_targets
from hpipe.readers.files import paths_of
from hpipe.readers.horizontal import naming_axes
from hpipe.readers.sites import Sites
from hpipe.store.place import Place
from hpipe.writers.formats import FORMATS
from hpipe.writers.labels import plain_values
from hpipe.writers.output import Output

_TABLES: dict[str, Any] = {
    ".csv": lambda path: pd.read_csv(path, dtype=str, keep_default_na=False),
    ".parquet": lambda path: pd.read_parquet(path).astype(object).fillna("").astype(str),
}


def output_at(
    sites: Sites,
    path: str | os.PathLike[str],
    overwrite: bool,
    inputs: Sequence[Any],
    suffix: str = "",
) -> Output:
    """Return the output of a result at these sites, which may be among its `inputs`."""
    dims, shape, names, digest = (
        plain_targets(sites) if any(one is sites for one in inputs) else [None] * 4
    )

    def key_with(labels: Any) -> str:
        return key_of(*([dims, shape, labels, digest] if one is sites else one for one in inputs))

    def is_unlabelled_key(stored: Any) -> bool:
        """Keys of hpipe 0.1 hold only the names of labels, so the labels in the file must tell."""
        optional = [str(name) for name, one in sites.labels.variables.items() if _is_new(name, one)]
        subsets = (
            kept for n in range(len(optional) + 1) for kept in itertools.combinations(optional, n)
        )
        always = [name for name in names or () if name not in optional]
        keys = (key_with(sorted([*always, *kept])) for kept in itertools.islice(subsets, 1024))
        known = stored == key_with(names) or stored in keys
        return known and _holds_labels(output.place, output.suffix, sites)

    key = key_of(key_with(names), labels_key(sites))
    output = Output(path, key, overwrite, suffix, is_unlabelled_key)
    output.check(blank(sites))
    return output


def read_paths(source: Any) -> list[str]:
    """Return the files and folders that a source names, or that xarray opened it from."""
    if isinstance(source, dict):
        return [path for one in source.values() for path in read_paths(one)]
    if not isinstance(source, xr.Dataset | xr.DataArray):
        return paths_of(source)
    parts = source.variables if isinstance(source, xr.Dataset) else source.coords
    origins = (one.encoding.get("source") for one in (source, *parts.values()))
    return [origin for origin in origins if isinstance(origin, str)]


def blank(sites: Sites) -> xr.Dataset:
    """Return a result that has the sites' shape and labels, and takes no memory."""
    labels = naming_axes(sites.labels.drop_vars(list(sites.labels.data_vars)), sites.geometry)
    return labels.assign({"blank value": (sites.dims, np.broadcast_to(0.0, sites.shape))})


def _is_new(name: Any, label: xr.Variable) -> bool:
    """Return whether hpipe 0.1 may have left this label out of its results."""
    is_text = label.ndim == 1 and label.dtype.kind in "OU" and str(name).isidentifier()
    return not is_text and label.dims != (name,)


def _holds_labels(place: Place, suffix: str, sites: Sites) -> bool:
    """Return whether the labels that an output has are those of the sites."""
    if suffix in _TABLES:
        with tempfile.TemporaryDirectory() as folder:
            FORMATS[suffix].load().write(blank(sites), fresh := Path(folder) / f"labels{suffix}")
            old, new = _TABLES[suffix](place.url), _TABLES[suffix](fresh)
        shared = [name for name in new if name in old and name in sites.labels.variables]
        return np.array_equal(old[shared].drop_duplicates(), new[shared].drop_duplicates())
    source, engine = (place.zarr(), "zarr") if suffix == ".zarr" else (place.url, "netcdf4")
    with xr.open_dataset(source, engine=engine, decode_timedelta=False) as stored:
        return all(
            _same(stored.variables[name], one)
            for name, one in sites.labels.variables.items()
            if name in stored.variables
        )


def _same(old: xr.Variable, new: xr.Variable) -> bool:
    first, second = (xr.Variable(one.dims, plain_values(one)) for one in (old, new))
    return first.equals(second) and all(
        np.array_equal(np.ravel(value).astype(str), np.ravel(new.attrs.get(name, "")).astype(str))
        for name, value in old.attrs.items()
    )
