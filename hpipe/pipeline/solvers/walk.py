"""The two graphs over the tree of parts: subtrees merged up to the root, and back down."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.engine.layout import Work
from hpipe.engine.problem import Message, Posterior, posterior_of
from hpipe.hodlr.matrix import needs_workers
from hpipe.model.mean import Design, Solution, Sums, solve
from hpipe.model.model import Model
from hpipe.pipeline.solvers.hodlr import add_sums
from hpipe.pipeline.solvers.problems import Fold, Pass, design_for, passes, pose, tolerance_of
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import PartRef
from hpipe.store.store import Store


@dataclass(frozen=True)
class Report:
    """All that a subtree tells its parent."""

    parcel: Parcel
    sums: Sums

    @property
    def message(self) -> Message:
        return Message(*self.parcel.open())

    def __sizeof__(self) -> int:
        return self.parcel.__sizeof__()


def report(ref: PartRef, one: Pass, *children: Report) -> Report:
    """Build and factorize a part, merging its children's reports if it is above the buckets."""
    posed = pose(ref, one, [child.message for child in children])
    message, gram, logdet = posed.problem.message(posed.regressors.shape[1], one.latent)
    sums = posed.sums(gram, logdet)
    return Report(
        Parcel(message.precision, message.load), sum((child.sums for child in children), sums)
    )


@dataclass(frozen=True)
class Upward:
    """The tasks of the upward passes."""

    passes: list[Pass]
    #: For each pass, each part's report.
    reports: list[dict[int, TaskRef]]
    solution: TaskRef


def add_reports(
    graph: Graph, store: Store, one: Pass, index: tuple[int, ...]
) -> dict[int, TaskRef]:
    """Add one pass, and return each part's report."""
    if one.tol:
        sums = add_sums(graph, index, store.part(0), one, store.manifest.n_sites)
        return {0: graph.add("report", index, Report, Parcel(), sums)}
    outline, made = store.manifest.outline, dict[int, TaskRef]()
    for part in reversed(range(len(outline))):
        children = [made[child] for child in outline.children(part)]
        step = "merge" if children else "subtree"
        made[part] = graph.add(step, (*index, part), report, store.part(part), one, *children)
    return made


def add_upward(
    graph: Graph,
    store: Store,
    model: Model,
    tag: int = 0,
    *,
    latent: bool = False,
    hidden: Fold | None = None,
) -> Upward:
    """Add a task for each subtree and each merge. `tag` tells models apart in one graph."""
    every_pass = passes(model, store.manifest, latent, hidden)
    reports = [add_reports(graph, store, one, (tag, k)) for k, one in enumerate(every_pass)]
    design = design_for(model, store.manifest.header)
    solution = graph.add("solve", (tag,), solve_roots, design, *(made[0] for made in reports))
    return Upward(every_pass, reports, solution)


def solve_roots(design: Design, *roots: Report) -> Solution:
    """Estimate the mean from every pass's root."""
    return solve(functools.reduce(operator.add, (root.sums for root in roots)), design)


def add_downward(
    graph: Graph,
    store: Store,
    step: str,
    index: tuple[int, ...],
    reports: dict[int, TaskRef] | None,
    visit: Callable[..., tuple[Any, ...]],
    *arguments: Any,
    buckets: bool = True,
) -> tuple[dict[int, TaskRef], dict[int, TaskRef | None]]:
    """Add a task visit(ref, *arguments, given, *children's reports) for each part.

    It returns its own result and then, above the buckets, what each child is given. The root
    is given None. Returns each part's task, and what each part is given.
    """
    outline = store.manifest.outline
    visits: dict[int, TaskRef] = {}
    givens: dict[int, TaskRef | None] = {0: None}
    for part in range(len(outline)):
        children = outline.children(part)
        if not children and not buckets:
            continue
        below = [reports[child] for child in children] if reports else []
        visits[part] = graph.add(
            step, (*index, part), visit, store.part(part), *arguments, givens[part], *below
        )
        for side, child in enumerate(children, start=1):
            givens[child] = graph.add(
                f"{step}-given", (*index, child), operator.getitem, visits[part], side
            )
    return visits, givens


def split_posterior(
    ref: PartRef, one: Pass, given: Parcel | None, *children: Report
) -> tuple[Any, ...]:
    """Visit a top node, for nothing but its children's posteriors."""
    kept = pose(ref, one, [child.message for child in children]).problem.posterior(received(given))
    return None, *handed_down(kept, 2)


def handed_down(kept: Work, children: int) -> list[Parcel]:
    """Return the posterior that each of a part's children is given."""
    return [Parcel(*vars(posterior_of(kept, node + 1)).values()) for node in range(children)]


def received(given: Parcel | None) -> Posterior | None:
    """Undo `handed_down`."""
    return None if given is None else Posterior(*given.open())


def residual_mixing(solution: Solution, replicates: int) -> Floats:
    """Return the combinations of (regressors, replicates) that are each replicate's residuals."""
    return np.vstack([-np.outer(solution.coefficients, np.ones(replicates)), np.eye(replicates)])


def where_to_run(store: Store) -> str:
    """One part needs no scheduler, and may use every core through BLAS."""
    if tolerance_of(store.manifest):
        return "anywhere" if needs_workers(store.manifest.n_sites) else "threads"
    return "caller" if len(store.manifest.splits) == 1 else "anywhere"
