"""The tasks that turn blocks into parts, by way of scratch files in the store.

A scratch row is a site's embedded coordinates, its longitude as written, and its part row.
Each task ends by leaving a receipt, from which a later run takes its result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.layout import lengths
from hpipe.errors import StoreError
from hpipe.model.tags import KIND_TAGS, SHARED
from hpipe.pipeline.blocks import Block
from hpipe.pipeline.prepare.ordering import in_order, same_as_previous, starts_of
from hpipe.pipeline.prepare.sampling import ranks
from hpipe.store.manifest import ERROR, FIXED_COLUMNS, ID, Header
from hpipe.store.parts import Part, PartRef, write_part
from hpipe.store.scratch import Scratch, Spoilt
from hpipe.tree.layers import LIKE
from hpipe.tree.methods import HODLR, Method
from hpipe.tree.plan import ORIGIN, Brief, Planned, Planner, Points, Survey, join
from hpipe.tree.tree import INNER, OPEN, Tree, single_leaf
from hpipe.tree.twins import mark_twins

#: The most rows of one site that go into the sample.
_SAMPLED_REPEATS = 20
_SIDES: Any = ("left", "right")


class Sorted(NamedTuple):
    """What sorting a bucket found, but for its survey."""

    sample: Floats
    n_rows: int
    conflict: list[float] | None
    #: Whether some place has more than one variable.
    shared: bool


class Written(NamedTuple):
    checksum: int
    cost: tuple[int, ...]


@dataclass(frozen=True)
class Builder:
    """Where the files of a new store go, and how its parts are planned."""

    scratch: Scratch
    header: Header
    planner: Planner
    n_replicates: int

    @property
    def _d(self) -> int:
        return self.header.geometry.dimensions

    @property
    def _first_value(self) -> int:
        return self._d + 1 + self.header.first_value

    @property
    def _keys(self) -> list[int]:
        """The columns of a scratch row that make its point: the place, and then the kind."""
        tags, first = self.header.tags, self._first_value - len(self.header.tags)
        return [*range(self._d), *(first + tags.index(tag) for tag in KIND_TAGS if tag in tags)]

    def _layers(self, table: Floats) -> Ints:
        return self.header.geometry.kinds.layers[self.header.kinds_of(table[:, self._d + 1 :])]

    @property
    def _width(self) -> int:
        return self._first_value + self.n_replicates

    def scatter(self, number: int, block: Block) -> Ints:
        """Write a block sorted by bucket, and return where each part's rows begin."""
        if not self.scratch.place.names(self.scratch.generation):
            raise self.scratch.place.unseen()
        outline = self.planner.outline
        buckets = outline.bucket_of(self.header.shape.planned(block.points))
        order = np.argsort(buckets.astype(np.min_scalar_type(len(outline))), kind="stable")
        table = np.column_stack([block.points, block.longitudes, block.rows])
        self.scratch.put_rows(f"blocks/{number}", table.take(order, axis=0))
        counts = np.bincount(buckets, minlength=len(outline))
        return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)

    def sort(self, bucket: int, spans: Ints, sampled_below: tuple[int, ...]) -> Sorted:
        """Gather a bucket from spans (block, start, stop), put it in order and survey it.

        The sites of each group are sampled if their rank is `sampled_below` its own limit.
        """
        pieces = [
            self.scratch.get_rows(f"blocks/{block}", self._width, *span)
            for block, *span in spans.tolist()
        ]
        table = in_order(np.vstack(pieces or [np.empty((0, self._width))]), self._d, self._keys)
        starts = starts_of(table[:, self._keys])
        counts = np.diff(starts, append=len(table))
        points = table[starts, : self._d]
        seen = ~np.isnan(table[:, self._first_value :]).all(axis=1)
        seen |= not self.n_replicates  # with no observations at all, the targets steer the plan
        observed = np.bincount(np.repeat(np.arange(len(starts)), counts), seen) > 0
        shared = self._mark_shared(table, starts, observed & (counts == 1))
        places, layers = self.header.shape.planned(points), self._layers(table[starts])
        survey, spacing = self.planner.survey(bucket, places, layers, observed)
        self.scratch.put(f"rows{bucket}", table, starts.astype(np.int32), observed, spacing)
        nominees = survey.nominees.origins[:, 1]
        chosen = table[rows_of(starts[nominees], counts[nominees])]
        self.scratch.put(f"nominees{bucket}", np.repeat(nominees, counts[nominees]), chosen)
        self.scratch.put(f"survey{bucket}", survey.box, *survey.nominees, facts=[*survey.near])
        groups = self.header.groups_of(table[starts, self._d + 1 :])
        limits = np.array(sampled_below, np.uint64)[groups]
        sampled = np.flatnonzero(ranks(points, np.array(self.header.box)) <= limits)
        sample = table[rows_of(starts[sampled], np.minimum(counts[sampled], _SAMPLED_REPEATS))]
        found = Sorted(sample, len(table), self._conflict(table, starts), shared)
        self.scratch.put(f"sorted{bucket}", sample, facts=found[1:])
        return found

    def recall_sorted(self, bucket: int) -> Sorted:
        sample, facts = self.scratch.get(f"sorted{bucket}")
        return Sorted(sample, *facts)

    def survey(self, bucket: int) -> Survey:
        box, *nominees, near = self.scratch.get(f"survey{bucket}")
        return Survey(box, Points(*nominees), frozenset(near))

    def _mark_shared(self, table: Floats, starts: Ints, single: Flags) -> bool:
        """Tag the rows of a place that has several variables, each in one row and footprint."""
        if SHARED not in self.header.tags:
            return False
        rows = starts[single]
        rows = rows[table[rows, self._d + 1 + ID] >= 0]  # those of a joint store keep their tags
        alike = same_as_previous(table[rows][:, self._keys[: self._d + 1]])
        rows = rows[~(alike | np.roll(alike, -1))]
        beside = same_as_previous(table[rows, : self._d])
        table[rows[beside | np.roll(beside, -1)], self._keys[-1]] = 1.0
        return bool(beside.any())

    def _conflict(self, table: Floats, starts: Ints) -> list[float] | None:
        """Return a site where rows that have no error of their own disagree."""
        if len(starts) == len(table):
            return None
        data = table[:, self._d + 1 + FIXED_COLUMNS :]
        data = np.where((table[:, self._d + 1 + ERROR] == 0)[:, None], data, np.nan)
        differs = (np.fmax.reduceat(data, starts) > np.fmin.reduceat(data, starts)).any(axis=1)
        return table[starts[np.argmax(differs)], : self._d].tolist() if differs.any() else None

    def post(self, bucket: int, brief: Brief) -> None:
        """Leave a bucket's given points and its rim where its task will find them."""
        self.scratch.put(f"given{bucket}", *join([brief.given, brief.rim]))

    def write_bucket(self, bucket: int, cell: Floats, n_given: int, taken: Ints) -> Written:
        """Plan a bucket's subtree and write it."""
        table, starts, observed, spacing, _ = self.scratch.get(f"rows{bucket}")
        d, counts = self._d, np.diff(starts, append=len(table))
        borrowed = Points(*self.scratch.get(f"given{bucket}")[:-1])
        given, rim = map(borrowed.pick, np.split(np.arange(len(borrowed.places)), [n_given]))
        places = self.header.shape.planned(table[starts, :d])
        planned = self.planner.plan_bucket(
            bucket,
            places,
            self._layers(table[starts]),
            observed,
            spacing,
            Brief(cell, given, rim, taken),
        )
        given_counts, given_rows = self._fetch(borrowed.origins)
        own = planned.origins[len(borrowed.places) :, 1]
        own_counts = np.append(counts, 0)[own]  # a landmark's origin is -1
        own_rows = table.take(rows_of(np.append(starts, 0)[own], own_counts), axis=0)
        every_count = np.concatenate([given_counts, own_counts])
        return self._write(bucket, planned, every_count, np.vstack([given_rows, own_rows]))

    def write_top(self, part: int, planned: Planned) -> Written:
        """Write a node above the buckets."""
        return self._write(part, planned, *self._fetch(planned.origins))

    def write_sample(self, name: str, table: Floats) -> Written:
        """Write the sampled rows as one leaf."""
        table = in_order(table, self._d, self._keys)
        starts = starts_of(table[:, self._keys])
        leaf = Planned(
            single_leaf(table[starts, : self._d]), np.zeros((len(starts), ORIGIN), np.int64)
        )
        return self._write(name, leaf, np.diff(starts, append=len(table)), table)

    def _fetch(self, origins: Ints) -> tuple[Ints, Floats]:
        """Return the number of rows, and the rows, of nominated sites in any buckets."""
        counts = np.zeros(len(origins), dtype=np.int64)
        owners, tables = [np.zeros(0, dtype=np.int64)], [np.empty((0, self._width))]
        for bucket in np.unique(origins[origins[:, 0] >= 0, 0]):
            wanted = np.flatnonzero(origins[:, 0] == bucket)
            sites, table, _ = self.scratch.get(f"nominees{bucket}")
            starts, stops = (np.searchsorted(sites, origins[wanted, 1], side) for side in _SIDES)
            counts[wanted] = stops - starts
            owners.append(np.repeat(wanted, counts[wanted]))
            tables.append(table[rows_of(starts, counts[wanted])])
        return counts, np.vstack(tables)[np.argsort(np.concatenate(owners), kind="stable")]

    def _write(self, name: int | str, planned: Planned, counts: Ints, table: Floats) -> Written:
        points = self.header.shape.embedded(planned.tree.points)
        points[counts > 0] = table[(np.cumsum(counts) - counts)[counts > 0], : self._d]
        tree = planned.tree._replace(points=points)
        landmarks = landmark_kinds(self.header, planned, counts)
        part = Part(tree, counts, table[:, self._d + 1 :], landmarks)
        if len(np.unique(part.kinds(self.header))) <= 1:
            mark_twins(tree, counts > 0)
        cost = cost_of(tree, self.planner.method)
        written = Written(write_part(self.scratch.place, self._path(name), part), cost)
        self.scratch.put(f"written{name}", facts=written)
        return written

    def recall_written(self, name: int | str) -> Written:
        """Return what was written, if it can still be read."""
        ((checksum, cost),) = self.scratch.get(f"written{name}")
        try:
            PartRef(self.scratch.place, self._path(name), checksum, self.header).verified()
        except StoreError as error:
            raise Spoilt(str(error)) from None
        return Written(checksum, tuple(cost))

    def _path(self, name: int | str) -> str:
        return f"{self.scratch.generation}/{name}"


def sites_in_layers(header: Header, in_kinds: Ints) -> tuple[int, ...]:
    """Return a Planner's `in_layers`, from the count of each kind."""
    counts = np.bincount(header.geometry.kinds.layers, in_kinds).astype(int).tolist()
    return tuple(counts) if len(counts) > 1 else ()


def landmark_kinds(header: Header, planned: Planned, counts: Ints) -> Ints:
    """A landmark has the first kind of the layer that it is like."""
    firsts = np.unique(header.geometry.kinds.layers, return_index=True)[1]
    return firsts[planned.origins[counts == 0, 1 + LIKE]]


def cost_of(tree: Tree, method: Method | None = None) -> tuple[int, ...]:
    """Return a part's costs, as the manifest lists them. Operations count triangles as halves."""
    if isinstance(method, HODLR):  # as on a line; it projects its own ranks
        return len(tree.points), 50_000 * len(tree.points), 0, 0, 0, 0
    distinct = (tree.nodes["kind"] != OPEN) & (tree.nodes["twin"] == np.arange(len(tree.nodes)))
    nodes, u = tree.nodes[distinct], tree.n_used[distinct].astype(float)
    s, b = nodes["n_own"].astype(float), nodes["n_given"].astype(float)
    condition = (s + u) ** 3 / 3 + 2 * s * u * u + s * s * u
    eliminate = (s**3 + s * s * (u + b) + s * b * b) * (nodes["kind"] == INNER)
    return len(tree.points), int((condition + eliminate).sum()), int((s + b).max()), *lengths(tree)


def rows_of(starts: Ints, counts: Ints) -> Ints:
    """Return the concatenated ranges."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
