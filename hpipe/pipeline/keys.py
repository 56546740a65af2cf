"""Keys that say which data, plan, model and options a stored result came from."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from hpipe.model.model import Model, to_document
from hpipe.pipeline.blocks import Block, Reading, add_blocks, tiles_for
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Graph
from hpipe.store.store import Store

#: Raised when a correction changes results, so that stored ones are computed again.
_EPOCH = 1


def key_of(*things: Any) -> str:
    """Return a digest of stores, models, targets and plain values."""
    text = json.dumps([_EPOCH, *things], default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(thing: Any) -> Any:
    if isinstance(thing, Store):
        return [thing.manifest.fingerprint, thing.manifest.checksums]
    if isinstance(thing, Model):
        return to_document(thing)
    if isinstance(thing, Sites):
        return [thing.dims, thing.shape, sorted(map(str, thing.labels.variables)), _digest(thing)]
    return thing.tolist() if isinstance(thing, np.generic | np.ndarray) else repr(thing)


def _digest(targets: Sites) -> Any:
    if targets.is_grid and not targets.covariates:
        axes = (np.asarray(axis.values, dtype=float).tobytes() for axis in targets.coordinates)
        return [hashlib.sha256(axis).hexdigest() for axis in axes]
    graph = Graph()
    reading = Reading(
        targets.geometry, tiles_for(targets, 1 << 19), tuple(targets.covariates), None
    )
    tasks = [
        graph.add("key", (i,), _sum, block)
        for i, block in enumerate(add_blocks(graph, targets, reading))
    ]
    return sum(graph.compute(tasks, where="anywhere" if targets.is_lazy else "threads")) % 2**64


def _sum(block: Block) -> int:
    return int(hash_rows(block.rows, hash_rows(block.points)).sum())
