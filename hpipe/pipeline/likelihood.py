"""`loglik` and `submit`: the log-likelihood and its gradient, now or as a future."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from dask.task_spec import TaskRef

from hpipe.errors import HpipeError, NumericalError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters.names import by_name
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.memory import check_memory, task_bytes
from hpipe.pipeline.observations import Observations, check_pair, check_possible, store_of
from hpipe.pipeline.solvers.conditioning import (
    add_likelihood,
    condition,
    family_passes,
    solver_of,
    where_to_run,
)
from hpipe.pipeline.solvers.laplace.evaluation import Laplace
from hpipe.pipeline.solvers.objective import Objective
from hpipe.runtime.graph import Graph, current_client
from hpipe.store.store import Store

if TYPE_CHECKING:
    from distributed import Future

Evaluation = tuple[Solution, Gradient]

#: Models share a graph up to about this many tasks.
_GRAPH_TASKS = 4000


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
    is the restricted likelihood. For a family it is Laplace's approximation, at the best mean.
    """
    store, objective = store_of(obs), Objective(reml=reml)
    check_pair(model, store)
    solution, slopes = evaluate(model, store, objective, gradient, "likelihood")
    return _answer(objective, solution, slopes if gradient else None)  # type: ignore[no-any-return]


def submit(
    model: Model, obs: Observations, *, gradient: bool = False, reml: bool = False
) -> Future[Any]:
    """Start `loglik` on the current cluster, and return its Dask future at once."""
    store, client, graph, objective = store_of(obs), current_client(), Graph(), Objective(reml=reml)
    if client is None:
        raise HpipeError(
            "There is no cluster to submit to. Start one with hpipe.cluster(), or call loglik."
        )
    check_pair(model, store)
    check_memory(store.manifest, "gradient" if gradient else "likelihood", here=False)
    if model._law:  # its steps depend on each other's results, so one task takes them all
        task = graph.add("loglik", (), _in_one_task, model, store, objective, gradient)
    else:
        needed = _add(graph, model, store, objective, gradient)
        task = graph.add("loglik", (), _answer, objective, *needed)
    future: Future[Any] = client.get(graph.tasks, task.key, sync=False, fifo_timeout="0ms")
    future.add_done_callback(lambda _: obs)  # keeps a temporary store until the work is done
    return future


def _in_one_task(model: Model, store: Store, objective: Objective, gradient: bool) -> Any:
    solution, slopes = Laplace().evaluate(family_passes(store, model), objective, gradient)
    return _answer(objective, solution, slopes if gradient else None)


def _answer(objective: Objective, solution: Solution, slopes: Gradient | None = None) -> Any:
    value = objective.value(solution)
    return value if slopes is None else (value, by_name(slopes))


def _add(
    graph: Graph, model: Model, store: Store, objective: Objective, gradient: bool, tag: int = 0
) -> list[TaskRef]:
    """Add the task of the Solution, and if it is wanted that of the gradient."""
    check_possible(model, store)
    if not gradient:
        return [add_likelihood(graph, store, model, tag)]
    conditioned = condition(graph, store, model, tag)
    return [conditioned.solution, solver_of(store.manifest).add_gradient(conditioned, objective)]


def evaluate(
    model: Model,
    store: Store,
    objective: Objective,
    gradient: bool,
    label: str = "",
    laplace: Laplace | None = None,
) -> Evaluation:
    """Return the mean's solution, from which the value follows, and the gradient if wanted.

    A family's search begins where the `laplace` last ended.
    """
    graph, where = Graph(), where_to_run(store)
    walk = "gradient" if gradient or model._law else "likelihood"
    check_memory(store.manifest, walk, here=where == "caller")
    if model._law:
        check_possible(model, store)
        return (laplace or Laplace()).evaluate(family_passes(store, model), objective, gradient)
    found = graph.compute(_add(graph, model, store, objective, gradient), label, where=where)
    return found[0], found[1] if gradient else {}


def evaluate_each(
    models: Sequence[Model], store: Store, arrive: Callable[[int, Solution | NumericalError], None]
) -> None:
    """Call arrive(index, solution) as each model is done, or with the error if it is singular.

    The models share graphs, so one's subtrees keep the workers busy while another's root merges.
    """
    manifest, where, objective = store.manifest, where_to_run(store), Objective()
    if (
        where == "caller"
        and manifest.costs[0][1] > 1e8
        and task_bytes(manifest, "likelihood") < 200e6
    ):
        where = "anywhere"  # one part, large enough to repay a task and small enough to run twice
    check_memory(manifest, "likelihood", here=where == "caller")
    waiting = dict(enumerate(models))

    def run(indices: list[int]) -> None:
        def done(position: int, found: Solution) -> None:
            del waiting[indices[position]]
            arrive(indices[position], found)

        graph = Graph()
        graph.compute(
            [_add(graph, waiting[i], store, objective, False, i)[0] for i in indices],
            where=where,
            each=done,
        )

    size = max(_GRAPH_TASKS // (min(len(manifest.splits), 1000) * len(manifest.groups) + 2), 2)
    while batch := list(waiting)[:size]:
        try:
            run(batch)
        except NumericalError:
            for index in [index for index in batch if index in waiting]:
                try:
                    run([index])
                except NumericalError as error:
                    del waiting[index]
                    arrive(index, error)
