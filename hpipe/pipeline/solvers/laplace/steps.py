"""One step of Newton's method, as a graph: up with the pseudo-data, and down with the new η.

The step raises Ψ = Σ log p(y | η) - ½ αᵀ(η - mean). Laplace's log-likelihood is Ψ at the mode,
less ½ log det(K + 1/W) + ½ Σ log W.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.messages import Posterior
from hpipe.engine.problem import TreeProblem
from hpipe.model.mean import Design, Solution, Sums, solve
from hpipe.pipeline.solvers import modes
from hpipe.pipeline.solvers.modes import Mode, name_of_table
from hpipe.pipeline.solvers.problems import Pass, Posed, design_for
from hpipe.pipeline.solvers.visits import Outcome, Visit, added, outcome
from hpipe.pipeline.solvers.walk import Walk
from hpipe.runtime.graph import Graph, Where
from hpipe.runtime.spare import Perishable
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import Parts
from hpipe.store.place import Place

#: The shares of a step that a line search tries.
REACHES = np.concatenate([[0.0], 0.5 ** np.arange(12)])


@dataclass(frozen=True)
class Passes:
    """The passes of one likelihood, each with its store and the weight of its sums."""

    each: Sequence[tuple[Parts, Pass, float]]
    where: Where

    @property
    def design(self) -> Design:
        store, one, _ = self.each[0]
        return design_for(one.model, store.manifest.header)

    @property
    def weights(self) -> tuple[float, ...]:
        return tuple(weight for _, _, weight in self.each)

    def walks(self, graph: Graph, mode: Mode | None) -> list[Walk]:
        return [
            Walk(graph, store, dataclasses.replace(one, mode=mode), (k,))
            for k, (store, one, _) in enumerate(self.each)
        ]


class Wanted(NamedTuple):
    """What a step finds besides the new η."""

    #: The part of the log density that does not depend on η.
    constant: bool
    variances: bool
    #: Whether the variances include the uncertainty of the mean.
    reml: bool


class Progress(NamedTuple):
    """Sums over the rows, for one step."""

    #: Σ log p(y | η) but for its constant, and αᵀ(η - mean), before the step and after it.
    fits: Floats
    squares: Floats
    #: Σ W (the change in η)².
    moved: float
    #: With the variances: about the most by which the likelihood could still change.
    doubt: float
    constant: float
    #: Σ log W before the step, plus what the step adds to that and to log det(K + 1/W).
    logdet: float
    #: The derivative of -½ of those two in the mean's coefficients, as η follows them.
    tilt: Floats
    #: The largest variance of the estimated mean at any row. It is not a sum.
    vaguest: float

    @property
    def merits(self) -> Floats:
        return self.fits - self.squares / 2


def take_step(
    passes: Passes, mode: Mode | None, tilt: Floats, wanted: Wanted
) -> tuple[Mode, Solution, Progress]:
    """Step towards the top of Ψ + tilt · coefficients."""
    graph, place = Graph(), Place(None)
    walks = passes.walks(graph, mode)
    reports = [walk.up("expand", factorize) for walk in walks]
    roots = [its[0] for its in reports]
    solution = graph.add("solve", (), _solve, passes.design, tilt, passes.weights, roots)
    totals = []
    for walk, its in zip(walks, reports, strict=True):
        visits, _ = walk.down(
            "newton", its, _step, solution, wanted, place, combine=_total, revisit=True
        )
        totals.append(graph.add("sum", walk.index, _total, *walk.results(visits)))
    solved, *found = graph.compute([solution, *totals], where=passes.where)
    return Mode(place, solved.coefficients), solved, _weighted(found, passes.weights)


def factorize(at: Visit) -> Outcome[Sums]:
    """As the tree's `report`. It keeps its memory for `revisit`, if the process can spare it."""
    posed, kept = at.pose(), Perishable()
    problem = posed.tree_problem
    message, gram, logdet, work = problem.message_and_work(posed.regressors.shape[1], kept.reserve)
    if kept:
        kept.thing = posed, problem, work
    sums = sum((child.result for child in at.below), posed.sums(gram, logdet))
    return Outcome(sums, (Parcel(*message), kept))


def revisit(
    at: Visit, report: Outcome[Sums], diagonal: bool
) -> tuple[Posed, Floats, Floats, list[tuple[Floats, Floats, Floats]]]:
    """Return K⁻¹Y by row, the diagonal of K⁻¹ or else zeros, and what each child is to be sent.

    A posterior is of the field less the data, so the data go down with it. A child's copy of them
    may differ by rounding, and each step would multiply that.
    """
    problem: TreeProblem
    if kept := report.sent[1].thing:
        posed, problem, work = kept
    else:
        posed, work = at.pose(), None
        problem = posed.tree_problem
    given, columns = None, problem.data.columns
    if at.above is not None:
        mean, covariance, theirs = at.above.open()
        given = Posterior(mean + (theirs - columns[: len(theirs)]), covariance)
    weights, found, below = problem.precisions(given, work, diagonal=diagonal)
    members = problem.tree.open_members()
    posteriors = [(*one, columns[its]) for one, its in zip(below, members, strict=True)]
    weights, found = posed.pooled.unpool(weights, found if diagonal else np.zeros(len(weights)))
    return posed, weights / posed.factors[:, None], found / posed.factors**2, posteriors


def weighted_sums(weights: tuple[float, ...], roots: list[Outcome[Sums]]) -> Sums:
    return functools.reduce(operator.add, map(operator.mul, (one.result for one in roots), weights))


def _solve(
    design: Design, tilt: Floats, weights: tuple[float, ...], roots: list[Outcome[Sums]]
) -> Solution:
    sums = weighted_sums(weights, roots)
    return solve(dataclasses.replace(sums, cross=sums.cross + tilt), design)


def _step(
    at: Visit, report: Outcome[Sums], solution: Solution, wanted: Wanted, place: Place
) -> Outcome[Progress]:
    posed, solved, diagonal, posteriors = revisit(at, report, wanted.variances)
    law, before = at.one.model._law, posed.expansion
    assert law and before
    (_, curvature, change, _), noise = before.derivatives, before.noise
    weights = solved[:, -1] - solved[:, :-1] @ solution.coefficients
    latent, moves = before.pseudo_data - noise * weights, noise[:, None] * solved[:, :-1]
    variance = noise * (1 - noise * diagonal) * wanted.variances
    if wanted.reml:
        variance += ((moves @ solution.factor) ** 2).sum(axis=1) * wanted.variances

    rim, ids = on_rim(posed), posed.ids
    latent[rim], ids[rim] = before.latent[rim], -1
    ends = [before.latent, before.weights, latent, weights]
    table = np.column_stack([ids, *ends, curvature, variance, 0 * latent, moves])
    place.put(name_of_table(at.ref, at.one.replicates[0]), table)

    own, step = slice(posed.first_own, None), latent - before.latent
    earlier = at.one.mode.coefficients if at.one.mode else solution.coefficients
    terms = _terms(posed, table, earlier, solution.coefficients, np.array([0.0, 1.0]))
    constant = law.log_constant(before.values[own], before.sizes[own]) if wanted.constant else 0.0
    vague = ((posed.regressors[own] @ solution.factor) ** 2).sum(axis=1)
    progress = Progress(
        *terms,
        moved=float(curvature[own] @ step[own] ** 2),
        doubt=float((curvature * step**2 * (np.abs(variance) / 2 + step**2 / 8))[own].sum()),
        constant=float(np.sum(constant)),
        logdet=float((np.log(curvature) + variance * change * step)[own].sum()),
        tilt=-(variance * change)[own] @ moves[own] / 2,
        vaguest=float(vague.max(initial=0.0)),
    )
    return outcome(progress, *posteriors)


def on_rim(posed: Posed) -> slice:
    """Return the rows that a part borrows for its halos alone. A step says nothing of them."""
    tree = posed.part.tree
    return slice(*np.searchsorted(posed.pooled.points, [tree.n_given, tree.n_borrowed]))


def _terms(
    posed: Posed, table: Floats, before: Floats, after: Floats, reaches: Floats
) -> tuple[Floats, Floats]:
    """Return the two terms of Ψ over the part's own rows, at these shares of a table's step."""
    law, known, own = posed.one.model._law, posed.expansion, slice(posed.first_own, None)
    assert law and known
    shares, table = np.array([1 - reaches, reaches]).T, table[own]
    latent = shares @ table[:, [modes.LATENT_FROM, modes.LATENT_TO]].T
    weights = shares @ table[:, [modes.WEIGHT_FROM, modes.WEIGHT_TO]].T
    means = shares @ np.array([before, after]) @ posed.regressors[own].T
    field = latent - means - design_for(posed.one.model, posed.header).offset
    fits = law.log_kernel(known.values[own], known.sizes[own], latent)
    return fits.sum(axis=1), (weights * field).sum(axis=1)


def _total(*visits: Outcome[Progress]) -> Progress:
    return _weighted([one.result for one in visits], (1.0,) * len(visits))


def _weighted(found: list[Progress], weights: tuple[float, ...]) -> Progress:
    sums: list[Any] = [sum(map(operator.mul, weights, each)) for each in zip(*found, strict=True)]
    return Progress(*sums)._replace(vaguest=max(one.vaguest for one in found))


def merits_along(passes: Passes, mode: Mode, before: Floats) -> Floats:
    """Return Ψ at the REACHES of the step to this mode, from a point with these coefficients."""
    graph = Graph()
    tasks = [
        (task, weight)
        for walk, weight in zip(passes.walks(graph, mode), passes.weights, strict=True)
        for task in walk.each("search", _merits, lambda _: (before,), added)
    ]
    found = graph.compute([task for task, _ in tasks], where=passes.where)
    return np.asarray(
        sum(one.result * weight for one, (_, weight) in zip(found, tasks, strict=True))
    )


def _merits(at: Visit, before: Floats) -> Outcome[Floats]:
    posed, mode = at.pose(), at.one.mode
    assert mode and posed.expansion and posed.expansion.table is not None
    fits, squares = _terms(posed, posed.expansion.table, before, mode.coefficients, REACHES)
    return Outcome(fits - squares / 2)
