"""What readers say of a Dataset: its reference system, and notes for the summary."""

from __future__ import annotations

from typing import Any

import xarray as xr

_NOTES, _BETWEEN, _MAPPING = "hpipe_notes", "; ", "spatial_ref"


def notes_of(dataset: xr.Dataset) -> list[str]:
    return [note for note in str(dataset.attrs.get(_NOTES, "")).split(_BETWEEN) if note]


def with_notes(dataset: xr.Dataset, *notes: str) -> xr.Dataset:
    """Return the dataset with these notes for the summary, after any that it has."""
    text = _BETWEEN.join(dict.fromkeys([*notes_of(dataset), *notes]))
    return dataset.assign_attrs({_NOTES: text}) if text else dataset


def with_system(dataset: xr.Dataset, crs: Any, axes: tuple[str, str], **more: str) -> xr.Dataset:
    """Return the dataset with a grid mapping, and with CF attributes on its east and north axes."""
    dataset = dataset.copy()
    for name, axis in zip(axes, "XY", strict=True):
        dataset[name].attrs["axis"] = axis
    if crs is None:
        return dataset
    meanings = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
    if crs.is_geographic:
        meanings = [
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        ]
    for name, attrs in zip(axes, meanings, strict=True):
        dataset[name].attrs.update(attrs if crs.is_projected or in_degrees(crs) else {})
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = _MAPPING
    mapping = crs.to_cf()
    mapping |= {_MAPPING: mapping["crs_wkt"], **more}
    return dataset.assign_coords({_MAPPING: ((), 0, mapping)})


def in_degrees(crs: Any) -> bool:
    """Return whether a system's axes are true longitude and latitude, in degrees."""
    return bool(
        crs is not None
        and crs.is_geographic
        and not crs.is_derived
        and crs.axis_info[0].unit_name.lower().startswith("degree")
    )
