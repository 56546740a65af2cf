"""One temporary store over observations and targets together.

Draws and averages need the targets' joint law. With the targets as unobserved sites of the
tree, separators run through them too, so that dense targets show no seams between leaves.
"""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.model.model import Model
from hpipe.pipeline.blocks import Block, Reading, Stream, add_blocks, input_tiles
from hpipe.pipeline.predict.routing import report_gaps
from hpipe.pipeline.prepare.build import build_parts
from hpipe.pipeline.prepare.census import Census, check_kinds, take_census
from hpipe.pipeline.prepare.sampling import take_sample, usual_scales
from hpipe.pipeline.prepare.scales import model_shapes
from hpipe.pipeline.solvers.local import check_variations
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ID, Header, Manifest, Naming
from hpipe.store.parts import PartRef
from hpipe.store.place import Place
from hpipe.store.store import Store, finish, new_generation
from hpipe.tree import methods

#: The id of an observation in a joint store. Targets keep their own.
OBSERVED = -1


def joint_store(
    model: Model,
    targets: Sites,
    given: Store | None,
    method: str | methods.Method,
    gaps_allowed: bool,
) -> Store | None:
    """Plan the targets, and any observations, as one tree. Returns None if no target is usable."""
    known, stream = given.manifest if given else None, _stream(targets, given)
    size = targets.size + (known.n_sites if known else 0)
    method = _method_for(method, known, size, targets.geometry.dimensions)
    check_kinds(targets.geometry.kinds, method)
    census = take_census(stream, targets)
    report_gaps(census.dropped, gaps_allowed)
    if census.n_sites == census.n_observed:
        return None
    sample = take_sample(
        stream, census, known is not None and isinstance(method, methods.ChenStein)
    )
    base = vars(known) if known else _bare(model, targets, census, sample)
    check_variations(model, base["header"], method)
    if isinstance(method, methods.Separators) and _has_no_plan(known):
        shapes = model_shapes(model, targets.geometry, census.box)
        header = dataclasses.replace(base["header"], planning=next(iter(shapes), None))
        base = base | {"header": header}
    place = Place(None)
    with new_generation(place) as scratch:
        entries = base | build_parts(scratch, base["header"], method, census, sample, stream)
        kept = {name: one for name, one in entries.items() if name not in ("outline", "version")}
        return finish(place, Manifest(**kept))


def _has_no_plan(known: Manifest | None) -> bool:
    """Then the model gives the shape. A version 1 store keeps the one that it had."""
    if known is None:
        return True
    is_dense = isinstance(known.method, methods.Exact | methods.HODLR)
    return is_dense and known.version > 1 and known.header.planning is None


def _stream(targets: Sites, given: Store | None) -> Stream:
    n_replicates = given.manifest.n_replicates if given else 0
    reading = Reading(targets.geometry, input_tiles(targets, n_replicates), targets.columns, None)
    parts = [given.part(part) for part in range(len(given.manifest.splits))] if given else []

    def add_to(graph: Graph) -> list[TaskRef]:
        blocks = enumerate(add_blocks(graph, targets, reading))
        return [
            *(graph.add("widen", (i,), _unobserved, block, n_replicates) for i, block in blocks),
            *(
                graph.add("reread", (i,), _observed, *parts[i : i + 32])
                for i in range(0, len(parts), 32)
            ),
        ]

    return Stream(add_to, "anywhere" if targets.is_lazy else "threads")


def _bare(model: Model, targets: Sites, census: Census, sample: Floats) -> dict[str, Any]:
    """Return what a manifest says of observations, when there are none."""
    box, columns = tuple(map(tuple, census.box.tolist())), len(targets.columns) + 1
    scales, covariates = usual_scales(targets.geometry, sample), tuple(targets.covariates)
    header = Header(targets.geometry, box, scales, covariates, (0.0,) * columns, (1.0,) * columns)
    header = dataclasses.replace(header, tags=tuple(targets.tags))
    terms = cast(Any, model.kernel.terms)
    if targets.geometry.kinds.variables:
        spreads = np.sqrt(np.diag(sum(term._between(targets.geometry) for term in terms)))
        header = dataclasses.replace(
            header, levels=tuple((1.0, 0.0, sd) for sd in spreads.tolist())
        )
    return {
        "header": header,
        "naming": Naming("field", None, targets.dims, targets.shape, None),
        "fingerprint": "",
        "n_replicates": 0,
        "groups": (),
        "has_error": False,
        "anomalies": False,
    }


def _method_for(
    method: str | methods.Method, known: Manifest | None, size: int, dimensions: int
) -> methods.Method:
    """Follow the observations' method, as long as exact algebra can take the targets too."""
    methods.check_method(method)
    if method == "auto" and known is not None:
        outgrown = size > 1.5 * max(known.n_sites, methods.AUTO_EXACT_SITES)
        precise = (methods.PRESETS if known.version > 1 else methods.FIRST_PRESETS)["precise"]
        method = precise if isinstance(known.method, methods.Exact) and outgrown else known.method
    return methods.resolve(method, size, dimensions)


def _unobserved(block: Block, n_replicates: int) -> Block:
    """Targets at one place all get a result, so none counts as a copy of another."""
    rows = np.hstack([block.rows, np.full((len(block.rows), n_replicates), np.nan)])
    return Block(block.points, np.zeros(len(rows)), rows, block.dropped)


def _observed(*refs: PartRef) -> Block:
    parts = [ref.read() for ref in refs]
    rows = np.vstack([part.rows[part.first_own_row :] for part in parts])
    rows[:, ID] = OBSERVED
    points = np.vstack(
        [part.tree.points[part.point_of_row[part.first_own_row :]] for part in parts]
    )
    return Block(points, np.zeros(len(rows)), rows, {})
