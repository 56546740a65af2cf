"""The mode at the sites of other buckets, which a bucket needs for the halos of its targets."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from hpipe.pipeline.solvers.laplace.steps import Passes, on_rim
from hpipe.pipeline.solvers.modes import ROW, Mode, name_of_table
from hpipe.pipeline.solvers.visits import Outcome, Visit, nothing
from hpipe.runtime.graph import Graph
from hpipe.store.parts import Parts, Readable
from hpipe.store.place import Place


def with_rims(passes: Passes, mode: Mode) -> Mode:
    """Return the mode, with each bucket's rim taken from the buckets that touch it."""
    manifest = passes.each[0][0].manifest
    header, outline = manifest.header, manifest.outline
    if len(outline) == 1 or not header.halo:
        return mode
    graph, place, tasks = Graph(), Place(None), []
    cells = outline.cells(header.shape.box_around(np.array(header.box)))

    def around(store: Parts, part: int) -> tuple[tuple[Readable, ...], Place]:
        touching = outline.buckets_meeting(np.nextafter(cells[part], [[-np.inf], [np.inf]]))
        others = () if outline.children(part) else set(touching) - {part}
        return tuple(map(store.part, others)), place

    for walk in passes.walks(graph, mode):
        tasks += walk.each("rim", _fetch_rim, functools.partial(around, walk.store), nothing)
    graph.compute(tasks, where=passes.where)
    return dataclasses.replace(mode, place=place)


def _fetch_rim(at: Visit, others: tuple[Readable, ...], place: Place) -> Outcome[None]:
    posed, mode, replicate = at.pose(), at.one.mode, at.one.replicates[0]
    assert mode
    table, rim = mode.table(at.ref, replicate).copy(), on_rim(posed)
    for other in others:
        theirs = mode.table(other, replicate)
        _, here, there = np.intersect1d(posed.ids[rim], theirs[:, ROW], return_indices=True)
        table[rim][here] = theirs[there]
    place.put(name_of_table(at.ref, replicate), table)
    return Outcome(None)
