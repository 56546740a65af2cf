"""From a result of any size and shape to the few small layers that a picture shows."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.model.tags import VARIABLE
from hpipe.pipeline.predict.subsets import selected
from hpipe.plots.frames import Placing, drawable, placing_of
from hpipe.readers.coordinates import plays

#: A layer has at most about so many sites, and all the layers of one name so many.
_MOST_SITES, _MOST_IN_ALL = 300_000, 2_000_000
#: Of these, only the first is shown.
_COPIES = ("draw", "replicate", "threshold")
_UNITS, _DAY = "variable_units", np.timedelta64(1, "D")


@dataclass(frozen=True)
class Layer:
    name: str
    #: In memory, with no dimensions but those of its axes.
    field: xr.DataArray
    placing: Placing
    is_data: bool = False

    @property
    def role(self) -> str:
        if is_parameter(self.field):
            return "parameter"
        return "sd" if self.name == "sd" else "chance" if _is_chance(self.name) else "value"


@dataclass(frozen=True)
class Row:
    """One variable at one step. Either label may be empty."""

    variable: str
    step: str
    layers: list[Layer]

    @property
    def main(self) -> Layer:
        return next((one for one in self.layers if not one.is_data), self.layers[0])


def is_parameter(field: xr.DataArray) -> bool:
    return field.attrs.get("long_name") in ("local variance", "local range", "local nugget")


def _is_chance(name: Hashable) -> bool:
    return bool(re.fullmatch(r"exceedance(_.+)?", str(name)))


def shown_of(result: xr.Dataset) -> xr.Dataset:
    """Return the variables of a result that a picture shows, the main one first."""
    pairs = (["prediction", "sd"], ["filled", "sd"])
    names = next((pair for pair in pairs if set(pair) <= set(result)), list(result.data_vars)[:1])
    names += [*filter(_is_chance, result)][: "prediction" in names]
    names = [name for name, one in result.items() if is_parameter(one)] or names
    if not names or not result[names[0]].size:
        raise DataError("There is nothing to plot. Give a result of krige or simulate.")
    return result[names]


def rows_of(result: xr.Dataset, data: xr.Dataset | None, most_steps: int) -> list[Row]:
    """Return a row for each variable at up to so many steps, from the first to the last."""
    placing = placing_of(result)
    along, labels = _steps(result, placing)
    if len(placing.axes) == 1 or any(map(is_parameter, result.values())):
        most_steps = 1
    steps = labels[
        np.linspace(0, len(labels) - 1, min(len(labels), most_steps)).round().astype(int)
    ]
    small = drawable(_thinned(result, placing, along, steps).compute(), placing)
    sheets = [
        _flat(_at(one, placing, along, step), placing)
        for one in _each_variable(small, placing)
        for step in steps
    ]
    reach = _reach(labels)
    seen = _data_beside(sheets, data, along, reach) if data else [[] for _ in sheets]
    rows = []
    for sheet, before in zip(sheets, seen, strict=True):
        if not before and set(sheet) == {"filled", "sd"}:
            before = [Layer("data", sheet["filled"].where(sheet["sd"] == 0), placing, True)]
        layers = [Layer(_title(one), _with_units(one), placing) for one in sheet.values()]
        hidden = [along, *(dim for dim in result.dims if dim not in (along, VARIABLE, *_COPIES))]
        step = ", ".join(
            f"{name} = {_spelt(sheet[name].values, reach)}"
            for name in hidden
            if name in sheet.coords and not sheet[name].ndim
        )
        variable = str(sheet[VARIABLE].item()) if VARIABLE in sheet.coords else ""
        rows.append(Row(variable, step, [*before, *layers]))
    return rows


def _located(fields: xr.Dataset, placing: Placing) -> list[Hashable]:
    return [*dict.fromkeys(dim for axis in placing.axes for dim in fields[axis].dims)]


def _steps(fields: xr.Dataset, placing: Placing) -> tuple[Hashable | None, Any]:
    """Return the dimension to step along, or a column of recurring times, and its labels."""
    located, main = _located(fields, placing), next(iter(fields.values()))
    for dim, size in main.sizes.items():
        if dim not in (*located, VARIABLE, *_COPIES) and size > 1:
            return dim, main[dim].values
    for name, one in main.coords.items():
        is_column = one.dims == tuple(located) and one.ndim == 1 and name not in placing.axes
        if is_column and len(placing.axes) == 2 and plays("time", name, one.variable):
            times = one[:: math.ceil(one.size / _MOST_IN_ALL)].dropna(one.dims[0]).values
            if 0 < len(labels := np.unique(times)) <= len(times) / 3:
                return name, labels
    return None, np.zeros(1)


def _strides(fields: xr.Dataset, dims: list[Hashable], most: float) -> dict[Any, Any]:
    """Return strides that leave about so many sites. A short side is spared."""
    strides = {}
    for done, dim in enumerate(sorted(dims, key=fields.sizes.__getitem__)):
        stride = max(math.ceil(fields.sizes[dim] / most ** (1 / (len(dims) - done))), 1)
        strides[dim] = slice(None, None, stride)
        most /= max(math.ceil(fields.sizes[dim] / stride), 1)
    return strides


def _thinned(fields: xr.Dataset, placing: Placing, along: Any, steps: Any) -> xr.Dataset:
    located = _located(fields, placing)
    indexers: dict[Any, Any] = {dim: slice(1) for dim in fields.dims if dim != VARIABLE}
    most = min(_MOST_SITES, _MOST_IN_ALL / len(steps) / fields.sizes.get(VARIABLE, 1))
    if along in fields.dims:
        indexers[along] = [int(np.argmax(fields[along].values == step)) for step in steps]
    elif along is not None:
        most = _MOST_IN_ALL
    found = selected(fields, indexers | _strides(fields, located, most))
    return found.assign_coords({along: steps}) if along in fields.dims else found


def _matching(labels: Any, label: Any, reach: Any = None) -> Any:
    """Return the positions of a label, or else of those within reach of it, nearest first."""
    try:
        same = np.flatnonzero(labels == label)
        if len(same) or reach is None:
            return same
        gaps = np.abs(labels - label)
        return np.argsort(gaps)[: np.count_nonzero(gaps < reach)]
    except TypeError:  # labels of another kind
        return np.zeros(0, int)


def _reach(labels: Any) -> Any:
    """Return half the least distance between steps, if they are numbers or dates."""
    distinct = np.unique(labels) if labels.dtype.kind in "fiuMm" else ()
    return np.diff(distinct).min() / 2 if len(distinct) > 1 else None


def _at(
    fields: xr.Dataset, placing: Placing, name: Any, label: Any, reach: Any = None
) -> xr.Dataset:
    """Return the step of a dimension, or the rows of a table, that have a label."""
    if name not in fields.coords or fields[name].ndim != 1 or name in placing.axes:
        return fields
    (dim,), found = fields[name].dims, _matching(fields[name].values, label, reach)
    if dim in _located(fields, placing):
        fields = fields.isel({dim: found})
    else:
        fields = fields.isel({dim: found[0]}) if len(found) else fields.isel({dim: 0}).where(False)
    return fields.drop_vars(name).assign_coords({name: label})


def _each_variable(fields: xr.Dataset, placing: Placing) -> Iterator[xr.Dataset]:
    for name in _COPIES:
        if name in fields.coords and fields[name].ndim:
            fields = _at(fields, placing, name, fields[name].values[0])
    names = fields[VARIABLE].values.ravel().tolist() if VARIABLE in fields.coords else [None]
    return (_at(fields, placing, VARIABLE, name) for name in dict.fromkeys(names))


def _flat(fields: xr.Dataset, placing: Placing) -> xr.Dataset:
    located = _located(fields, placing)
    return fields.isel(dict.fromkeys(fields.dims, 0) | _strides(fields, located, _MOST_SITES))


def _data_beside(
    sheets: list[xr.Dataset], data: xr.Dataset, along: Any, reach: Any
) -> list[list[Layer]]:
    """Return the data of each sheet's variable and step. They are read once for all."""
    placing = placing_of(data)
    data = data.isel(_strides(data, _located(data, placing), _MOST_IN_ALL))
    data = data.assign_coords({name: one.variable.compute() for name, one in data.coords.items()})
    if along in sheets[0].coords and along not in data.coords:
        times = (name for name, one in data.coords.items() if plays("time", name, one.variable))
        if plays("time", along, sheets[0][along].variable) and (own := next(times, None)):
            data = data.rename({own: along})
    found = []
    for sheet in sheets:
        some = data
        for name, one in sheet.coords.items():
            if not one.ndim:
                some = _at(some, placing, name, one.values[()], reach if name == along else None)
        found.append(_flat(some, placing))
    return [
        [
            Layer(str(name), _with_units(one), placing, True)
            for name, one in drawable(some, placing).items()
        ]
        for some in dask.compute(*found)
    ]


def _with_units(field: xr.DataArray) -> xr.DataArray:
    if _UNITS in field.coords and field[_UNITS].size and not _is_chance(field.name):
        units = field[_UNITS].values.flat[0]
        return field.assign_attrs(units=units if isinstance(units, str) else "")
    return field


def _title(field: xr.DataArray) -> str:
    """An exceedance is named with its threshold, as a table names it."""
    if field.name != "exceedance":
        return str(field.name)
    if "threshold" in field.coords:
        return f"exceedance_{float(field['threshold']):g}"
    stated = re.search(r"exceeds (\S+)$", str(field.attrs.get("long_name")))
    return f"exceedance_{stated[1]}" if stated else "exceedance"


def _spelt(label: Any, reach: Any) -> str:
    """Steps that are days apart need no hours."""
    if label.dtype.kind == "M" and isinstance(reach, np.timedelta64) and reach > _DAY:
        return str(label.astype("datetime64[D]"))
    text = str(pd.Index(np.atleast_1d(label)).astype(str)[0])[:19].removesuffix(" 00:00:00")
    text = re.sub(r"( \d\d:\d\d):00$", r"\1", text)
    return f"{float(label):.6g}" if label.dtype.kind == "f" else text
