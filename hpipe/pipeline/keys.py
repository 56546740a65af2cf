"""Keys that say which data, plan, model and options a stored result came from."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any

import numpy as np
import xarray as xr

from hpipe.model.documents import to_document
from hpipe.model.model import Model
from hpipe.pipeline.blocks import Block, Reading, add_blocks, tiles_for
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Graph
from hpipe.store.store import Store

#: Raised when a correction changes results, so that stored ones are computed again.
_EPOCH = 1


def key_of(*things: Any) -> str:
    """Return a digest of stores, models and plain values."""
    return digest_of(_EPOCH, *things)


def digest_of(*things: Any) -> str:
    """Return a digest of inputs, which no correction to results changes."""
    text = json.dumps(things, default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(thing: Any) -> Any:
    if isinstance(thing, Store):
        return [thing.manifest.fingerprint, thing.manifest.checksums]
    if isinstance(thing, Model):
        return to_document(thing)
    return thing.tolist() if isinstance(thing, np.generic | np.ndarray) else repr(thing)


def plain_targets(targets: Sites) -> list[Any]:
    """Return the targets' dimensions, shape, names of labels, and a digest of their numbers."""
    names = sorted(map(str, targets.labels.variables))
    return [targets.dims, targets.shape, names, _digest(targets)]


def labels_key(targets: Sites) -> str:
    """Return a digest of the labels' values and attributes, the reference system among them."""
    described = {
        str(name): [one.dims, one.dtype.kind, _attributes(one.attrs), _label_digest(one)]
        for name, one in targets.labels.variables.items()
    }
    return digest_of(described, _attributes(targets.labels.attrs))


def _attributes(attrs: dict[Any, Any]) -> dict[str, str]:
    return {str(name): digest_of(value) for name, value in attrs.items()}


def _label_digest(label: xr.Variable) -> str:
    digest, label = hashlib.sha256(), label if label.ndim else label.set_dims("site")
    step = max((1 << 22) // max(math.prod(label.shape[1:]), 1), 1)
    for first in range(0, len(label), step):
        values = np.asarray(label[first : first + step].values)
        is_plain = values.dtype.kind in "biuf"
        digest.update(values.tobytes() if is_plain else repr([*map(str, values.flat)]).encode())
    return digest.hexdigest()


def _digest(targets: Sites) -> Any:
    if targets.is_grid and not targets.covariates:
        axes = (np.asarray(axis.values, dtype=float).tobytes() for axis in targets.coordinates)
        return [hashlib.sha256(axis).hexdigest() for axis in axes]
    graph = Graph()
    reading = Reading(targets.geometry, tiles_for(targets, 1 << 19), targets.columns, None)
    tasks = [
        graph.add("key", (i,), _sum, block)
        for i, block in enumerate(add_blocks(graph, targets, reading))
    ]
    return sum(graph.compute(tasks, where="anywhere" if targets.is_lazy else "threads")) % 2**64


def _sum(block: Block) -> int:
    return int(hash_rows(block.rows, hash_rows(block.points)).sum())
