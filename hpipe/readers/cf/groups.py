"""Files of several parts: the groups of netCDF, HDF and zarr, and layers, sheets and hypercubes."""

from __future__ import annotations

import posixpath
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.readers.coordinates import is_usual_name

_PHONY = "phony_dim_"


def pick(
    parts: Mapping[str, Iterable[Any]], value: str | None, kind: str, path: str
) -> tuple[str, dict[str, str]]:
    """Return the part that `value` means, and the renaming that gives its variable that name.

    `parts` has the names in each. "part/name" may leave out any levels of a nested part.
    """
    held = [(part, str(name)) for part, names in parts.items() for name in names]
    found = [pair for pair in held if value is None or _means(value, *pair)]
    for exact in (
        [
            (part, name)
            for part, name in found
            if posixpath.join(part, name) in (value, f"/{value}")
        ],
        [(part, name) for part, name in found if name == value],
    ):
        found = exact or found
    among = list(dict.fromkeys(part for part, _ in found)) or list(parts)
    if len(among) == 1:
        spelt_out = value is not None and "/" in value and len(found) == 1
        return among[0], {found[0][1]: str(value)} if spelt_out else {}
    if not parts:
        raise DataError(f"{path} has no {kind} with data. Give another file.")
    offered = choices(value or "", [posixpath.join(*pair).lstrip("/") for pair in found or held])
    if value is not None and not found:
        raise DataError(f"No {kind} of {path} has {value!r}. {offered}")
    raise DataError(
        f"More than one {kind} of {path} has {repr(value) if value else 'data'}: "
        f'{", ".join(among[:20])}. Say which, with value="{kind}/name". {offered}'
    )


def _means(value: str, part: str, name: str) -> bool:
    value, name = value.strip().lower(), name.lower()
    if value != name and not value.endswith("/" + name):
        return False
    levels = iter(part.lower().split("/"))
    return all(level in levels for level in value.removesuffix(name).split("/") if level)


def from_groups(groups: Mapping[str, xr.Dataset], value: str | None, path: str) -> xr.Dataset:
    """Return the group that holds the value, with what the groups around it have on its sites."""
    if len(groups) == 1:
        return next(iter(groups.values()))
    groups = {posixpath.join("/", name.strip(".")): group for name, group in groups.items()}
    names = {
        where: [name for name, one in group.data_vars.items() if value or _is_field(name, one)]
        for where, group in groups.items()
    }
    if value is None and (names["/"] or not any(names.values())):
        home, renaming = "/", dict[str, str]()
    else:
        home, renaming = pick(names, value, "group", path)
    referred = _referred_to(groups, home)
    dataset = groups[home].copy()
    for name, variable in referred.items():
        dataset = _with(dataset, name, variable)
    for ring in _rings(groups, home):
        counts = Counter(name for where in ring for name in groups[where].variables)
        for where in ring:
            for name, variable in groups[where].variables.items():
                if counts[name] == 1:  # of two that are equally near, neither is the right one
                    dataset = _with(dataset, name, variable)
    for dim in [dim for dim in dataset.dims if str(dim).startswith(_PHONY)]:
        along = [name for name, one in dataset.variables.items() if one.dims == (dim,)]
        if len(along) == 1 and along[0] not in groups[home]:
            dataset = dataset.swap_dims({dim: along[0]})
    return dataset.rename_vars(renaming)


def _is_field(name: Any, variable: xr.DataArray) -> bool:
    return variable.ndim > 0 and variable.dtype.kind in "fiu" and not is_usual_name(str(name))


def _referred_to(groups: Mapping[str, xr.Dataset], home: str) -> dict[Any, xr.Variable]:
    """Return the variables that the group's attributes name by path, and shorten those names."""
    found = {}
    for variable in groups[home].variables.values():
        for key in {"coordinates", "grid_mapping"} & set(variable.attrs):
            words = str(variable.attrs[key]).split()
            variable.attrs[key] = " ".join(map(posixpath.basename, words))
            for word in words:
                where, name = posixpath.split(posixpath.normpath(posixpath.join(home, word)))
                if where in groups and name in groups[where].variables:
                    found[name] = groups[where].variables[name]
    return found


def _rings(groups: Mapping[str, xr.Dataset], home: str) -> list[list[str]]:
    """Return the groups in which CF looks, nearest first: those above, then those beside."""
    above = [home]
    while above[-1] != "/":
        above.append(posixpath.dirname(above[-1]))
    parent = posixpath.join(posixpath.dirname(home), "")
    below = [where for where in groups if where.startswith(posixpath.join(home, ""))]
    beside = [where for where in groups if where.startswith(parent) and where not in below]
    rings = [*([where] for where in above[1:]), below, beside]
    return [[where for where in ring if where in groups and where != home] for ring in rings]


def _with(dataset: xr.Dataset, name: Any, variable: xr.Variable) -> xr.Dataset:
    """Add another group's variable if it fits. HDF's unnamed dimensions are matched by length."""
    if name in dataset.variables:
        return dataset
    dims = variable.dims
    if any(str(dim).startswith(_PHONY) for dim in dims):
        twins = {one.dims for one in dataset.variables.values() if one.shape == variable.shape}
        alike = [[d for d, n in dataset.sizes.items() if n == size] for size in variable.shape]
        if len(twins) != 1 and any(len(found) != 1 for found in alike):
            return dataset
        dims = twins.pop() if len(twins) == 1 else tuple(found[0] for found in alike)
    if len(set(dims)) < len(dims) or tuple(map(dataset.sizes.get, dims)) != variable.shape:
        return dataset
    fitted = xr.Variable(dims, variable.data, variable.attrs, variable.encoding)
    return dataset.assign({name: fitted})
