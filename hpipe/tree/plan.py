"""Planning part by part, so that no step sees more than one bucket's sites.

Each bucket is surveyed, the top nodes choose their points from what the buckets nominated,
and then each bucket's subtree is planned under the points it is given. Cuts and distances
are in *planning coordinates*, in which every axis has about the same correlation range.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.tree import separators
from hpipe.tree.cuts import Cut, box_of
from hpipe.tree.dissect import dissect
from hpipe.tree.landmarks import grid_in, height_of, plant
from hpipe.tree.layers import LAYER, SITE, handed_from_top, separate_nominees
from hpipe.tree.methods import ChenStein, Method, Separators
from hpipe.tree.outline import Outline
from hpipe.tree.rules import Rule, deep_axes, layered, rule_for
from hpipe.tree.screening import screened
from hpipe.tree.tree import Tree, make_tree, single_leaf, top_node

LANDMARK = -1
#: The columns of an origin: the point's bucket, and then its marks.
ORIGIN = 4


class Points(NamedTuple):
    """Points, each with a length (its spacing or reach) and an origin."""

    places: Floats
    lengths: Floats
    origins: Ints

    def pick(self, rows: Ints | Flags) -> Points:
        return Points(self.places[rows], self.lengths[rows], self.origins[rows])


def join(groups: list[Points]) -> Points:
    """Return the groups' points, one group after another."""
    return Points(*(np.concatenate(arrays) for arrays in zip(*groups, strict=True)))


def _landmarks(places: Floats) -> Points:
    return Points(
        places, np.zeros(len(places)), np.tile([LANDMARK, LANDMARK, 0, 0], (len(places), 1))
    )


def _without(nominees: Points, rows: Ints) -> Points:
    return nominees.pick(~np.isin(nominees.origins[:, 1], rows)) if len(rows) else nominees


def _origins(bucket: int, rows: Ints, layers: Ints) -> Ints:
    return np.column_stack([np.full(len(rows), bucket), rows, layers[rows], layers[rows]])


class Survey(NamedTuple):
    """What the top of the tree needs to know of a bucket."""

    #: The bounding box of its observed sites.
    box: Floats
    nominees: Points
    #: The parts above it whose cuts come near its sites.
    near: frozenset[int]


class Brief(NamedTuple):
    """What planning a bucket needs to know of the top of the tree."""

    cell: Floats
    given: Points
    #: Other buckets' sites beside the cell, for the halos of its leaves.
    rim: Points
    #: The bucket's sites that nodes above it own.
    taken: Ints


class Planned(NamedTuple):
    """A part's tree, in planning coordinates, and the origin of each of its points."""

    tree: Tree
    origins: Ints


@dataclass(frozen=True)
class Planner:
    """The steps of a plan. A bucket's `sites` are distinct and sorted."""

    method: Method
    outline: Outline
    #: The box around all sites.
    box: Floats
    #: The sphere's radius, or 0 on the plane.
    radius: float
    n_sites: int
    n_observed: int
    #: The sites in each layer, if there are several.
    in_layers: tuple[int, ...] = ()

    def _rule(self, method: Separators) -> Rule:
        rule = rule_for(method, self.radius, deep_axes(self.box, self.n_observed, self.radius))
        return layered(rule, self.in_layers or [self.n_sites])

    @property
    def halo(self) -> int:
        return self._rule(self.method).halo if isinstance(self.method, Separators) else 0

    def _planned(self, tree: Tree, origins: Ints) -> Planned:
        if isinstance(self.method, Separators):
            tree = screened(
                tree, origins[:, 0] != LANDMARK, origins[:, 1 + LAYER], self._rule(self.method)
            )
        return Planned(tree, origins)

    def _counts(self, part: int) -> Ints:
        """The outline's cuts are medians, so each halves the count of sites."""
        counts = np.array(self.in_layers or [self.n_sites], dtype=np.int64)
        return np.maximum(counts >> int(self.outline.nodes["depth"][part]), counts > 0)

    def _cut(self, part: int, cell: Floats, layer: int = 0) -> Cut:
        n_sites = max(int(self._counts(part)[layer]), 1)
        return Cut(np.array(cell), *self.outline.split(part), n_sites, np.inf)

    def survey(
        self, bucket: int, sites: Floats, layers: Ints, observed: Flags
    ) -> tuple[Survey, Floats]:
        """Return the bucket's survey, and its sites' spacings."""
        spacing, rows = np.zeros(len(sites)), np.zeros(0, dtype=int)
        near: set[int] = set()
        if isinstance(self.method, Separators):
            rule, cells = self._rule(self.method), self.outline.cells_above(bucket, self.box)
            for layer in range(rule.layers):
                own = np.flatnonzero(layers == layer)
                places = sites[own]
                spacing[own] = found = separators.spacings(places)
                for part, cell in cells.items():
                    along = separators.nominate(places, found, self._cut(part, cell, layer), rule)
                    rows = np.union1d(rows, own[along])
                    near |= {part} if len(along) or self.in_layers else set()
        nominees = Points(sites[rows], spacing[rows], _origins(bucket, rows, layers))
        return Survey(box_of(sites[observed]), nominees, frozenset(near)), spacing

    def plan_top(self, surveys: Mapping[int, Survey]) -> Iterator[tuple[int, Planned | Brief]]:
        """Yield each top node's plan and each bucket's brief, in preorder.

        A survey is looked up each time that it is needed, so they need not all be in memory.
        """
        cells, boxes, beside = self.outline.cells(self.box), {}, defaultdict(list)
        for bucket, survey in surveys.items():
            boxes[bucket] = survey.box
            for part in survey.near:
                beside[part].append(bucket)
        for part in reversed(range(len(self.outline))):
            if children := self.outline.children(part):
                pair = np.array([boxes[child] for child in children])
                boxes[part] = np.array([pair[:, 0].min(axis=0), pair[:, 1].max(axis=0)])
        taken: dict[int, Ints] = defaultdict(lambda: np.zeros(0, dtype=np.int64))
        givens = {0: _landmarks(np.zeros((0, self.box.shape[1])))}
        for part in range(len(self.outline)):
            given, children = givens.pop(part), self.outline.children(part)
            if not children:
                rim = self._rim(part, cells[part], given, surveys)
                yield part, Brief(cells[part], given, rim, np.sort(taken[part]))
                del taken[part]
                continue
            if isinstance(self.method, ChenStein):
                own = _landmarks(grid_in(boxes[part], self.method.rank))
            else:
                free = [_without(surveys[one].nominees, taken[one]) for one in beside.pop(part, ())]
                own = self._own_points(part, cells[part], join([given.pick(np.arange(0)), *free]))
                for bucket in set(own.origins[:, 0].tolist()) - {LANDMARK}:
                    more = own.origins[own.origins[:, 0] == bucket, 1]
                    taken[bucket] = np.append(taken[bucket], more)
            front = join([own, given])
            low, high = (self._slots(front, len(own.places), cells[child]) for child in children)
            givens[children[0]], givens[children[1]] = front.pick(low), front.pick(high)
            tree = top_node(*self.outline.split(part), given.places, own.places, (low, high))
            yield part, self._planned(tree, np.vstack([given.origins, own.origins]))

    def _own_points(self, part: int, cell: Floats, nominees: Points) -> Points:
        """Choose a top node's points, from the nominees that no node above it has taken."""
        assert isinstance(self.method, Separators)
        rule, layers = self._rule(self.method), nominees.origins[:, 1 + LAYER].copy()
        room = rule.layers * (4 * rule.cap + 8)
        places, reach = np.empty((room, cell.shape[1])), np.empty(room)
        marks = np.empty((room, 3), np.int64)
        cut = self._cut(part, cell)
        counts = self._counts(part)
        end = separate_nominees(
            nominees.places, nominees.lengths, layers, cut, counts, rule, places, reach, marks
        )
        places, reach, marks = places[:end], reach[:end], marks[:end]
        origins, rows = np.column_stack([np.full(end, LANDMARK), marks]), marks[:, SITE]
        origins[rows >= 0] = nominees.origins[rows[rows >= 0]]
        return Points(places, reach, origins)

    def _rim(
        self, bucket: int, cell: Floats, given: Points, surveys: Mapping[int, Survey]
    ) -> Points:
        found = [given.pick(np.arange(0))]
        touching = self.outline.buckets_meeting(np.nextafter(cell, [[-np.inf], [np.inf]]))
        for other in sorted(set(touching) - {bucket}) if self.halo else ():
            sites = surveys[other].nominees
            sites = sites.pick(separators.slots_within_reach(sites.places, 2 * sites.lengths, cell))
            known = given.origins[given.origins[:, 0] == other, 1]
            found.append(_without(sites, known))
        return join(found)

    def _slots(self, front: Points, n_own: int, cell: Floats) -> Ints:
        if isinstance(self.method, ChenStein):
            return np.arange(n_own)
        if not self.in_layers:
            return separators.slots_within_reach(front.places, front.lengths, cell)
        marks, count = front.origins[:, 1:].copy(), len(self.in_layers)
        return np.flatnonzero(handed_from_top(*front[:2], marks, np.array(cell), count))

    def plan_bucket(
        self,
        bucket: int,
        sites: Floats,
        layers: Ints,
        observed: Flags,
        spacing: Floats,
        brief: Brief,
    ) -> Planned:
        """Plan a bucket's subtree."""
        rows = np.delete(np.arange(len(sites)), brief.taken)
        given = brief.given
        if isinstance(self.method, Separators):
            cell, rule = np.array(brief.cell), self._rule(self.method)
            above = (given.places, given.lengths, given.origins[:, 1:])
            nodes, cuts, slots, own, marks = dissect(
                sites[rows], spacing[rows], layers[rows], cell, above, rule
            )
        elif isinstance(self.method, ChenStein):
            rank = self.method.rank
            height = height_of(self.n_observed, rank) - int(self.outline.nodes["depth"][bucket])
            nodes, cuts, slots, own, picks = plant(sites, observed, len(given.places), height, rank)
            marks = np.column_stack([picks, 0 * picks, 0 * picks])
        else:
            return Planned(single_leaf(sites), _origins(0, rows, layers))
        origins, picks = np.column_stack([np.full(len(own), LANDMARK), marks]), marks[:, SITE]
        origins[picks >= 0, 0], origins[picks >= 0, 1] = bucket, rows[picks[picks >= 0]]
        nodes["own"] += len(brief.rim.places)
        table = nodes.view(np.int64).reshape(len(nodes), -1)
        tree = make_tree(table, cuts, slots, np.vstack([given.places, brief.rim.places, own]))
        return self._planned(tree, np.vstack([given.origins, brief.rim.origins, origins]))
