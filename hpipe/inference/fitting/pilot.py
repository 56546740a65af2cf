"""Cheap stand-ins for the likelihood, to find the neighbourhood of its maximum.

The pilot is a composite of exact likelihoods: some compact blocks of sites, which know the short
range, and the store's spread sample, which knows the long range.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.model.mean import Solution, solve
from hpipe.model.model import Model
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.losses import planned_anew
from hpipe.pipeline.memory import MOST_REPLICATES
from hpipe.pipeline.solvers.gradient import differentiate, total_gradient
from hpipe.pipeline.solvers.laplace.evaluation import Laplace
from hpipe.pipeline.solvers.laplace.steps import Passes
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Pass, design_for
from hpipe.pipeline.solvers.small import SmallSolver, is_small
from hpipe.pipeline.solvers.tree import TreeSolver, report
from hpipe.pipeline.solvers.visits import Outcome, Visit
from hpipe.runtime.blas import one_blas_thread
from hpipe.store.manifest import Manifest
from hpipe.store.parts import Held, Part
from hpipe.store.store import SAMPLE, Store
from hpipe.tree.cuts import cut_of
from hpipe.tree.methods import PRESETS, Exact
from hpipe.tree.tree import INNER, LEAF, make_tree, single_leaf

_BLOCKS, _BLOCK_SITES, _REPLICATES, _GROUPS = 24, 300, 8, 3
#: Up to so many sites, dense passes are too quick to repay the planning of a tree.
_QUICK_SITES = 2000


def compact_blocks(points: Floats, rows: Ints, most: int) -> Iterator[Ints]:
    """Yield the rows in blocks of at most so many, by repeated bisection."""
    axis, cut = cut_of(points[rows]) if len(rows) > most else (-1, 0.0)
    if axis < 0:
        yield rows
        return
    high = points[rows, axis] >= cut
    yield from compact_blocks(points, rows[~high], most)
    yield from compact_blocks(points, rows[high], most)


def sample_blocks(store: Store, count: int, most: int) -> list[Part]:
    """Return about `count` compact blocks of sites from across the store, each as one leaf."""
    manifest, blocks = store.manifest, []
    buckets = [bucket for bucket in manifest.outline.buckets if manifest.costs[bucket][0]]
    for bucket in _evenly(buckets, count):
        part = store.part(bucket).read()
        sited = np.flatnonzero(part.counts)
        found = list(compact_blocks(manifest.header.shape.planned(part.tree.points), sited, most))
        for points in _evenly(found, math.ceil(count / len(buckets))):
            rows = part.rows[np.isin(part.point_of_row, points)]
            blocks.append(Part(single_leaf(part.tree.points[points]), part.counts[points], rows))
    return [block for block in blocks if len(block.rows)]


def _evenly(items: list[Any], most: int) -> list[Any]:
    return [items[i] for i in np.unique(((np.arange(most) + 0.5) / most * len(items)).astype(int))]


def _side_by_side(blocks: list[Part]) -> Part:
    """Return one part in which the blocks are independent leaves, so that one call does all."""
    nodes: list[list[int]] = []
    own = 0
    for depth, block in enumerate(blocks):
        parent = len(nodes) - 2 if depth else -1
        if block is not blocks[-1]:
            nodes.append([INNER, parent, len(nodes) + 2, depth, 0, own, 0, 0, 0, len(nodes)])
            parent, depth = len(nodes) - 1, depth + 1
        nodes.append([LEAF, parent, -1, depth, 0, own, len(block.counts), 0, 0, len(nodes)])
        own += len(block.counts)
    points = np.vstack([block.tree.points for block in blocks])
    tree = make_tree(np.array(nodes), np.zeros(len(nodes)), np.zeros(0, dtype=int), points)
    counts = np.concatenate([block.counts for block in blocks])
    return Part(tree, counts, np.vstack([block.rows for block in blocks]))


@dataclasses.dataclass(frozen=True)
class _Alone:
    """A part in memory, as all that a walk finds in a store."""

    manifest: Manifest
    held: Held

    def part(self, index: int | str) -> Held:
        return self.held

    def span(self, parts: range) -> list[Held]:
        return [self.held]


class Composite:
    """A weighted sum of the likelihoods of parts in memory, for some groups of replicates."""

    def __init__(
        self, manifest: Manifest, parts: list[tuple[Part, float]], groups: list[tuple[int, ...]]
    ) -> None:
        self.header, self.groups = manifest.header, groups
        self.solver = SmallSolver() if is_small(manifest) else TreeSolver()
        self.parts = [(Held(part, self.header, str(i)), w) for i, (part, w) in enumerate(parts)]
        self._manifest = dataclasses.replace(manifest, splits=(None,))
        self._laplace = Laplace()

    def evaluate(
        self, model: Model, objective: Objective, gradient: bool
    ) -> tuple[Solution, Gradient]:
        """As `likelihood.evaluate`."""
        if model._law:
            each = [
                (_Alone(self._manifest, held), Pass(model, (replicate,), self.solver), weight)
                for held, weight in self.parts
                for replicate in itertools.chain(*self.groups)
            ]
            with one_blas_thread():
                return self._laplace.evaluate(Passes(each, "caller"), objective, gradient)
        visits = [
            (Visit(held, Pass(model, group, self.solver)), weight)
            for held, weight in self.parts
            for group in self.groups
        ]
        with one_blas_thread():
            sums = functools.reduce(
                operator.add, (report(at).result * weight for at, weight in visits)
            )
            solution = solve(sums, design_for(model, self.header))
            shares = []
            for at, weight in visits if gradient else ():
                share = differentiate(at, objective, solution).result
                shares.append(Outcome({name: weight * slope for name, slope in share.items()}))
        return solution, total_gradient(*shares)


class Pilot(Composite):
    """Weighted so that its curvature is near that of the whole likelihood."""

    def __init__(self, store: Store) -> None:
        manifest, sample = store.manifest, store.part(SAMPLE).read()
        groups = [group[:_REPLICATES] for group in _evenly(list(manifest.groups), _GROUPS)]
        weight = sum(map(len, manifest.groups)) / sum(map(len, groups))
        parts = [(sample, weight)]
        if left := max(manifest.n_sites - len(sample.rows), 0):
            blocks = _side_by_side(sample_blocks(store, _BLOCKS, _BLOCK_SITES))
            parts.append((blocks, weight * left / len(blocks.rows)))
        super().__init__(manifest, parts, groups)


def tree_for(store: Store) -> Composite | None:
    """Return all the data on a tree of wide separators, if they are exact and that is slow."""
    manifest, header = store.manifest, store.manifest.header
    slow = isinstance(manifest.method, Exact) and manifest.n_sites > _QUICK_SITES
    if not slow or header.geometry.dimensions > 3:
        return None
    part = planned_anew(store.part(0).read(), header, PRESETS["precise"])
    groups = [
        group[first : first + MOST_REPLICATES]
        for group in manifest.groups
        for first in range(0, len(group), MOST_REPLICATES)
    ]
    return Composite(manifest, [(part, 1.0)], groups)


def strongest_period(store: Store, axis: int = 0) -> float:
    """Return the peak of the periodogram of a stretch of a series, less its linear trend."""
    from scipy.signal import lombscargle

    (part,) = sample_blocks(store, 1, 5000)
    column = store.manifest.header.first_value + store.manifest.groups[0][0]
    seen = ~np.isnan(part.rows[:, column])
    times = part.tree.points[part.point_of_row[seen], axis]
    values = part.rows[seen, column]
    if (count := len(np.unique(times))) < 8:
        return 1.0
    values = values - np.polynomial.Polynomial.fit(times, values, 1)(times)
    rates = 2 * np.pi / np.ptp(times) * np.geomspace(3, count / 2, 2000)
    return float(2 * np.pi / rates[np.argmax(lombscargle(times - times[0], values, rates))])
