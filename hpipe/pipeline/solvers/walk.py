"""The one way up and down the tree of parts. A pass says only what it does at a part."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import TaskRef

from hpipe.model.mean import Design, Solution, Sums, solve
from hpipe.pipeline.solvers.branches import branch_at, tasks_of
from hpipe.pipeline.solvers.problems import Pass, design_for
from hpipe.pipeline.solvers.visits import (
    Combine,
    Outcome,
    Visitor,
    climb,
    descend,
    hand_down,
    nothing,
    visit_each,
    visit_part,
)
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import Parts


@dataclass(frozen=True)
class Walk:
    """Adds the tasks of one pass to a graph. `index` tells its tasks from those of others.

    A task visits one part, or in a large store a whole branch. Its first part is its *head*.
    """

    graph: Graph
    store: Parts
    one: Pass
    index: tuple[int, ...] = ()
    #: The parts of each task, by its head.
    tasks: dict[int, range] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.tasks:
            self.tasks.update(tasks_of(self.store.manifest, self.graph))

    def numbered(self, number: int, **changes: Any) -> Walk:
        """Return one of several like walks, with tasks of its own and these changes to its pass."""
        one = dataclasses.replace(self.one, **changes)
        return dataclasses.replace(self, one=one, index=(*self.index, number))

    def up(
        self,
        step: str,
        visitor: Visitor,
        only: Mapping[int, tuple[Any, ...]] | None = None,
        others: Mapping[int, TaskRef] | None = None,
    ) -> dict[int, TaskRef]:
        """Visit every part after its children, and return the task of each head.

        Or visit `only` some, with arguments of their own, and take the rest from `others`.
        """
        outline, visits = self.store.manifest.outline, dict(others or {})
        for head in sorted(self.tasks.keys() & (only or self.tasks), reverse=True):
            if len(parts := self.tasks[head]) > 1:
                its = only and {part: only[part] for part in parts if part in only}
                at = (branch_at(self.store, head), self.one, its, visits.get(head))
                visits[head] = self.graph.add(step, (*self.index, head), climb, visitor, *at)
                continue
            below = [visits[child] for child in outline.children(head)]
            name = f"{step}-merge" if below else step
            visits[head] = self.visit(name, head, visitor, None, below, *only[head] if only else ())
        return visits

    def to_root(
        self, step: str, branches: Collection[int], visitor: Visitor, *arguments: Any
    ) -> TaskRef:
        """`up`, for the root's Outcome alone. Each of the branches is one task."""

        def add(part: int) -> TaskRef:
            if part in branches:
                at = (branch_at(self.store, part), self.one, None, None)
                return self.graph.add(step, (*self.index, part), climb, visitor, *at, *arguments)
            below = [add(child) for child in self.store.manifest.outline.children(part)]
            return self.visit(f"{step}-merge", part, visitor, None, below, *arguments)

        return add(0)

    def down(
        self,
        step: str,
        reports: Mapping[int, TaskRef] | None,
        visitor: Visitor,
        *arguments: Any,
        combine: Combine,
        only: Collection[int] | None = None,
        revisit: bool = False,
    ) -> tuple[dict[int, TaskRef], dict[int, TaskRef | None]]:
        """Visit every part after its parent, or `only` some heads that include their parents.

        Returns the task of each head, and the task of what each of their children is sent. To
        `revisit` is to give the visitor the part's own report before the other arguments.
        """
        visits: dict[int, TaskRef] = {}
        sent: dict[int, TaskRef | None] = {0: None}
        for head in sorted(self.tasks if only is None else only):
            at = (head, reports, sent[head], visitor)
            visits[head] = self.through(step, *at, *arguments, combine=combine, revisit=revisit)
            for side, child in enumerate(self._children(head)):
                key = (*self.index, child)
                sent[child] = self.graph.add(f"{step}-given", key, _sent, visits[head], side)
        return visits, sent

    def through(
        self,
        step: str,
        head: int,
        reports: Mapping[int, TaskRef] | None,
        above: TaskRef | None,
        visitor: Visitor,
        *arguments: Any,
        combine: Combine,
        only: Collection[int] | None = None,
        revisit: bool = False,
    ) -> TaskRef:
        """Add one task of `down`. In a branch it may visit `only` some parts and their parents."""
        report = reports[head] if reports else None
        if len(self.tasks[head]) > 1:
            at = (branch_at(self.store, head), self.one, report, above, only, revisit, combine)
            return self.graph.add(step, (*self.index, head), descend, visitor, *at, *arguments)
        below = [reports[child] for child in self._children(head)] if reports else []
        return self.visit(step, head, visitor, above, below, *[report] * revisit, *arguments)

    def each(
        self,
        step: str,
        visitor: Visitor,
        arguments_of: Callable[[int], tuple[Any, ...]],
        combine: Combine,
    ) -> list[TaskRef]:
        """Visit every part, in any order and with arguments of its own."""
        return [
            self.graph.add(
                step,
                (*self.index, head),
                visit_each,
                *(visitor, self.store.span(parts), self.one, combine),
                {part: arguments_of(part) for part in parts},
            )
            for head, parts in self.tasks.items()
        ]

    def visit(
        self,
        step: str,
        part: int,
        visitor: Visitor,
        above: TaskRef | None,
        below: list[TaskRef],
        *arguments: Any,
    ) -> TaskRef:
        """Add one visit."""
        at = (self.store.part(part), self.one, below, above, part)
        return self.graph.add(step, (*self.index, part), visit_part, visitor, *at, *arguments)

    def results(self, visits: Mapping[int, TaskRef]) -> list[TaskRef]:
        """Return tasks whose Outcomes send nothing down, so that holding them holds little."""
        return [
            self.graph.add("result", (*self.index, head), _alone, visit)
            if self._children(head)
            else visit
            for head, visit in visits.items()
        ]

    def posteriors(
        self, reports: Mapping[int, TaskRef], heads: Collection[int]
    ) -> dict[int, TaskRef | None]:
        """Return the task of each of these heads' `above`, for a visit that needs `given`."""
        above = self.store.manifest.outline.above(heads)
        return self.down("posterior", reports, hand_down, combine=nothing, only=above)[1]

    def _children(self, head: int) -> tuple[int, ...]:
        """Return those that have tasks of their own."""
        return () if len(self.tasks[head]) > 1 else self.store.manifest.outline.children(head)


def _sent(parent: Outcome[Any], side: int) -> Parcel:
    return parent.sent[side]  # type: ignore[no-any-return]


def _alone(visited: Outcome[Any]) -> Outcome[Any]:
    return Outcome(visited.result)


@dataclass(frozen=True)
class Conditioned:
    """A model's upward passes: each one's walk with its reports, and the task of the Solution."""

    passes: list[tuple[Walk, dict[int, TaskRef]]]
    solution: TaskRef


def add_upward(walks: list[Walk]) -> Conditioned:
    """Add each walk's reports, and the estimate of the mean from all their roots."""
    passes = [(walk, walk.one.solver.add_reports(walk)) for walk in walks]
    return Conditioned(passes, add_solution(walks[0], [reports[0] for _, reports in passes]))


def add_solution(walk: Walk, roots: list[TaskRef]) -> TaskRef:
    """Add the estimate of the mean, from Outcomes whose Sums cover all the data."""
    design = design_for(walk.one.model, walk.store.manifest.header)
    return walk.graph.add("solve", walk.index, _solve, design, *roots)


def _solve(design: Design, *roots: Outcome[Sums | list[Sums]]) -> Solution:
    found = [root.result if isinstance(root.result, list) else [root.result] for root in roots]
    first, *others = itertools.chain(*found)
    return solve(sum(others, first), design)
