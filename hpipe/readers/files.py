"""Opening whatever a user hands over as an xarray Dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.cf.attributes import notes_of, with_notes
from hpipe.readers.cf.missing import with_gaps
from hpipe.readers.cf.ragged import unpacked
from hpipe.readers.chunks import CHUNK_NUMBERS, chunks_for
from hpipe.readers.coordinates import plays
from hpipe.readers.formats import open_path
from hpipe.readers.formats.columns import SITE
from hpipe.readers.formats.frames import from_frame
from hpipe.readers.formats.text_fields import ZONE
from hpipe.readers.formats.vector import from_shapes, is_shapes
from hpipe.readers.paths import expanded, sidecars

#: The attributes on which files must agree to be joined, and what each says.
_MEANINGS = {"units": "units", "crs_wkt": "reference system"}


def paths_of(source: Any) -> list[str]:
    """Return the files and folders that a source stands for. An object stands for none."""
    return [one for path in expanded(source) for one in (path, *sidecars(path))]


def as_dataset(source: Any, value: str | None = None) -> xr.Dataset:
    """Return paths or an object as a lazy Dataset, with NaN for whatever it marks as missing.

    `value` picks the group, layer or sheet that holds it, and may be spelt "group/name".
    """
    if paths := expanded(source):
        datasets = [open_path(path, value) for path in paths]
        return datasets[0] if len(paths) == 1 else _joined(paths, datasets)
    if is_shapes(source):
        return from_shapes(source, value)
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "value")
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if isinstance(source, xr.DataArray):
        clash = source.name is None or source.name in source.coords
        source = source.to_dataset(name="value" if clash else str(source.name))
    if isinstance(source, xr.Dataset):
        return unpacked(with_gaps(_streamed(source), value), value)
    raise DataError(
        f"Cannot read a {type(source).__name__}. Give a path, an xarray DataArray or Dataset, a "
        "pandas DataFrame, or a pair (X, y)."
    )


def _streamed(dataset: xr.Dataset) -> xr.Dataset:
    """Chunk the large variables that xarray has yet to read, and would read whole."""
    dataset = dataset.copy()
    for name, one in list(dataset.variables.items()):
        if one.size > CHUNK_NUMBERS and one.chunks is None and not one._in_memory:
            stored = [one.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in one.dims]
            chunks = chunks_for(one.shape, [int(np.max(size)) for size in stored])
            dataset[name] = one.chunk(dict(zip(one.dims, chunks, strict=True)))
    return dataset


def _joined(paths: list[str], datasets: list[xr.Dataset]) -> xr.Dataset:
    """Join files along time, in order of time, or tables one below another."""
    first = datasets[0]
    _check_alike(paths, datasets)
    times = [
        str(name)
        for name, one in first.coords.items()
        if one.ndim < 2 and plays("time", name, one.variable)
    ]
    varying = [
        name
        for name in times
        if not all(one[name].variable.equals(first[name].variable) for one in datasets)
    ]
    if len(first.dims) == 1 and (not first.coords or set(first.dims) <= {SITE, "row"}):
        joined = _concatenated(paths, datasets, str(next(iter(first.dims))), "minimal", [])
        for name, variable in joined.variables.items():  # any file's fault is the column's
            variable.attrs = {
                key: value for part in datasets for key, value in part[name].attrs.items()
            }
        return joined
    if not times:
        raise DataError(
            f"{paths[0]} has no time to join the files along. Join them with xarray, and pass the "
            "result."
        )
    along = (varying or times)[0]
    if first[along].ndim:
        joined = _concatenated(paths, datasets, str(first[along].dims[0]), "minimal", varying)
    else:
        joined = _concatenated(paths, datasets, along, "all", varying)
    if len(set(joined[along].values.tolist())) < joined[along].size:
        raise DataError(
            f"The files from {paths[0]} on repeat some steps of {along}. Give each step once."
        )
    return joined.sortby(along)


def _check_alike(paths: list[str], datasets: list[xr.Dataset]) -> None:
    first = datasets[0]
    for path, one in zip(paths, datasets, strict=True):
        if set(one.variables) != set(first.variables):
            raise DataError(
                f"{path} and {paths[0]} hold different variables. Give files of one kind."
            )
        for name, variable in one.variables.items():
            other = first.variables[name]
            differing = [
                meaning
                for key, meaning in _MEANINGS.items()
                if variable.attrs.get(key) != other.attrs.get(key)
            ]
            if (ZONE in variable.attrs) != (ZONE in other.attrs):
                differing.append("time zone")
            if differing:
                raise DataError(
                    f"{name} has other {differing[0]} in {path} than in {paths[0]}. Convert it, "
                    "and join the files with xarray."
                )


def _concatenated(
    paths: list[str], datasets: list[xr.Dataset], dim: str, data_vars: Any, coords: list[str]
) -> xr.Dataset:
    try:
        joined = xr.concat(
            datasets,
            dim,
            data_vars=data_vars,
            coords=[name for name in coords if name != dim] or "minimal",
            join="exact",
            compat="equals",
            combine_attrs="drop_conflicts",
        )
    except (ValueError, TypeError):
        raise DataError(
            f"The files from {paths[0]} on are not on one grid, or differ in their types. Join "
            "them with xarray, and pass the result."
        ) from None
    return with_notes(joined, *(note for one in datasets for note in notes_of(one)))
