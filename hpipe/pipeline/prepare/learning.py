"""Learning the field's shape from its values, so that the tree suits it.

A rough covariance is fitted to small neighbourhoods, which are then picked again under its
metric, until the two agree. The first are picked with each axis in units of its own spread, and
the answer is rounded in those, so the axes' units do not matter. A simpler shape is taken unless
the evidence against it is strong.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Flags, Floats, Ints
from hpipe.model.geometry import Geometry
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.blocks import Block, Stream
from hpipe.pipeline.prepare.census import Census
from hpipe.pipeline.prepare.local_fit import Guess, LocalFit
from hpipe.pipeline.prepare.neighbourhoods import SITES, balls_for, gather
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import Header
from hpipe.tree.shape import Shape, distortion, shape_of, upright

LEARNT, UNSEEN = "learnt from the values", "assumed, as the values show none"
_MOST_ROUNDS, _FEWEST_NEIGHBOURHOODS = 4, 8
#: The log-likelihood that counts as strong evidence.
_STRONG = 25.0
#: Neighbourhoods are picked again if the metric that they give distorts them by more.
_AGREED = 3.0
#: A plan hardly suffers from a distortion of the first, or of the second within a plane.
_SLIGHT, _SLIGHT_IN_PLANE = 1.4, 2.5


def learn_shape(header: Header, stream: Stream, census: Census, sample: Floats) -> Shape | None:
    """Return the shape to plan for, or None if the sites can have but one, or are too few."""
    units = _free_units(header.geometry)
    sides = _sides(sample, units)
    if len(set(units[sides > 0])) < 2 or len(sample) < _FEWEST_NEIGHBOURHOODS * SITES:
        return None
    if header.tags:
        stream, census = _comparable(header, stream, census)
    usual = Shape(header.scales, basis=UNSEEN)
    spreads = np.where(sides > 0, sides, sides.max())
    moves = _moves(header.geometry, units, sides)
    with one_blas_thread():
        looks = list(_looks(stream, census, sample, units, spreads, moves))
        if not looks:
            return usual
        metric = _simplest(*looks[-1], header, sides > 0)
    if distortion(metric, usual.metric) < 1.01:
        return dataclasses.replace(usual, basis=LEARNT)
    return _rounded(shape_of(metric, spreads, LEARNT), spreads)


def _comparable(header: Header, stream: Stream, census: Census) -> tuple[Stream, Census]:
    """Return the commonest variable or instrument alone, for one trial or one unit of exposure."""
    group = int(census.levels[:, 0].argmax()) if header.levels else 0
    moments = census.moments.copy()
    if header.levels:
        moments[-1] = census.levels[group]
        census = dataclasses.replace(
            census, n_sites=math.ceil(header.levels[group][0]), moments=moments
        )

    def add_to(graph: Graph) -> list[TaskRef]:
        blocks = enumerate(stream.add_to(graph))
        return [graph.add("group", (i,), _of_group, block, header, group) for i, block in blocks]

    return Stream(add_to, stream.where), census


def _of_group(block: Block, header: Header, group: int) -> Block:
    own = header.groups_of(block.rows) == group
    rows = block.rows[own]
    sizes = header.tagged(rows, TRIALS) * header.tagged(rows, EXPOSURE)
    rows[:, header.first_value :] /= sizes[:, None]
    return Block(block.points[own], block.longitudes[own], rows, {})


def _looks(
    stream: Stream, census: Census, sample: Floats, units: Ints, spreads: Floats, moves: Floats
) -> Iterator[tuple[Guess, LocalFit]]:
    """Yield ever better fits, for as long as the neighbourhoods show a correlation."""
    balls, guess = balls_for(Shape(tuple(spreads)), units, census, sample), None
    for _ in range(_MOST_ROUNDS):
        found, picked_by = gather(stream, balls, len(census.moments) - 1), balls.shape.metric
        if not len(found.values) or len(local := LocalFit(found)) < _FEWEST_NEIGHBOURHOODS:
            return
        guess = local.climb(guess or local.start(picked_by), moves)
        if guess.gain < _STRONG:
            return
        yield guess, local
        if distortion(guess.metric, picked_by) < _AGREED:
            return
        shape = shape_of(upright(guess.metric, _AGREED), spreads, "")
        balls = balls_for(shape, units, census, sample)
        if distortion(balls.shape.metric, picked_by) < _AGREED:
            return


def _free_units(geometry: Geometry) -> Ints:
    """Label the embedded coordinates by the range that they have. The sphere's three share one."""
    return np.array(geometry.units) if geometry.sphere else np.arange(geometry.dimensions)


def _sides(sample: Floats, units: Ints) -> Floats:
    """Return how far the sites spread in each coordinate's unit, a few strays aside."""
    low, high = np.quantile(sample, [0.02, 0.98], axis=0)
    sides = np.where(high > low, high - low, np.ptp(sample, axis=0))
    return np.array([sides[units == unit].max() for unit in units])


def _moves(geometry: Geometry, units: Ints, sides: Floats) -> Floats:
    """Return the ways to change a metric: stretch a unit, or shear two spatial axes of a plane."""
    moves = [np.diag(1.0 * (units == unit)) for unit in np.unique(units[sides > 0])]
    spatial = np.flatnonzero((np.array(geometry.units) == 0) & (sides > 0))
    for i, j in () if geometry.sphere else itertools.combinations(spatial, 2):
        moves.append(np.zeros_like(moves[0]))
        moves[-1][[i, j], [j, i]] = 1.0
    return np.array(moves)


def _simplest(best: Guess, local: LocalFit, header: Header, varies: Flags) -> Floats:
    """Return the first of some simple metrics that is near the best, or is almost as likely."""
    geometry, sizes = header.geometry, np.linalg.norm(best.metric, axis=0)
    level, pair = sizes.copy(), np.flatnonzero(np.array(geometry.units) == 0)[:2]
    level[pair] = np.exp(np.log(sizes[pair]).mean())
    simple = [1 / np.array(header.scales), level, sizes]
    block = np.ix_(varies, varies)
    tried: list[Floats] = []
    for diagonal, slight in zip(simple, (_SLIGHT, _SLIGHT_IN_PLANE, _SLIGHT_IN_PLANE), strict=True):
        metric = np.diag(diagonal)
        if distortion(metric[block], best.metric[block]) < slight:
            return metric
        if all(distortion(metric, other) > _SLIGHT for other in tried):
            tried.append(metric)
            if local.rescaled(best, metric).gain > best.gain - _STRONG:
                return metric
    return best.metric


def _rounded(shape: Shape, spreads: Floats) -> Shape:
    """Round the shear to quarters, and the lengths to half octaves. Equal lengths stay equal."""
    lengths, spreads = np.array(shape.lengths), spreads / spreads[0]
    rounded = spreads * 2 ** (np.round(2 * np.log2(lengths / spreads)) / 2)
    rounded = rounded[np.isclose(lengths, lengths[:, None], rtol=1e-9, atol=0).argmax(axis=1)]
    # A shear keeps its direction in the data's own coordinates.
    changes = rounded / lengths
    shear = np.round(4 * shape.shearing * changes / changes[:, None]) / 4 + 0.0
    rows = tuple(map(tuple, shear.tolist())) if shape.shear else ()
    return Shape(tuple(rounded.tolist()), rows, shape.basis)
