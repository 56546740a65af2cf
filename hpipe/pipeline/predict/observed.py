"""A store's own values, lazily and on the source's grid."""

from __future__ import annotations

import numpy as np
import xarray as xr

from hpipe.model.kernels.stationary import Matern
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.blocks import tiles_for
from hpipe.pipeline.predict.results import (
    Collector,
    Labeller,
    Piece,
    pieces_by_tile,
    source_grid,
    tiles_of_parts,
)
from hpipe.readers.horizontal import naming_axes
from hpipe.readers.sites import Tiling
from hpipe.readers.variables import for_each_variable
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ID
from hpipe.store.parts import PartRef
from hpipe.store.store import Store

_TILE_VALUES = 1 << 20
#: More instruments than this are not told apart.
_MOST_APART = 4


def observed(store: Store) -> xr.Dataset:
    """Return `data`, or a variable for each instrument. Values are for one trial or exposure."""
    manifest, sites = store.manifest, for_each_variable(source_grid(store))
    tiling = tiles_for(sites, max(_TILE_VALUES // manifest.n_replicates, 256))
    collector = Collector(Graph(), tiling, (2,), manifest.n_replicates)
    for part, tiles in enumerate(tiles_of_parts(store, tiling)):
        collector.add(collector.graph.add("read", (part,), _own, store.part(part), tiling), tiles)
    labeller, array = Labeller(sites, Model(Matern()), store), collector.array()
    values, groups = (labeller.variable(layer, (), {}) for layer in array)
    names = manifest.header.geometry.kinds.instruments
    apart = {
        f"data of {name}": values.where(groups.variable == i)
        for i, name in enumerate(names if len(names) <= _MOST_APART else ())
    }
    return naming_axes(xr.Dataset(apart or {"data": values}), sites.geometry)


def _own(ref: PartRef, tiling: Tiling) -> tuple[dict[int, Piece]]:
    """Return a part's own values and their groups."""
    part, header = ref.read(), ref.header
    rows = part.rows[part.first_own_row :]
    sizes = header.tagged(rows, TRIALS) * header.tagged(rows, EXPOSURE)
    values = rows[:, header.first_value :].T / np.where(sizes > 0, sizes, np.nan)
    layers = np.array(np.broadcast_arrays(values, header.groups_of(rows)))
    return (pieces_by_tile(tiling, rows[:, ID].astype(np.int64), range(len(values)), layers),)
