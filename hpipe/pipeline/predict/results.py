"""Gathering the results of subtrees into lazy arrays that are shaped like the targets."""

from __future__ import annotations

import dataclasses
import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from hpipe import __version__
from hpipe.arrays import Floats, Ints
from hpipe.model.documents import can_be_saved, to_document
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS, VARIABLE
from hpipe.pipeline.solvers.visits import Outcome
from hpipe.pipeline.solvers.walk import Walk
from hpipe.readers.conventions.axes import geometry_of
from hpipe.readers.conventions.measures import units_of
from hpipe.readers.conventions.placing import without_stale_transform
from hpipe.readers.reference import referenced
from hpipe.readers.sites import Sites, Tiling
from hpipe.readers.targets import read_own_sites
from hpipe.runtime import progress
from hpipe.runtime.graph import Graph, for_each
from hpipe.runtime.spilling import Parcel
from hpipe.store.manifest import ID, Header
from hpipe.store.parts import PartRef
from hpipe.store.store import Store
from hpipe.tree.methods import name_of

#: A label with one of these names gives way to the result.
_RESULTS = ("prediction", "sd", "observed", "simulation", "filled", "f", "chain", "draw")
_LATENT = ("latent", "latent_sd", TRIALS, EXPOSURE)


class Piece(NamedTuple):
    """Results at some sites of one tile: values are (layers, replicates, positions)."""

    replicates: Sequence[int]
    #: The positions and the values, from each of some parts.
    parcels: tuple[Parcel, ...]


def pieces_by_tile(
    tiling: Tiling, ids: Ints, replicates: Sequence[int], values: Floats
) -> dict[int, Piece]:
    """Split results at the sites with these ids by the number of their tile."""
    tiles, positions = tiling.find(ids)
    order = np.argsort(tiles, kind="stable")
    numbers, starts = np.unique(tiles[order], return_index=True)
    groups = np.split(order, starts[1:])
    return {
        number: Piece(replicates, (Parcel(positions[rows], values[..., rows]),))
        for number, rows in zip(numbers.tolist(), groups, strict=False)
    }


def joined_pieces(*visits: Outcome[dict[int, Piece] | None]) -> dict[int, Piece]:
    """The Combine of pieces by tile."""
    found: dict[int, Piece] = {}
    for visit in visits:
        for tile, piece in (visit.result or {}).items():
            earlier = found[tile].parcels if tile in found else ()
            found[tile] = piece._replace(parcels=earlier + piece.parcels)
    return found


def tiles_of_parts(store: Store, tiling: Tiling, given: bool = False) -> list[list[int]]:
    """Return, for each part, the tiles that its own rows came from, or its given rows too."""
    parts = range(len(store.manifest.splits))
    if math.prod(tiling.counts) == 1:
        return [[0] for _ in parts]
    return for_each("locate", _tiles_of, store.span(), tiling, given)


def _tiles_of(ref: PartRef, tiling: Tiling, given: bool) -> list[int]:
    part = ref.read()
    ids = part.rows[0 if given else part.first_own_row :, ID].astype(np.int64)
    return [int(tile) for tile in np.unique(tiling.find(ids[ids >= 0])[0])]


class Collector:
    """Builds an array (layers, replicates, *sites) from tasks that return pieces by tile.

    Layers are quantities or draws, in chunks of the given sizes. A chunk holds `step` replicates,
    by default all. Sites with no piece are NaN.
    """

    def __init__(
        self, graph: Graph, tiling: Tiling, layers: tuple[int, ...], replicates: int, step: int = 0
    ) -> None:
        self.graph, self.tiling, self.layers = graph, tiling, layers
        self._step = step or replicates
        self._runs = Tiling((replicates,), (self._step,)).chunks[0]
        self._pieces: dict[tuple[int, int, int], list[TaskRef]] = defaultdict(list)
        self._count = 0

    def add(
        self, task: TaskRef, tiles: Sequence[int], layer: int = 0, replicates: Sequence[int] = (0,)
    ) -> None:
        """Take in a task whose result begins with its pieces of these tiles and replicates."""
        runs = {replicate // self._step for replicate in replicates}
        for tile in tiles:
            self._count += 1
            piece = self.graph.add("piece", (self._count,), _piece, task, tile)
            for run in runs:
                self._pieces[layer, run, tile].append(piece)

    def add_visits(
        self, walk: Walk, visits: Mapping[int, TaskRef], tiles: Sequence[list[int]], layer: int = 0
    ) -> None:
        """Take in the tasks of a walk, whose parts have pieces of these tiles."""
        for head, visit in visits.items():
            self.add(
                visit, sorted({one for part in walk.tasks[head] for one in tiles[part]}), layer
            )

    def array(self) -> da.Array:
        for layer, run in np.ndindex(len(self.layers), len(self._runs)):
            for tile, index in enumerate(self.tiling):
                shape = (self.layers[layer], self._runs[run], *self.tiling.shape_of(index))
                first, pieces = run * self._step, self._pieces[layer, run, tile]
                self.graph.add("tile", (layer, run, *index), _assemble, shape, first, *pieces)
        chunks = (self.layers, self._runs, *self.tiling.chunks)
        progress.watch(self.graph.name("tile"))
        return da.Array(self.graph.tasks, self.graph.name("tile"), chunks, dtype=float)


def _piece(result: tuple[dict[int, Piece], ...], tile: int) -> Piece | None:
    return result[0].get(tile)


def _assemble(shape: tuple[int, ...], first: int, *pieces: Piece | None) -> Floats:
    """Return a tile of the replicates from `first` on."""
    tile = np.full((*shape[:2], math.prod(shape[2:])), np.nan)
    for piece in filter(None, pieces):
        for parcel in piece.parcels:
            positions, values = parcel.open()
            rows = np.array(piece.replicates) - first
            here = (rows >= 0) & (rows < shape[1])
            tile[:, rows[here, None], positions] = values if here.all() else values[:, here]
    return tile.reshape(shape)


def source_grid(store: Store) -> Sites:
    """Return the source's own places, gaps included, as targets."""
    manifest = store.manifest
    naming, labels = manifest.naming, store.labels()
    others = [naming.replicates, *[VARIABLE] * bool(manifest.header.geometry.kinds.variables)]
    sizes = {
        dim: size for dim, size in zip(naming.dims, naming.sizes, strict=True) if dim not in others
    }
    labels = labels.drop_dims(others, errors="ignore")
    found = read_own_sites(labels, header_of(store), tuple(sizes))
    return dataclasses.replace(found, shape=tuple(sizes.values()))


def header_of(store: Store) -> Header:
    """Return the store's header. One of version 1 learns its units and system from its labels."""
    header = store.manifest.header
    if (old := header.geometry).measures:
        return header
    labels, system = referenced(store.labels(), None)
    new = geometry_of(labels, old.axes, "sphere" if old.sphere else "plane", system)
    undecoded = set(new.times) - set(old.times)  # it kept times such as "hours since" as they were
    measures = tuple(
        units_of(axis, labels[axis].variable) if axis in undecoded else new.measure(axis)
        for axis in new.axes
    )
    new = dataclasses.replace(new, times=old.times, measures=measures)
    return dataclasses.replace(header, geometry=new) if new.axes == old.axes else header


@dataclass(frozen=True)
class Labeller:
    """Gives results the targets' names and coordinates, and says what made them."""

    targets: Sites
    model: Model
    store: Store | None
    #: Further names that the result will use.
    reserved: tuple[str, ...] = ()

    def variable(self, array: Any, lead: tuple[str, ...], attrs: Mapping[str, str]) -> xr.DataArray:
        """Label an array (*lead, replicates, *sites)."""
        naming = self.store.manifest.naming if self.store else None
        labels, dims = without_stale_transform(self.targets.labels), self.targets.dims
        taken = {*_RESULTS, *_LATENT * bool(self.model._choices), *lead, *self.reserved} - set(dims)
        coords = {
            f"target_{name}" if name in taken else name: one.variable
            for name, one in labels.coords.items()
        }
        attrs = dict(attrs)
        if "grid_mapping" in labels.attrs:
            attrs["grid_mapping"] = labels.attrs["grid_mapping"]
        if naming and naming.units:
            attrs["units"] = naming.units
        if not (self.store and naming and naming.replicates):
            return xr.DataArray(
                array[(slice(None),) * len(lead) + (0,)], coords, (*lead, *dims), attrs=attrs
            )
        along = naming.replicates
        coords = {name: one for name, one in coords.items() if name != along}
        coords |= {
            name: one.variable
            for name, one in self.store.labels().coords.items()
            if one.dims == (along,)
        }
        labelled = xr.DataArray(array, coords, (*lead, along, *dims), attrs=attrs)
        like_source = labelled.sizes.items() >= set(zip(naming.dims, naming.sizes, strict=True))
        like_source &= dims == tuple(dim for dim in naming.dims if dim != along)
        return labelled.transpose(*lead, *naming.dims) if like_source else labelled

    def provenance(self) -> dict[str, str]:
        """Return the attributes that record the model, the method and hpipe's version."""
        model = (
            json.dumps(to_document(self.model)) if can_be_saved(self.model) else repr(self.model)
        )
        attrs = {"hpipe_version": __version__, "hpipe_model": model}
        return attrs | ({"hpipe_method": name_of(self.store.manifest.method)} if self.store else {})

    def prediction_and_sd(self, array: Any, what: str, noise: bool) -> xr.Dataset:
        """Label an array (2, replicates, *sites)."""
        assert self.store is not None
        name = self.store.manifest.naming.name
        of = "a new observation" if noise else "the noise-free field"
        variables = {
            "prediction": self.variable(array[0], (), {"long_name": f"{what} {name}"}),
            "sd": self.variable(array[1], (), {"long_name": f"standard deviation of {of}"}),
        }
        return xr.Dataset(variables, attrs=self.provenance())
