"""What a user asks to hold out, as a dealing of a store's sites into folds."""

from __future__ import annotations

import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe import limits
from hpipe.arrays import Ints
from hpipe.errors import DataError, choices
from hpipe.model.checks import finite, positive, whole
from hpipe.model.geometry import DATES
from hpipe.model.tags import INSTRUMENT, VARIABLE
from hpipe.pipeline.predict.results import header_of
from hpipe.pipeline.solvers.folds import KEPT, Blocks, Dealing, Everywhere, Future, Groups
from hpipe.readers.conventions.labels import with_plain_types
from hpipe.readers.conventions.measures import in_measure
from hpipe.readers.coordinates import time_axis
from hpipe.runtime.graph import for_each
from hpipe.store.parts import PartRef
from hpipe.store.store import Store

GROUPS = ("station", "day", VARIABLE, INSTRUMENT)
#: Up to this many groups are counted out evenly. More are even enough by chance.
_MOST_COUNTED = 4096


def check_hold_out(blocks: Any = None, by: Any = None, future: Any = None) -> None:
    """Raise unless at most one thing is to be held out, and it is of a known kind."""
    asked = {"blocks": blocks, "by": by, "future": future}
    if len(given := [name for name, one in asked.items() if one is not None]) > 1:
        raise DataError(f"{' and '.join(given)} each say what to hold out. Give one of them.")
    if by is not None and not (isinstance(by, str) and by in GROUPS):
        raise DataError(f"Cannot hold out by {by!r}. {choices(by, GROUPS)}")


def dealing_for(
    store: Store, blocks: Any, by: str | None, future: Any, folds: int, seed: int
) -> Dealing | None:
    """Return the dealing that the options of `cross_validate` ask for, if any."""
    check_hold_out(blocks, by, future)
    if future is not None:
        return _future(store, future)
    if blocks is None and by is None:
        return None
    if by in (VARIABLE, INSTRUMENT):
        if not (kinds := store.manifest.header.geometry.kinds).groups or kinds.grouping != by:
            raise DataError(f"The observations have one {by}. Hold out blocks or single values.")
        return Everywhere(0)
    count, seed = limits.count("folds", folds), whole("seed", seed, 0, 2**32)
    return _groups(store, by, count, seed) if by else _blocks(store, blocks, count, seed)


def group_named(store: Store, name: str | None) -> int | None:
    groups = store.manifest.header.geometry.kinds.groups
    if name is not None and name not in groups:
        raise DataError(
            f"only is {name!r}, which is no variable or instrument. {choices(name, groups)}"
        )
    return None if name is None else groups.index(name)


def folds_of_buckets(store: Store, dealing: Dealing) -> dict[int, list[int]]:
    """Return the folds that may have sites in each bucket's cell."""
    buckets = store.manifest.outline.buckets
    return dict(zip(buckets, _from_buckets(store, _folds_in, dealing), strict=True))


def _from_buckets(store: Store, read: Any, dealing: Dealing) -> list[Any]:
    return for_each("deal", read, tuple(map(store.part, store.manifest.outline.buckets)), dealing)


def _folds_in(ref: PartRef, dealing: Dealing) -> list[int]:
    part = ref.read()
    numbers = dealing.numbers(part.tree.points[part.counts > 0], ref.header)
    return np.setdiff1d(numbers, [KEPT]).tolist()  # type: ignore[no-any-return]


def _blocks(store: Store, blocks: Any, count: int, seed: int) -> Blocks:
    size, header = positive("blocks", blocks), store.manifest.header
    extent = np.max(np.ptp(header.box, axis=0) / header.scales)
    limits.at_most(int(min(float(extent) / size, 1e300)), limits.MOST_BLOCKS, "blocks across")
    if size >= extent:
        raise DataError(f"One block of size {size:g} covers all the sites. Give a smaller size.")
    return Blocks(size, count, seed)


def _groups(store: Store, by: str, count: int, seed: int) -> Groups:
    geometry = store.manifest.header.geometry
    if by == "day":
        axis, column = _time(store, "days")
        groups = Groups((column,), axis in geometry.times, seed)
    else:
        time = time_axis(geometry)
        space = geometry.east_north or [axis for axis in geometry.axes if axis != time]
        columns = (0, 1, 2) if geometry.sphere else tuple(map(geometry.axes.index, space))
        groups = Groups(columns, False, seed)
    hashes = np.unique(np.concatenate(_from_buckets(store, _first_hashes, groups)))
    if len(hashes) < 2:
        raise DataError(f"All the sites are of one {by}. Hold out blocks or single observations.")
    if len(hashes) < _MOST_COUNTED:
        starts = [int(dealt[0]) for dealt in np.array_split(hashes, min(count, len(hashes)))]
    else:
        starts = [number * 2**63 // count for number in range(count)]
    return dataclasses.replace(groups, starts=tuple(starts[1:]))


def _first_hashes(ref: PartRef, groups: Groups) -> Ints:
    part = ref.read()
    return np.unique(groups.hashes(part.tree.points[part.counts > 0]))[:_MOST_COUNTED].copy()


def _time(store: Store, what: str) -> tuple[str, int]:
    """Return the axis of time, and its place among the embedded coordinates."""
    geometry, along = store.manifest.header.geometry, store.manifest.naming.replicates
    if (axis := time_axis(geometry)) is None:
        why = f" Replicates along {along} say nothing of each other." if along else ""
        raise DataError(
            f"To hold out {what}, time must be an axis, and the observations are on the "
            f"{geometry}.{why} Prepare them with dates, or numbers named time, among the coords "
            f"(--coords {','.join([*geometry.axes, along or 'time'])})."
        )
    return axis, geometry.axes.index(axis) + geometry.sphere


def _future(store: Store, future: Any) -> Future:
    (axis, column), header = _time(store, "the future"), header_of(store)
    if (measure := header.geometry.measure(axis)).endswith(DATES):
        start = _days(future, measure)
    else:
        start = finite(f"future, for the numbers of {axis},", future)
    first, last = (corner[column] for corner in header.box)
    if not first < start <= last:
        ends = dataclasses.replace(header.geometry, axes=(axis,), measures=(measure,))
        raise DataError(
            f"future is {future}, which leaves nothing on one side of it. Give a time after "
            f"{ends.spell([first])}, and no later than {ends.spell([last])}."
        )
    return Future(column, start)


def _days(date: Any, measure: str) -> float:
    """Return a date as the observations hold theirs."""
    calendar = measure.removesuffix(DATES).strip()
    try:
        if isinstance(date, str) and calendar not in ("standard", "zoned", ""):
            date = xr.date_range(date, periods=1, calendar=calendar, use_cftime=True)[0]
        elif not hasattr(date, "calendar"):
            if not isinstance(date, str | datetime.date | np.datetime64):
                raise ValueError
            date = pd.Timestamp(date)
        times = with_plain_types(xr.Dataset({"future": ("time", np.array([date], dtype=object))}))
    except (ValueError, OverflowError):
        raise DataError(f"future is {date!r}. Give a date, such as 2024-06-30.") from None
    return float(in_measure("future", times["future"].variable, measure).values[0])
