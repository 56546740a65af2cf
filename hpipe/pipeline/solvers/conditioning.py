"""Conditioning a model on a store: the choice of a solver, and the passes up to the root."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dask.task_spec import TaskRef

from hpipe.model.model import Model
from hpipe.pipeline.memory import MOST_REPLICATES
from hpipe.pipeline.solvers.folds import Fold
from hpipe.pipeline.solvers.hodlr import HodlrSolver
from hpipe.pipeline.solvers.interface import Solver
from hpipe.pipeline.solvers.laplace.newton import Goal, find_mode
from hpipe.pipeline.solvers.laplace.rims import with_rims
from hpipe.pipeline.solvers.laplace.steps import Passes
from hpipe.pipeline.solvers.problems import Pass
from hpipe.pipeline.solvers.small import SmallSolver, is_small
from hpipe.pipeline.solvers.tree import TreeSolver
from hpipe.pipeline.solvers.walk import Conditioned, Walk, add_solution, add_upward
from hpipe.runtime.graph import Graph, Where
from hpipe.store.manifest import Manifest
from hpipe.store.store import Store
from hpipe.tree.methods import HODLR

#: The methods that have a solver of their own. The others are trees.
_SOLVERS: dict[type, Callable[[Any], Solver]] = {HODLR: HodlrSolver}


def solver_of(manifest: Manifest) -> Solver:
    if is_small(manifest):
        return SmallSolver()
    make = _SOLVERS.get(type(manifest.method))
    return make(manifest.method) if make else TreeSolver()


def where_to_run(store: Store) -> Where:
    return solver_of(store.manifest).where(store.manifest)


def condition(
    graph: Graph,
    store: Store,
    model: Model,
    tag: int = 0,
    *,
    latent: bool = False,
    hidden: Fold | None = None,
    keeping: frozenset[int] = frozenset(),
) -> Conditioned:
    """Add the passes up to the root. `tag` tells models apart in a graph.

    The mode of a family is found first, here and now.
    """
    mode = None
    if model._law:
        passes = family_passes(store, model, hidden)
        mode = find_mode(passes, Goal.MODE, reml=True)[0].mode
        mode = with_rims(passes, mode) if mode and not latent else mode
    return add_upward(_walks(graph, store, model, tag, latent, hidden, keeping, mode))


def family_passes(store: Store, model: Model, hidden: Fold | None = None) -> Passes:
    walks = _walks(Graph(), store, model, 0, False, hidden)
    return Passes([(store, walk.one, 1.0) for walk in walks], where_to_run(store))


def add_likelihood(graph: Graph, store: Store, model: Model, tag: int = 0) -> TaskRef:
    """Add the task of the Solution alone, which is quicker with no way back down."""
    walks = _walks(graph, store, model, tag)
    return add_solution(walks[0], walks[0].one.solver.add_sums(walks))


def replicates_together(model: Model) -> int:
    """Return how many may share a factorization. A family gives each its own noise."""
    return 1 if model._law else MOST_REPLICATES


def _walks(graph: Graph, store: Store, model: Model, tag: int, *options: Any) -> list[Walk]:
    """Return the passes that cover every replicate with data. `options` are a Pass's."""
    solver, together = solver_of(store.manifest), replicates_together(model)
    passes = [
        Pass(model, group[start : start + together], solver, *options)
        for group in store.manifest.groups
        for start in range(0, len(group), together)
    ]
    return [Walk(graph, store, one, (tag, k)) for k, one in enumerate(passes)]
