"""`loglik`: the log-likelihood and its gradient."""

from __future__ import annotations

from typing import Literal, overload

from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters import parameters
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.run import Graph
from hpipe.pipeline.slopes import Objective, add_gradient
from hpipe.pipeline.walks import add_upward, where_to_run
from hpipe.store.store import Store


@overload
def loglik(
    model: Model, obs: Observations, gradient: Literal[False] = ..., *, reml: bool = ...
) -> float: ...
@overload
def loglik(
    model: Model, obs: Observations, gradient: Literal[True], *, reml: bool = ...
) -> tuple[float, dict[str, float]]: ...
def loglik(
    model: Model, obs: Observations, gradient: bool = False, *, reml: bool = False
) -> float | tuple[float, dict[str, float]]:
    """Return the log-likelihood, 2π included, summed over replicates, the mean at its GLS value.

    With `gradient=True`, returns (value, {parameter name: derivative}). With `reml=True` it
    is the restricted likelihood.
    """
    objective = Objective(reml=reml)
    solution, slopes = evaluate(model, store_of(obs), objective, gradient, "likelihood")
    return (objective.value(solution), slopes) if gradient else objective.value(solution)


def evaluate(
    model: Model, store: Store, objective: Objective, gradient: bool, label: str = ""
) -> tuple[Solution, dict[str, float]]:
    """Run the upward passes, and if the gradient is wanted the downward ones."""
    check_pair(model, store)
    graph = Graph()
    upward = add_upward(graph, store, model)
    wanted = [
        upward.solution,
        *([add_gradient(graph, store, upward, objective)] if gradient else []),
    ]
    solution, *slopes = graph.compute(wanted, label, where=where_to_run(store))
    names = parameters(model, store.manifest.header.geometry) if gradient else ()
    return solution, {name: slopes[0][name] for name in names}
