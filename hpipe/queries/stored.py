"""The "tree" method: the engine's posterior, kept for every leaf."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.mean import Solution
from hpipe.pipeline.memory import require, task_bytes
from hpipe.pipeline.solvers.problems import Pass, design_for, pose, tolerance_of
from hpipe.pipeline.solvers.walk import (
    Report,
    add_downward,
    add_reports,
    handed_down,
    received,
    solve_roots,
)
from hpipe.queries.algebra.frame import Frame
from hpipe.queries.algebra.leaves import Leaves, join, keep_part, lengths_of
from hpipe.queries.inputs import Inputs, query_mixing
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.parts import PartRef
from hpipe.store.store import Store
from hpipe.tree.methods import MOST_EXACT_SITES


def stored_leaves(inputs: Inputs, store: Store) -> tuple[Frame, Leaves]:
    """Tasks run on this process's threads, and write straight into the predictor."""
    manifest, header, model = store.manifest, store.manifest.header, inputs.model
    if tolerance_of(manifest) and manifest.n_sites > MOST_EXACT_SITES:
        raise ModelError('A HODLR store has no tree to keep. Prepare with method="balanced".')
    one, design, parts = (
        Pass(model, manifest.groups[0]),
        design_for(model, header),
        range(len(manifest.splits)),
    )
    r, axes = len(one.replicates), len(model.kernel.terms) * header.geometry.dimensions
    c, trees = r + design.width, [store.part(part).read().tree for part in parts]
    lengths = [int(lengths_of(tree, axes, c).sum()) for tree in trees]
    need = 8 * sum(lengths) + 2 * task_bytes(manifest, "prediction")
    require(need, "The predictor", 'prepare with method="fast", or use krige')
    children = [list(manifest.outline.children(part)) for part in parts]
    leaves = join(trees, children, axes, c, np.array(header.scales))._replace(
        numbers=np.zeros(sum(lengths))
    )
    starts = dict(
        zip((store.part(part).path for part in parts), np.cumsum([0, *lengths]), strict=False)
    )
    del trees

    def keep(ref: PartRef, solution: Solution, given: Parcel | None, *below: Report) -> Any:
        problem = pose(
            ref, one, [child.message for child in below], _mixing(solution, r, c)
        ).problem
        kept = keep_part(leaves.numbers[starts[ref.path] :], problem, received(given))
        return None, *handed_down(kept, len(below))

    graph = Graph()
    reports = add_reports(graph, store, one, ())
    solved = graph.add("solve", (), solve_roots, design, reports[0])
    visits, _ = add_downward(graph, store, "keep", (), reports, keep, solved)
    done = [graph.add("kept", (part,), len, visit) for part, visit in visits.items()]
    where = "threads" if len(parts) > 1 else "caller"
    solution = graph.compute([solved, *done], "predictor", where=where)[0]
    return inputs.frame(r, -_mixing(solution, r, c)[: design.width], np.zeros((0, c))), leaves


def _mixing(solution: Solution, replicates: int, columns: int) -> Floats:
    """Aliased regressors leave columns of zeros."""
    mixing = query_mixing(solution, replicates)
    return np.pad(mixing, ((0, 0), (0, columns - mixing.shape[1])))
