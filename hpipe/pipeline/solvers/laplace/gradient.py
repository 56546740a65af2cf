"""The gradient of Laplace's likelihood.

At a fixed mode it is the Gaussian gradient of the pseudo-data. But the mode moves too, and with
it the curvatures in the log determinant, whose derivative in η is b. That adds γᵀ ∂K α, where
γ = (K + 1/W)⁻¹ b/W are the weights of one more column of data, the *adjoint*. As

    ½ αᵀ∂K α + γᵀ∂K α = ½ (α + γ)ᵀ∂K (α + γ) - ½ γᵀ∂K γ,

one Gaussian pass with a subtracted column finds it all. A family's own parameters also need the
response s = K γ. Where W is not the true curvature, s is found by repeating the solve.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.errors import NumericalError
from hpipe.model.families.law import Law
from hpipe.model.mean import Solution, Sums
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.solvers.gradient import share_of, slopes_of, total_gradient
from hpipe.pipeline.solvers.laplace.newton import has_settled, tolerance_for
from hpipe.pipeline.solvers.laplace.steps import Passes, factorize, on_rim, revisit, weighted_sums
from hpipe.pipeline.solvers.modes import RESPONSE, VARIANCE, Mode, name_of_table
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.tree import report
from hpipe.pipeline.solvers.visits import Outcome, Visit, Visitor, added, outcome
from hpipe.pipeline.solvers.walk import Walk
from hpipe.runtime.graph import Graph
from hpipe.store.place import Place

_MOST_SOLVES = 400


def gradient_at(passes: Passes, mode: Mode, solution: Solution, objective: Objective) -> Gradient:
    """Return the derivative in every parameter, at a mode whose tables have the variances."""
    mode, law = dataclasses.replace(mode, adjoint=True), passes.each[0][1].model._law
    if law and not law.concave:
        mode = _with_response(passes, mode, solution, objective.reml)
    graph, totals = Graph(), []
    climbs, fitted = _climb(graph, passes, mode, solution, objective.reml, report)
    for walk, reports in climbs:
        how = (_differentiate, objective, solution, fitted)
        visits, _ = walk.down("gradient", reports, *how, combine=total_gradient)
        totals.append(graph.add("sum", walk.index, total_gradient, *walk.results(visits)))
    found = zip(graph.compute(totals, where=passes.where), passes.weights, strict=True)
    return total_gradient(
        *(Outcome({k: weight * v for k, v in one.items()}) for one, weight in found)
    )


def _climb(
    graph: Graph, passes: Passes, mode: Mode, solution: Solution, reml: bool, visitor: Visitor
) -> tuple[list[tuple[Walk, dict[int, TaskRef]]], TaskRef]:
    """Add the way up, and the coefficients of the adjoint. Only REML lets the mean follow it."""
    climbs = [(walk, walk.up("adjoint", visitor)) for walk in passes.walks(graph, mode)]
    roots = [reports[0] for _, reports in climbs]
    return climbs, graph.add("solve", (), _fitted, solution, reml, passes.weights, roots)


def _fitted(
    solution: Solution, reml: bool, weights: tuple[float, ...], roots: list[Outcome[Sums]]
) -> Floats:
    """The sums add up the two columns, of which the first has the solution's coefficients."""
    both = solution.factor @ (solution.factor.T @ weighted_sums(weights, roots).cross)
    return np.asarray(reml * (both - solution.coefficients))


def _differentiate(
    at: Visit, objective: Objective, solution: Solution, fitted: Floats
) -> Outcome[Gradient]:
    mixing, adjoint = objective.mixing(solution, 1), np.concatenate([-fitted, [0, 1]])
    mixing = np.column_stack([np.pad(mixing, [(0, 1), (0, 0)]), adjoint])
    mixing[:, 0] += adjoint
    posed = at.pose(mixing, derivatives=True)
    gradient, weights, posteriors = share_of(at, posed, objective.fields, subtracted=1)
    known, own = posed.expansion, slice(posed.first_own, None)
    assert known and known.table is not None
    y, sizes, latent = known.values[own], known.sizes[own], known.latent[own]
    response = known.adjoint_data[own] - known.noise[own] * weights[:, -1]
    variance = known.table[own, VARIANCE]

    def change(law: Law) -> float:
        slope, curvature, *_ = law.bounded(y, sizes, latent)
        density = law.log_kernel(y, sizes, latent) + law.log_constant(y, sizes)
        return float(density.sum() + response @ slope - variance @ curvature / 2)

    return outcome(gradient | slopes_of(at.one.model._law, "family", change), *posteriors)


def _with_response(passes: Passes, mode: Mode, solution: Solution, reml: bool) -> Mode:
    """Repeat s ← (K⁻¹ + W)⁻¹(b + excess · s), which converges as the search for the mode did."""
    lengths: list[float] = []
    while len(lengths) < _MOST_SOLVES:
        graph, place, tasks = Graph(), Place(None), []
        climbs, fitted = _climb(graph, passes, mode, solution, reml, factorize)
        for walk, reports in climbs:
            how = (_respond, fitted, place)
            visits, _ = walk.down("respond", reports, *how, combine=added, revisit=True)
            tasks += walk.results(visits)
        changes = graph.compute(tasks, where=passes.where)
        lengths.append(math.sqrt(sum(one.result for one in changes)))
        mode = dataclasses.replace(mode, place=place)
        if has_settled(lengths, 10 * tolerance_for(passes), passes.each[0][1].model):
            return mode
    raise NumericalError(
        "The latent field is about to jump to another mode, so the likelihood has no gradient "
        "here. Give the family more degrees of freedom, or a larger scale."
    )


def _respond(at: Visit, report: Outcome[Sums], fitted: Floats, place: Place) -> Outcome[float]:
    posed, solved, _, posteriors = revisit(at, report, False)
    known, own = posed.expansion, slice(posed.first_own, None)
    assert known and known.table is not None
    table = known.table.copy()
    table[:, RESPONSE] = known.adjoint_data - known.noise * (
        solved[:, -1] - solved[:, :-2] @ fitted
    )
    table[on_rim(posed), RESPONSE] = 0.0
    place.put(name_of_table(at.ref, at.one.replicates[0]), table)
    change = (table - known.table)[own, RESPONSE]
    return outcome(float(known.derivatives.curvature[own] @ change**2), *posteriors)
