"""Sites as a stream of blocks, each a float64 table with one row per site."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.model.geometry import Geometry
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.readers.chunks import with_whole_rows
from hpipe.readers.conventions.arrays import numbers
from hpipe.readers.sentinels import Extremes, extremes_of, without_codes
from hpipe.readers.sites import Sites, Tiling, flatten, tiling_of
from hpipe.runtime.graph import Graph, Where
from hpipe.store.manifest import ERROR, FIXED_COLUMNS, ID

#: A block on its way into a store holds about this many numbers.
BLOCK_NUMBERS = 3 << 20

NO_VALUE = "with no value"
NO_PLACE = "with a missing coordinate"
NO_EXTRA = "with a missing covariate or error"


@dataclass(frozen=True)
class Block:
    """The usable sites of one tile."""

    points: Floats
    #: Longitudes as they were written, to tell copies of a pole or meridian from repeats.
    longitudes: Floats
    #: Columns as in a part: id, error, covariates, tags, replicates.
    rows: Floats
    dropped: dict[str, int]
    #: By name, for the columns of observations.
    extremes: dict[str, Extremes] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """How to turn a tile of the source into a Block."""

    geometry: Geometry
    tiling: Tiling
    #: The covariates, and then the tags.
    columns: tuple[str, ...]
    #: The name of the values, or None for targets.
    name: str | None
    #: The values that mean no data, for each of the sites' variables.
    missing: tuple[tuple[float, ...], ...] = ()
    anomalies: bool = False
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stream:
    """A source of blocks that can be read more than once."""

    add_to: Callable[[Graph], list[TaskRef]]
    #: Where to read it: data that this process holds are not shipped to workers.
    where: Where

    def fold(
        self, step: str, each: Callable[[Block], Any], merge: Callable[[list[Any]], Any]
    ) -> Any:
        """Apply `each` to every block, and merge the results a few at a time."""
        graph = Graph()
        level = [
            graph.add(f"{step}-block", (i,), each, block)
            for i, block in enumerate(self.add_to(graph))
        ]
        while len(level) > 1:
            firsts = range(0, len(level), 4)
            level = [
                graph.add(f"{step}-merge", (len(level), i), merge, level[i : i + 4]) for i in firsts
            ]
        return graph.compute(level, step, where=self.where)[0]


def tiles_for(sites: Sites, most: int) -> Tiling:
    """Return tiles of at most so many sites, aligned with the source's own chunks."""
    stored = sites.variables[-1].chunksizes or sites.variables[0].chunksizes
    grain = tuple(max(*stored.get(dim, (1,)), 1) for dim in sites.dims)
    return tiling_of(sites.shape, most, grain)


def input_tiles(sites: Sites, n_replicates: int) -> Tiling:
    """Return the tiles in which sites go into a store."""
    return tiles_for(sites, max(BLOCK_NUMBERS // (n_replicates + 5), 256))


def codes_by_variable(sites: Sites, codes: tuple[float, ...]) -> tuple[tuple[float, ...], ...]:
    """Return where no-data codes apply: not to a grid's axes, nor to what hpipe itself made."""
    measured = {term.name for term in sites.terms if term.classes is None} - set(sites.dims)
    applies = [
        *(axis not in sites.dims for axis in sites.geometry.axes),
        sites.error is not None,
        *(name in measured for name in sites.covariates),
        *(name in (TRIALS, EXPOSURE) for name in sites.tags),
        True,
    ]
    return tuple(codes * flag for flag in applies)


def add_blocks(graph: Graph, sites: Sites, reading: Reading, after: Any = None) -> list[TaskRef]:
    """Add a task that reads each tile. None starts before the task `after` has ended."""
    arrays = [_aligned(variable, sites, reading.tiling) for variable in sites.variables]
    lazy = [i for i, array in enumerate(arrays) if dask.is_dask_collection(array)]
    for i, array in zip(lazy, dask.optimize(*(arrays[i] for i in lazy)), strict=True):
        arrays[i] = array
        graph.tasks.update(array.__dask_graph__())
    step, blocks = "read" if reading.name else "read-targets", []
    for index in reading.tiling:
        pieces = [_piece(array, reading.tiling, index) for array in arrays]
        blocks.append(graph.add(step, index, _read, reading, index, after, *pieces))
    return blocks


def _aligned(variable: xr.Variable, sites: Sites, tiling: Tiling) -> Any:
    """Return the variable's array over (*dims, columns), of length one where it is constant."""
    last = sites.replicates if sites.replicates in variable.dims else "__column__"
    order = (*sites.dims, last)
    array = variable.transpose(*order, missing_dims="ignore").data
    array = array[tuple(slice(None) if dim in variable.dims else None for dim in order)]
    if not dask.is_dask_collection(array):
        return np.asarray(array)
    return with_whole_rows(array, tiling.tile)


def _piece(array: Any, tiling: Tiling, index: tuple[int, ...]) -> Any:
    if dask.is_dask_collection(array):
        at = [min(i, count - 1) for i, count in zip(index, array.numblocks, strict=False)]
        return TaskRef((array.name, *at, 0))
    spans = zip(tiling.slices(index), array.shape, strict=False)
    return array[tuple(span if size > 1 else slice(None) for span, size in spans)]


def _read(reading: Reading, index: tuple[int, ...], _after: Any, *pieces: Any) -> Block:
    axes, shape = len(reading.geometry.axes), reading.tiling.shape_of(index)
    pieces = tuple(
        without_codes(numbers("The source", piece), codes)
        for piece, codes in zip(pieces, reading.missing or [()] * len(pieces), strict=True)
    )
    coordinates = flatten(list(pieces[:axes]), shape)
    rows = flatten([reading.tiling.ids(index).reshape(*shape, 1), *pieces[axes:]], shape)
    first_value = FIXED_COLUMNS + len(reading.columns)

    keep, dropped = np.ones(len(rows), dtype=bool), {}
    tests = {
        NO_PLACE: _any(np.isnan(coordinates)),
        NO_EXTRA: _any(np.isnan(rows[:, ERROR:first_value])),
    }
    if reading.name:
        tests = {NO_VALUE: ~_any(~np.isnan(rows[:, first_value:])), **tests}
    for reason, lacking in tests.items():
        dropped[reason] = int((lacking & keep).sum())
        keep &= ~lacking
    if not keep.all():
        coordinates, rows = coordinates[keep], rows[keep]
    _check(reading, coordinates, rows)
    columns = {}
    if reading.name:
        columns = dict(zip(reading.geometry.axes, coordinates.T, strict=True))
        columns |= dict(zip(["error", *reading.columns], rows[:, ERROR:first_value].T, strict=True))
        columns[reading.name] = rows[:, first_value:]
    extremes = {name: extremes_of(column) for name, column in columns.items()}
    if reading.anomalies and len(rows):
        rows[:, first_value:] -= np.nanmean(rows[:, first_value:], axis=1, keepdims=True)
    longitudes = coordinates[:, 0] if reading.geometry.sphere else np.zeros(len(rows))
    return Block(reading.geometry.embed(coordinates), longitudes, rows, dropped, extremes)


def _any(flags: Any) -> Any:
    """flags.any(axis=1), which NumPy does slowly for short rows."""
    return np.ascontiguousarray(flags.T).any(axis=0)


def _check(reading: Reading, coordinates: Floats, rows: Floats) -> None:
    def refuse(bad: Any, what: str, remedy: str) -> None:
        if bad.any():
            row = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
            index = np.unravel_index(int(rows[row, ID]), reading.tiling.shape)
            place = reading.geometry.spell(coordinates[row].tolist())
            raise DataError(f"{what} at index {', '.join(map(str, index))} ({place}). {remedy}")

    drop = "Set it to NaN, or name it with missing (--missing), to have it dropped."
    remedy = drop if reading.name else "Mend or remove that target."
    first_value = FIXED_COLUMNS + len(reading.columns)
    refuse(np.isinf(coordinates), "There is an infinite coordinate", remedy)
    refuse(np.isinf(rows[:, ERROR:first_value]), "There is an infinite covariate or error", remedy)
    refuse(np.isinf(rows[:, first_value:]), f"{reading.name!r} has an infinite value", drop)
    refuse(rows[:, ERROR] < 0, "The error is negative", "Give standard deviations.")
    tags = dict(zip(reading.tags, rows[:, first_value - len(reading.tags) :].T, strict=False))
    if EXPOSURE in tags:
        refuse(tags[EXPOSURE] <= 0, "The exposure is zero or negative", drop)
    if TRIALS in tags:
        unfit = (tags[TRIALS] < 1) | (tags[TRIALS] % 1 > 0)
        refuse(unfit, "The number of trials is not a whole number of 1 or more", drop)
    if reading.geometry.sphere:
        plane = 'Give longitude then latitude, in degrees, or use geometry="plane".'
        swapped = "Check that longitude and latitude are not swapped."
        refuse(
            np.abs(coordinates[:, 1]) > 90 + 1e-6,
            "A latitude is beyond ±90°",
            f"{swapped} {remedy} {plane}",
        )
        refuse(np.abs(coordinates[:, 0]) > 720, "A longitude is beyond ±720°", f"{remedy} {plane}")
