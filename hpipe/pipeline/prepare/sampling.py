"""A sample of the sites, picked by a hash of their places in the bounding box.

It does not depend on row order, chunking or the coordinates' units, so the plan does not.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.pipeline.blocks import Block, Stream
from hpipe.pipeline.prepare.census import Census, hash_rows
from hpipe.store.manifest import ID
from hpipe.tree.outline import sample_size

#: Not a round number, so that the sites of a grid do not fall on the edges of cells.
_CELLS = 1e8 * np.pi


def ranks(points: Floats, box: Floats) -> Any:
    """Return each site's hash. Its last bits tell apart sites that share a cell."""
    sides = box[1] - box[0]
    cells = np.rint((points - box[0]) * (_CELLS / np.where(sides > 0, sides, 1.0))) + 0.0
    return hash_rows(cells) << np.uint64(16) | hash_rows(points) >> np.uint64(48)


def _lowest(points: Floats, box: Floats, most: int) -> Floats:
    hashes, rows = ranks(points, box), np.arange(len(points))
    if len(rows) > most:
        rows = np.flatnonzero(hashes <= np.partition(hashes, most)[most])
    distinct = np.unique(hashes[rows], return_index=True)[1]
    if len(distinct) < most and len(rows) < len(points):  # repeats took up the room
        rows, distinct = np.arange(len(points)), np.unique(hashes, return_index=True)[1]
    return points[rows[distinct[:most]]]


def _of_block(block: Block, box: Floats, most: int, observed_only: bool) -> Floats:
    return _lowest(
        block.points[block.rows[:, ID] < 0] if observed_only else block.points, box, most
    )


def _merge(samples: list[Floats], box: Floats, most: int) -> Floats:
    return _lowest(np.vstack(samples), box, most)


def take_sample(stream: Stream, census: Census, observed_only: bool = False) -> Floats:
    """Return the distinct sites of lowest hash, in its order, with or without any targets."""
    options: dict[str, Any] = {"box": census.box, "most": sample_size(census.n_sites)}
    each = functools.partial(_of_block, observed_only=observed_only, **options)
    sample: Floats = stream.fold("sample", each, functools.partial(_merge, **options))
    return sample


def usual_scales(geometry: Geometry, sample: Floats) -> tuple[float, ...]:
    """Guess the ratios of correlation ranges between axes that have different units.

    Data tend to be sampled about as finely, against their range, in time as in space. So
    each unit is scaled by the typical distance between neighbours in it alone.
    """
    from scipy.spatial import cKDTree

    units = np.array(geometry.units)
    if not units.any():
        return (1.0,) * len(units)
    scales = np.ones(len(units))
    for unit in set(geometry.units):
        places = np.unique(sample[:, units == unit], axis=0)
        # Sites that are scattered in every axis at once have no spacing in any one alone.
        scattered = len(places) > len(sample) / 2
        if scattered:
            scales[units == unit] = (
                np.ptp(places, axis=0).max() / len(sample) ** (1 / len(geometry.axes)) or 1.0
            )
        elif len(places) > 1:
            scales[units == unit] = np.median(cKDTree(places).query(places, k=[2])[0])
    return tuple((scales / scales[0]).tolist())
