"""Observations or targets in one lazy form: variables over a set of site dimensions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats, Ints
from hpipe.model.covariates import Covariate
from hpipe.model.geometry import Geometry


@dataclass(frozen=True)
class Tiling:
    """Equal tiles over an array of sites, numbered in C order. A site's id is its flat index."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of tiles along each dimension."""
        return tuple(len(sizes) for sizes in self.chunks)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes, as Dask writes them."""
        return tuple(
            tuple(min(step, size - start) for start in range(0, max(size, 1), step))
            for size, step in zip(self.shape, self.tile, strict=True)
        )

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.counts))

    def slices(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the sites of one tile."""
        spans = zip(index, self.tile, self.shape, strict=True)
        return tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in spans)

    def shape_of(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one tile."""
        return tuple(span.stop - span.start for span in self.slices(index))

    def ids(self, index: tuple[int, ...]) -> Ints:
        """Return the ids of one tile's sites."""
        ids = np.zeros(1, dtype=np.int64)
        for span, size in zip(self.slices(index), self.shape, strict=True):
            ids = (ids[:, None] * size + np.arange(span.start, span.stop)).ravel()
        return ids

    def find(self, ids: Ints) -> tuple[Ints, Ints]:
        """Return each id's tile number, and its flat position in that tile."""
        tiles, positions = np.zeros_like(ids), np.zeros_like(ids)
        places = np.unravel_index(ids, [max(size, 1) for size in self.shape])
        for place, step, size, count in zip(
            places, self.tile, self.shape, self.counts, strict=True
        ):
            tile, within = np.divmod(place, step)
            tiles = tiles * count + tile
            positions = positions * np.minimum(step, size - tile * step) + within
        return tiles, positions


def tiling_of(shape: tuple[int, ...], most: int, grain: tuple[int, ...] | None = None) -> Tiling:
    """Return squarish tiles of at most `most` sites, in whole stored chunks if they fit."""
    grain = grain or (1,) * len(shape)
    tile = [max(size, 1) for size in shape]
    while math.prod(tile) > most:
        coarse = [axis for axis, size in enumerate(tile) if size > grain[axis]]
        axis = max(coarse or range(len(tile)), key=tile.__getitem__)
        unit = grain[axis] if coarse else 1
        tile[axis] = unit * math.ceil(math.ceil(tile[axis] / unit) / 2)
    return Tiling(shape, tuple(tile))


@dataclass(frozen=True)
class Sites:
    """Every variable's dimensions are among `dims`; `values` may also have `replicates`."""

    geometry: Geometry
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: The coordinates that label results, and the covariates.
    labels: xr.Dataset
    #: Numbers, in the order of the geometry's axes.
    coordinates: tuple[xr.Variable, ...]
    covariates: Mapping[str, xr.Variable] = field(default_factory=dict)
    values: xr.DataArray | None = None
    replicates: str | None = None
    error: xr.Variable | None = None
    #: The covariates as a user names them. One of classes stands for several `covariates`.
    terms: tuple[Covariate, ...] = ()
    #: What the readers have to say of the source.
    notes: str = ""
    #: What else is known of each site, as `model/tags.py` names it.
    tags: Mapping[str, xr.Variable] = field(default_factory=dict)

    @property
    def columns(self) -> tuple[str, ...]:
        """What a site's row holds between its error and its values."""
        return (*self.covariates, *self.tags)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_replicates(self) -> int:
        if self.values is None or self.replicates is None:
            return int(self.values is not None)
        return int(self.values.sizes[self.replicates])

    @property
    def variables(self) -> list[xr.Variable]:
        """Coordinates, error, covariates, tags and values: the columns of a block, in order."""
        error = xr.Variable((), 0.0) if self.error is None else self.error
        values = [] if self.values is None else [self.values.variable]
        return [*self.coordinates, error, *self.covariates.values(), *self.tags.values(), *values]

    @property
    def is_lazy(self) -> bool:
        return any(variable.chunks is not None for variable in self.variables)

    @property
    def is_grid(self) -> bool:
        """Whether each coordinate is an axis of its own, held in memory."""
        axes = [one.dims for one in self.coordinates if one.ndim == 1 and one.chunks is None]
        return len(set(axes)) == len(self.coordinates)


def flatten(arrays: list[Any], shape: tuple[int, ...]) -> Floats:
    """Return one row per site, from arrays that broadcast to (*shape, their own columns)."""
    widths = np.cumsum([0] + [array.shape[-1] for array in arrays])
    table = np.empty((*shape, widths[-1]))
    for array, start, stop in zip(arrays, widths, widths[1:], strict=False):
        table[..., start:stop] = array
    return table.reshape(math.prod(shape), widths[-1])


def chunked_if_large(*variables: xr.Variable) -> list[xr.Variable]:
    """Return variables whose functions will be lazy, if together they span many sites."""
    sizes = {dim: size for one in variables for dim, size in one.sizes.items()}
    if math.prod(sizes.values()) <= 1 << 18:
        return list(variables)
    step = 1 << (18 // len(sizes))
    return [one if one.chunks else one.to_base_variable().chunk(step) for one in variables]
