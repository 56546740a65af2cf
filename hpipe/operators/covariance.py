"""`covariance`: the observations' covariance matrix, as an operator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.hodlr.problem import HodlrProblem, ordered_source
from hpipe.hodlr.symmetric import INVERSE, PLAIN, TRANSPOSED
from hpipe.model.model import Model
from hpipe.operators.base import Operator, Root, rearranged
from hpipe.operators.treeroot import applier, factor_part
from hpipe.pipeline.memory import require
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.solvers.hodlr import build_matrix, factor_of
from hpipe.pipeline.solvers.problems import Pass, pose, tolerance_of
from hpipe.pipeline.solvers.walk import where_to_run
from hpipe.runtime.graph import Graph, one_blas_thread
from hpipe.store.parts import ID, PartRef
from hpipe.store.store import Store


class Covariance(Operator):
    """K = G Gᵀ, with `solve(b)`, `logdet()`, `sqrt()` and `to_dense()`."""

    def __init__(self, root: Root) -> None:
        super().__init__(root.shape[0])
        self._root = root

    def _apply(self, x: Floats, form: int) -> Floats:
        first, second = (INVERSE, INVERSE + TRANSPOSED) if form & INVERSE else (TRANSPOSED, PLAIN)
        return self._root._apply(self._root._apply(x, first), second)

    def _adjoint(self) -> Covariance:
        return self

    _transpose = _adjoint

    def logdet(self) -> float:
        return 2 * self._root.logdet()

    def sqrt(self) -> Root:
        """Return a square operator G with G Gᵀ = K, which has `.solve` and `.T`."""
        return self._root


def covariance(model: Model, obs: Observations, *, replicate: int | None = None) -> Covariance:
    """Return the covariance of one replicate as a SciPy LinearOperator, nugget and errors included.

    Its rows are the sites in use, in the source's own order. It is the matrix that `loglik`
    uses, and is held in memory: about 10 kB a site for the tree methods.

    replicate: whose sites are meant, if the replicates have different gaps.
    """
    store = store_of(obs)
    check_pair(model, store)
    groups = [group for group in store.manifest.groups if replicate is None or replicate in group]
    if len(groups) != 1:
        raise DataError(
            "The replicates have different gaps, or that one has no values. Give the position of "
            "one with replicate."
        )
    one = Pass(model, groups[0][:1], tol=tolerance_of(store.manifest))
    return Covariance(_hodlr_root(store, one) if one.tol else _tree_root(store, one))


def _hodlr_root(store: Store, one: Pass) -> Root:
    posed = pose(store.part(0), one)
    problem, points = posed.problem, posed.pooled.points
    assert isinstance(problem, HodlrProblem)
    source, order = ordered_source(
        problem.make_kernel, problem.data.scaled[points], problem.places[points], problem.tol
    )
    _, logdet, factor = factor_of(build_matrix(source), posed.noise[order])
    rows = np.argsort(posed.part.rows[posed.rows, ID])
    return rearranged(factor.apply, logdet / 2, np.argsort(rows)[order], posed.factors[rows])


def _tree_root(store: Store, one: Pass) -> Root:
    graph, outline, made = Graph(), store.manifest.outline, dict[int, Any]()
    require(
        8.0 * sum(cost[4] for cost in store.manifest.costs),
        "The covariance operator",
        "use a cheaper method, or fewer sites",
    )
    for part in reversed(range(len(outline))):
        below = [
            graph.add("rising", (child,), _last, made[child]) for child in outline.children(part)
        ]
        made[part] = graph.add("factor", (part,), _factor, store.part(part), one, *below)
    parts = graph.compute(list(made.values()), "factor", where=where_to_run(store))
    ids, scales = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    rows = np.argsort(ids)
    steps = [
        step._replace(ids=np.searchsorted(ids, step.ids, sorter=rows))
        for part in parts
        for step in part[2]
    ]
    apply: Callable[[Floats, int], Floats] = applier(steps)
    if len(steps) > 1:  # small blocks lose by BLAS's threads
        apply = one_blas_thread()(apply)
    return rearranged(apply, sum(step.logdet for step in steps), np.arange(len(ids)), scales[rows])


def _factor(ref: PartRef, one: Pass, *children: Any) -> tuple[Any, ...]:
    posed = pose(ref, one)
    ids = posed.part.rows[posed.rows, ID].astype(np.int64)
    return (
        ids[posed.first_own :],
        posed.factors[posed.first_own :],
        *factor_part(posed, ids, list(children)),
    )


def _last(found: tuple[Any, ...]) -> Any:
    return found[-1]
