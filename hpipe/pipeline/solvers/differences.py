"""A gradient by second-order differences, for HODLR, which has no downward pass."""

from __future__ import annotations

import math
from typing import Any

from dask.task_spec import TaskRef

from hpipe.errors import ModelError
from hpipe.model.mean import Solution
from hpipe.model.parameters import kind_of, parameters, with_parameters
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.walk import Walk, add_upward

_STEP = 1e-4
#: Offsets in steps, and their weights: centred, or to one side of a parameter's limit.
_RULES: tuple[dict[int, float], ...] = (
    {1: 0.5, -1: -0.5},
    {0: -1.5, 1: 2, 2: -0.5},
    {0: 1.5, -1: -2, -2: 0.5},
)


def add_differences(walks: list[Walk], objective: Objective) -> TaskRef:
    """Add two likelihoods for each parameter, each by the passes of these walks."""
    model, header = walks[0].one.model, walks[0].store.manifest.header
    given = parameters(model, header.geometry)
    variance = sum(term.variance or 0.0 for term in model.kernel.terms)
    sizes = {"angle": math.degrees(1), "nugget": max(model.nugget or 0.0, 1e-5 * variance)}
    sizes |= {
        f"log_sd[{name}]": 1 / (spread or 1.0)
        for name, spread in zip(header.covariates, header.spreads, strict=False)
    }
    terms: list[tuple[str, float]] = []
    solutions = []
    for name, value in given.items():
        step = (
            _STEP
            * (sizes.get(name) or sizes.get(kind_of(name)) or abs(value or 1.0))
            * (0.1 if kind_of(name) == "period" else 1)
        )
        for rule in _RULES:
            try:
                moved = [
                    with_parameters(model, header.geometry, {name: (value or 0.0) + k * step})
                    for k in rule
                ]
                break
            except ModelError:
                continue
        for one, weight in zip(moved, rule.values(), strict=True):
            solutions.append(
                add_upward([walk.numbered(len(terms), model=one) for walk in walks]).solution
            )
            terms.append((name, weight / step))
    return walks[0].graph.add("sum", walks[0].index, _combine, objective, tuple(terms), *solutions)


def _combine(objective: Objective, terms: Any, *solutions: Solution) -> dict[str, float]:
    slopes, level = dict.fromkeys((name for name, _ in terms), 0.0), objective.value(solutions[0])
    for (name, weight), solution in zip(terms, solutions, strict=True):
        slopes[name] += weight * (objective.value(solution) - level)
    return slopes
