"""The one way up and down the tree of parts. A pass says only what it does at a part."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.engine.messages import Message, Posterior
from hpipe.model.mean import Design, Solution, Sums, solve
from hpipe.pipeline.solvers.problems import Pass, Posed, design_for, pose
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import Parts, Readable

Result = TypeVar("Result")


class Outcome(NamedTuple, Generic[Result]):
    """A visit's own result, and what it sends on: up to its parent, or down to each child."""

    result: Result
    sent: tuple[Any, ...] = ()


def outcome(result: Result, *sent: Iterable[Any]) -> Outcome[Result]:
    """Return an Outcome that sends these groups of arrays."""
    return Outcome(result, tuple(Parcel(*arrays) for arrays in sent))


@dataclass(frozen=True)
class Visit:
    """A pass at a part, with its children's upward Outcomes and what its parent sent down."""

    ref: Readable
    one: Pass
    below: tuple[Outcome[Any], ...] = ()
    above: Parcel | None = None
    #: The part's place in the outline.
    number: int = 0

    @property
    def given(self) -> Posterior | None:
        """What the parent sent, as the posterior of the part's given points."""
        return None if self.above is None else Posterior(*self.above.open())

    def pose(self, mixing: Floats | None = None, *, derivatives: bool = False) -> Posed:
        """Pose the part, with its children's messages."""
        messages = [Message(*child.sent[0].open()) for child in self.below]
        return pose(self.ref, self.one, messages, mixing, derivatives=derivatives)


#: Takes a Visit, and then the pass's own arguments.
Visitor = Callable[..., Outcome[Any]]


@dataclass(frozen=True)
class Walk:
    """Adds the tasks of one pass to a graph. `index` tells its tasks from those of others."""

    graph: Graph
    store: Parts
    one: Pass
    index: tuple[int, ...] = ()

    def numbered(self, number: int, **changes: Any) -> Walk:
        """Return one of several like walks, with tasks of its own and these changes to its pass."""
        one = dataclasses.replace(self.one, **changes)
        return Walk(self.graph, self.store, one, (*self.index, number))

    def up(
        self,
        step: str,
        visitor: Visitor,
        only: Mapping[int, tuple[Any, ...]] | None = None,
        others: Mapping[int, TaskRef] | None = None,
    ) -> dict[int, TaskRef]:
        """Visit every part after its children, and return the task of each.

        Or visit `only` some, with arguments of their own, and take the rest from `others`.
        """
        outline, visits = self.store.manifest.outline, dict(others or {})
        for part in sorted(range(len(outline)) if only is None else only, reverse=True):
            below = [visits[child] for child in outline.children(part)]
            name = f"{step}-merge" if below else step
            arguments = () if only is None else only[part]
            visits[part] = self.visit(name, part, visitor, None, below, *arguments)
        return visits

    def to_root(
        self, step: str, branches: Collection[int], visitor: Visitor, *arguments: Any
    ) -> TaskRef:
        """`up`, for the root's Outcome alone. Each of the branches is one task."""
        outline = self.store.manifest.outline

        def nested(part: int) -> _Branch:
            return _Branch(self.store.part(part), tuple(map(nested, outline.children(part))))

        def add(part: int) -> TaskRef:
            if part in branches:
                climbing = (visitor, nested(part), self.one, *arguments)
                return self.graph.add(step, (*self.index, part), _climb, *climbing)
            below = [add(child) for child in outline.children(part)]
            return self.visit(f"{step}-merge", part, visitor, None, below, *arguments)

        return add(0)

    def down(
        self,
        step: str,
        reports: Mapping[int, TaskRef] | None,
        visitor: Visitor,
        *arguments: Any,
        only: Collection[int] | None = None,
        revisit: bool = False,
    ) -> tuple[dict[int, TaskRef], dict[int, TaskRef | None]]:
        """Visit every part, or `only` some that include their parents, after its parent.

        Returns the task of each, and the task of what each of their children is sent. To
        `revisit` is to give the visitor the part's own report before the other arguments.
        """
        outline = self.store.manifest.outline
        visits: dict[int, TaskRef] = {}
        sent: dict[int, TaskRef | None] = {0: None}
        for part in range(len(outline)) if only is None else sorted(only):
            children = outline.children(part)
            below = [reports[child] for child in children] if reports else []
            own = [reports[part]] if reports and revisit else []
            visits[part] = self.visit(step, part, visitor, sent[part], below, *own, *arguments)
            for side, child in enumerate(children):
                key = (*self.index, child)
                sent[child] = self.graph.add(f"{step}-given", key, _sent, visits[part], side)
        return visits, sent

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
        return self.graph.add(step, (*self.index, part), _visit, visitor, *at, *arguments)

    def results(self, visits: Mapping[int, TaskRef]) -> list[TaskRef]:
        """Return tasks whose Outcomes send nothing, so that holding them holds little."""
        outline = self.store.manifest.outline
        return [
            self.graph.add("result", (*self.index, part), _alone, visit)
            if outline.children(part)
            else visit
            for part, visit in visits.items()
        ]

    def posteriors(
        self, reports: Mapping[int, TaskRef], buckets: Collection[int]
    ) -> dict[int, TaskRef | None]:
        """Return the task of each of these buckets' `above`, for a visit that needs `given`."""
        above = self.store.manifest.outline.above(buckets)
        return self.down("posterior", reports, _hand_down, only=above)[1]


def _visit(
    visitor: Visitor,
    ref: Readable,
    one: Pass,
    below: list[Outcome[Any]],
    above: Parcel | None,
    number: int,
    *arguments: Any,
) -> Outcome[Any]:
    return visitor(Visit(ref, one, tuple(below), above, number), *arguments)


class _Branch(NamedTuple):
    ref: Readable
    children: tuple[_Branch, ...]


def _climb(visitor: Visitor, branch: _Branch, one: Pass, *arguments: Any) -> Outcome[Any]:
    below = tuple(_climb(visitor, child, one, *arguments) for child in branch.children)
    return visitor(Visit(branch.ref, one, below), *arguments)


def _sent(parent: Outcome[Any], side: int) -> Parcel:
    return parent.sent[side]


def _alone(visited: Outcome[Result]) -> Outcome[Result]:
    return Outcome(visited.result)


def _hand_down(at: Visit) -> Outcome[None]:
    return outcome(None, *at.pose().problem.posteriors(at.given))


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
