"""The "tree" method: the engine's posterior, kept for every leaf."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.problem import TreeProblem
from hpipe.errors import ModelError
from hpipe.model.mean import Solution
from hpipe.pipeline.memory import require, task_bytes
from hpipe.pipeline.solvers.conditioning import solver_of
from hpipe.pipeline.solvers.problems import Pass, design_for, pose
from hpipe.pipeline.solvers.tree import TreeSolver
from hpipe.pipeline.solvers.visits import Outcome, Visit, nothing, outcome
from hpipe.pipeline.solvers.walk import Walk, add_upward
from hpipe.queries import shelf
from hpipe.queries.algebra.frame import Frame
from hpipe.queries.algebra.leaves import Leaves, PartKeeper, join, lengths_of
from hpipe.queries.inputs import Inputs, query_mixing
from hpipe.runtime.graph import Graph, Where
from hpipe.store.store import Store
from hpipe.tree.methods import MOST_EXACT_SITES
from hpipe.tree.tree import LEAF, Tree


def stored_leaves(inputs: Inputs, store: Store) -> tuple[Frame, Leaves]:
    """Tasks run on this process's threads, and write straight into the predictor."""
    manifest, header, model = store.manifest, store.manifest.header, inputs.model
    if solver_of(manifest).tolerance and manifest.n_sites > MOST_EXACT_SITES:
        raise ModelError('A HODLR store has no tree to keep. Prepare with method="balanced".')
    one = Pass(model, manifest.groups[0], TreeSolver())
    design = design_for(model, header)
    parts = range(len(manifest.splits))
    r, axes = len(one.replicates), inputs.axes
    c = r + design.width
    trees = [_with_halos(pose(store.part(part), one).on_tree) for part in parts]
    lengths = [lengths_of(tree, axes, c) for tree in trees]
    starts = np.cumsum([0, *(one.sum() for one in lengths)])
    need = min(8 * starts[-1], shelf.HELD_BYTES) + 2 * task_bytes(manifest, "prediction")
    require(need, "The predictor", 'prepare with method="fast", or use krige')
    children = [list(manifest.outline.children(part)) for part in parts]
    leaves = join(trees, children, axes, c, header.shape)
    numbers = shelf.Shelf(starts[-1])
    del trees

    def keep(at: Visit, solution: Solution) -> Outcome[None]:
        problem = at.pose(_mixing(solution, r, c)).on_tree
        own = np.zeros(lengths[at.number].sum())
        posteriors = problem.keep(at.given, PartKeeper(own, lengths[at.number]))
        numbers.put(starts[at.number], own)
        return outcome(None, *posteriors)

    conditioned = add_upward([walk := Walk(Graph(), store, one)])
    visits, _ = walk.down(
        "keep", conditioned.passes[0][1], keep, conditioned.solution, combine=nothing
    )
    where: Where = "threads" if len(parts) > 1 else "caller"
    tasks = [conditioned.solution, *walk.results(visits)]
    solution = walk.graph.compute(tasks, "predictor", where=where)[0]
    leaves = leaves._replace(numbers=numbers.numbers())
    return inputs.frame(r, -_mixing(solution, r, c)[: design.width], np.zeros((0, c))), leaves


def _with_halos(problem: TreeProblem) -> Tree:
    return problem.with_halos(np.flatnonzero(problem.tree.nodes["kind"] == LEAF))[0]


def _mixing(solution: Solution, replicates: int, columns: int) -> Floats:
    """Aliased regressors leave columns of zeros."""
    mixing = query_mixing(solution, replicates)
    return np.pad(mixing, ((0, 0), (0, columns - mixing.shape[1])))
