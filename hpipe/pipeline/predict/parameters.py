"""`local_parameters`: a model's varying parameters, as a lazy map over tiles of targets."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import ModelError
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Parameter
from hpipe.model.varying.variations import Variation
from hpipe.pipeline.blocks import Block, Reading, add_blocks, tiles_for
from hpipe.pipeline.observations import Observations, check_possible, store_of
from hpipe.pipeline.predict.results import Collector, Labeller, Piece, pieces_by_tile
from hpipe.pipeline.predict.routing import route
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.solvers.local import Local
from hpipe.pipeline.solvers.problems import covariates_of
from hpipe.readers.sites import Tiling
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ID, Header

_TILE_SITES = 1 << 17


def local_parameters(model: Model, obs: Observations, targets: Any = None) -> xr.Dataset:
    """Return a lazy Dataset with each Varying parameter of a fitted model at the targets.

    The variables are named as in `fit.estimates`, and `plots.field` draws them. `log_sd` is no
    part of them. `targets` are as in `krige`.
    """
    store = store_of(obs)
    check_possible(model, store)
    header = store.manifest.header
    shown = [
        (variation, level)
        for level in parameters_of(model, header.geometry)
        for variation in model._variations
        if level.path._replace(entry=None) == variation.path
    ]
    if not shown:
        raise ModelError(
            "Nothing in this model is Varying. Fit one such as Model(Matern(variance=Varying()))."
        )
    sites = targets_for(store, targets)
    tiling = tiles_for(sites, _TILE_SITES)
    reading = Reading(sites.geometry, tiling, sites.columns, None)
    route(sites, reading, store.manifest, targets is None)  # which reports unusable targets

    graph = Graph()
    collector = Collector(graph, tiling, (len(shown),), 1)
    for tile, block in enumerate(add_blocks(graph, sites, reading)):
        task = graph.add("parameters", (tile,), _at, block, model, header, tiling, tuple(shown))
        collector.add(task, [tile])
    array, labeller = collector.array(), Labeller(sites, model, None)
    variables = {
        name_of(level.path): labeller.variable(
            array[i], (), {"long_name": f"local {one.path.field}"}
        )
        for i, (one, level) in enumerate(shown)
    }
    return xr.Dataset(variables, attrs=labeller.provenance())


def _at(
    block: Block,
    model: Model,
    header: Header,
    tiling: Tiling,
    shown: tuple[tuple[Variation, Parameter], ...],
) -> tuple[dict[int, Piece]]:
    local = Local(model, header, block.points, covariates_of(block.rows, header))
    values = np.array([(level.value or 0.0) * np.exp(local.logarithm(one)) for one, level in shown])
    return (pieces_by_tile(tiling, block.rows[:, ID].astype(np.int64), (0,), values[:, None]),)
