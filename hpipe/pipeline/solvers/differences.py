"""A gradient by second-order differences, for HODLR, which has no downward pass."""

from __future__ import annotations

from dask.task_spec import TaskRef

from hpipe.errors import ModelError
from hpipe.model.mean import Solution
from hpipe.model.model import parameters_of
from hpipe.model.parameters.kinds import NUGGET
from hpipe.model.parameters.tree import Gradient, Parameter, Path
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.walk import Walk, add_upward
from hpipe.pipeline.units import Units

#: Offsets in steps, and their weights: centred, or to one side of a parameter's limit.
_RULES: tuple[dict[int, float], ...] = (
    {1: 0.5, -1: -0.5},
    {0: -1.5, 1: 2, 2: -0.5},
    {0: 1.5, -1: -2, -2: 0.5},
)


def add_differences(walks: list[Walk], objective: Objective) -> TaskRef:
    """Add two likelihoods for each parameter, each by the passes of these walks."""
    model, header = walks[0].one.model, walks[0].store.manifest.header
    parameters = parameters_of(model, header.geometry)
    terms: list[tuple[Path, float]] = []
    solutions = []
    for parameter in parameters:
        path, value = parameter.path, parameter.value or 0.0
        step = parameter.kind.step * _size(parameter, Units(model, header))
        for rule in _RULES:
            try:
                moved = [parameters.with_values({path: value + k * step}) for k in rule]
                break
            except ModelError:
                continue
        for one, weight in zip(moved, rule.values(), strict=True):
            solutions.append(
                add_upward([walk.numbered(len(terms), model=one) for walk in walks]).solution
            )
            terms.append((path, weight / step))
    return walks[0].graph.add("sum", walks[0].index, _combine, objective, tuple(terms), *solutions)


def _size(parameter: Parameter, units: Units) -> float:
    """Return what a step is relative to. A nugget, or a number of either sign, may be zero."""
    if parameter.kind.signed:
        return units.of(parameter)
    if parameter.kind == NUGGET:
        variance = sum(term.variance or 0.0 for term in units.model._levels.kernel.terms)
        return max(parameter.value or 0.0, 1e-5 * variance)
    return abs(parameter.value or 1.0)


def _combine(
    objective: Objective, terms: tuple[tuple[Path, float], ...], *solutions: Solution
) -> Gradient:
    slopes = {path: 0.0 for path, _ in terms}
    level = objective.value(solutions[0])
    for (path, weight), solution in zip(terms, solutions, strict=True):
        slopes[path] += weight * (objective.value(solution) - level)
    return slopes
