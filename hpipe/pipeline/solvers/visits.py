"""What a task of a walk does: one visit to a part, or visits to all the parts of a branch."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from hpipe.arrays import Floats
from hpipe.engine.messages import Message, Posterior
from hpipe.pipeline.solvers.branches import Branch
from hpipe.pipeline.solvers.problems import Pass, Posed, pose
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import Readable

Result = TypeVar("Result")


class Outcome(NamedTuple, Generic[Result]):
    """A visit's own result, and what it sends on: up to its parent, or down to each child."""

    result: Result
    sent: tuple[Any, ...] = ()
    #: At the head of a branch: climbs it again for a pass, and returns each part's Outcome.
    replay: Callable[[Pass], dict[int, Any]] | None = None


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
#: Takes Outcomes, and returns one result of their kind that stands for them all.
Combine = Callable[..., Any]


def hand_down(at: Visit) -> Outcome[None]:
    """Send each child the posterior of its given points."""
    return outcome(None, *at.pose().problem.posteriors(at.given))


def nothing(*_: Outcome[None]) -> None:
    """The Combine of visits that have no result."""


def added(*outcomes: Outcome[Any]) -> Any:
    """The Combine of numbers and arrays."""
    return sum(one.result for one in outcomes)


def visit_part(
    visitor: Visitor,
    ref: Readable,
    one: Pass,
    below: Sequence[Outcome[Any]],
    above: Parcel | None,
    number: int,
    *arguments: Any,
) -> Outcome[Any]:
    return visitor(Visit(ref, one, tuple(below), above, number), *arguments)


def visit_each(
    visitor: Visitor,
    refs: Sequence[Readable],
    one: Pass,
    combine: Combine,
    arguments: Mapping[int, tuple[Any, ...]],
) -> Outcome[Any]:
    """Visit parts that need nothing of each other."""
    pairs = zip(refs, arguments.items(), strict=True)
    return _combined(
        combine, (visit_part(visitor, ref, one, (), None, part, *its) for ref, (part, its) in pairs)
    )


def climb(
    visitor: Visitor,
    branch: Branch,
    one: Pass,
    only: Mapping[int, tuple[Any, ...]] | None,
    others: Outcome[Any] | None,
    *arguments: Any,
) -> Outcome[Any]:
    """Visit a branch's parts after their children, as `Walk.up` does, and return its head's."""
    known, sparing = _replayed(others, one), dataclasses.replace(one, keeping=frozenset())

    def up(part: int) -> Outcome[Any]:
        if only is not None and part not in only:
            return known[part]  # type: ignore[no-any-return]
        below, own = [*map(up, branch.children(part))], only[part] if only else ()
        return visit_part(visitor, branch.ref(part), sparing, below, None, part, *own, *arguments)

    again = functools.partial(_every_outcome, visitor, branch, arguments)
    return up(branch.parts.start)._replace(replay=again)


def _replayed(report: Outcome[Any] | None, one: Pass) -> dict[int, Any]:
    return report.replay(one) if report and report.replay else {}


def _every_outcome(
    visitor: Visitor, branch: Branch, arguments: tuple[Any, ...], one: Pass
) -> dict[int, Outcome[Any]]:
    found: dict[int, Outcome[Any]] = {}
    for part in reversed(branch.parts):
        below = [found[child] for child in branch.children(part)]
        found[part] = visit_part(visitor, branch.ref(part), one, below, None, part, *arguments)
    return found


def descend(
    visitor: Visitor,
    branch: Branch,
    one: Pass,
    report: Outcome[Any] | None,
    above: Parcel | None,
    only: Collection[int] | None,
    revisit: bool,
    combine: Combine,
    *arguments: Any,
) -> Outcome[Any]:
    """Visit a branch's parts after their parents, as `Walk.down` does."""
    reports, sent = _replayed(report, one), {branch.parts.start: above}

    def visits() -> Iterator[Outcome[Any]]:
        for part in branch.parts if only is None else sorted(only):
            children, own = branch.children(part), [reports.pop(part, None)]
            below = [reports[child] for child in children] if report else []
            at = (branch.ref(part), one, below, sent.pop(part), part)
            found = visit_part(visitor, *at, *own[:revisit], *arguments)
            sent.update(zip(children, found.sent, strict=False))
            yield Outcome(found.result)

    return _combined(combine, visits())


def _combined(combine: Combine, outcomes: Iterator[Outcome[Any]]) -> Outcome[Any]:
    return functools.reduce(lambda total, more: Outcome(combine(total, more)), outcomes)
