"""A gradient by second-order differences, for HODLR, which has no downward pass."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from dask.task_spec import TaskRef

from hpipe.errors import ModelError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, with_parameters
from hpipe.pipeline.solvers.gradient import Objective
from hpipe.pipeline.solvers.walk import add_upward
from hpipe.runtime.graph import Graph
from hpipe.store.store import Store
from hpipe.tree.methods import HODLR

_STEP, _TOL = 1e-4, 1e-13
#: Offsets in steps, and their weights: centred, or to one side of a parameter's limit.
_RULES: tuple[dict[int, float], ...] = (
    {1: 0.5, -1: -0.5},
    {0: -1.5, 1: 2, 2: -0.5},
    {0: 1.5, -1: -2, -2: 0.5},
)


def add_differences(
    graph: Graph, store: Store, model: Model, objective: Objective, tag: int
) -> TaskRef:
    """Add two likelihoods for each parameter, at a tolerance that keeps their difference smooth."""
    header, given = store.manifest.header, parameters(model, store.manifest.header.geometry)
    store = Store(store.place, dataclasses.replace(store.manifest, method=HODLR(_TOL)))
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
            solutions.append(add_upward(graph, store, one, -1 - 1000 * tag - len(terms)).solution)
            terms.append((name, weight / step))
    return graph.add("sum", (tag,), _combine, objective, tuple(terms), *solutions)


def _combine(objective: Objective, terms: Any, *solutions: Solution) -> dict[str, float]:
    slopes, level = dict.fromkeys((name for name, _ in terms), 0.0), objective.value(solutions[0])
    for (name, weight), solution in zip(terms, solutions, strict=True):
        slopes[name] += weight * (objective.value(solution) - level)
    return slopes
