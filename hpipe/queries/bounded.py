"""The methods with a guaranteed error: a sparse inverse, and the weights of each site.

The budget `tol` of a variance goes half to the inverse, and a fifth each to the sum over pairs and
to the uncertainty of the mean and of low-rank weights. The rest is left for rounding.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernel.translation import covariance_of, scaled
from hpipe.engine.repeats import gram_of
from hpipe.errors import ModelError, NumericalError
from hpipe.model.kernels.lowrank import LowRank
from hpipe.model.kernels.terms import Term
from hpipe.model.mean import Sums, solve
from hpipe.model.model import Model
from hpipe.pipeline.memory import require
from hpipe.pipeline.solvers.problems import Pass, design_for, pose, sums_of
from hpipe.pipeline.solvers.tree import TreeSolver
from hpipe.queries.algebra.frame import Frame
from hpipe.queries.algebra.inverse import (
    EPSILON,
    Matrix,
    plan_inverse,
    solve_columns,
    sparse_inverse,
)
from hpipe.queries.algebra.pairs import PairTree, node_sums, pair_tree
from hpipe.queries.algebra.sites import reaches_of, site_tree
from hpipe.queries.algebra.sparse import PRODUCT_TREE, Budgets, Rows, Sparse
from hpipe.queries.inputs import Inputs, query_mixing
from hpipe.runtime.graph import Graph
from hpipe.store.store import Store

_USE_THE_TREE = 'use method="tree"'


def check_kernel(model: Model) -> None:
    """Raise unless the kernel is a decreasing function of distance, plus any low-rank terms."""
    local = [term for term in model.kernel.terms if not isinstance(term, LowRank)]
    falls = [isinstance(term, Term) and term._plain and term.axes is None for term in local]
    if model._variations or not local or not all(falls):
        raise ModelError(
            "An error bound needs a kernel that falls with distance, such as Wendland, with any "
            "FIC or Basis beside it: no product, axes=, Gneiting, periodic or Custom kernel, and "
            f"no log_sd or Varying. For this model, {_USE_THE_TREE}."
        )


class _Pooled(NamedTuple):
    """The distinct sites, and the sums of everything but the matrix."""

    points: Floats
    columns: Floats
    noise: Floats
    rest: Sums


def _read(store: Store, model: Model) -> _Pooled:
    pieces = []
    for part in range(len(store.manifest.splits)):
        posed = pose(store.part(part), Pass(model, store.manifest.groups[0], TreeSolver()))
        (own, rest), data = posed.own_sites(), posed.data
        pieces.append((posed.part.tree.points[own], data.columns[own], data.noise[own], rest))
    points, columns, noise, rests = zip(*pieces, strict=True)
    rest = functools.reduce(operator.add, rests)
    return _Pooled(np.vstack(points), np.vstack(columns), np.concatenate(noise), rest)


def _each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    graph = Graph()
    tasks = [graph.add("tile", (i,), function, item) for i, item in enumerate(items)]
    return graph.compute(tasks, "inverse", where="threads" if len(items) > 1 else "caller")


def bounded_index(
    inputs: Inputs, store: Store, method: int, tol: float, most_around: int
) -> tuple[Frame, Sparse]:
    header, pooled = inputs.header, _read(store, inputs.model)
    kernel = covariance_of(inputs.kernel, header.geometry, header.origin)
    tree, order = site_tree(scaled(kernel, pooled.points, header.origin))
    features, local = inputs.features(pooled.points[order]), float(kernel.variances.sum())
    variance = local + sum(term.variance for term in inputs.low_rank if term._resolution)
    reaches = reaches_of(inputs.kernel, header.geometry.dimensions)
    matrix = Matrix(kernel, tree, pooled.noise[order] + features[:, -1], reaches, variance)

    budget = min(tol / 2, variance / 100)  # refinement gains two digits a step, at the least
    plan = plan_inverse(matrix, budget, most_around, _each)
    require(60 * plan.entries, "The sparse inverse", _USE_THE_TREE)
    upper, norms = sparse_inverse(plan, budget, _each)
    columns = np.hstack([features[:, :-1], pooled.columns[order]])
    solved = solve_columns(plan, upper, columns, _each)
    frame, weights = _weights(inputs, columns, solved, features.shape[1] - 1, pooled.rest)

    means, rest = np.hsplit(weights, [frame.replicates])
    sizes = np.column_stack([np.abs(means).max(axis=1), np.linalg.norm(rest, axis=1)])
    rounding = 4 * EPSILON * (norms.matrix * sizes[:, 0].max() + np.abs(frame.constants).max())
    if rounding > tol / 2:
        raise NumericalError(
            f"Rounding alone may put a mean off by {rounding:.0e} for these values. Give a tol "
            f"above {3 * rounding:.0e}."
        )
    totals = np.zeros((len(tree.nodes), weights.shape[1] + 2))
    node_sums(tree, np.hstack([weights, sizes]), totals)
    negligible = tol / max(2 * totals[0, -2], 20 * variance * np.abs(upper.data).sum())
    budgets = Budgets(tol / 2, tol / 5, tol / 5, local, 2 * math.sqrt(variance), float(negligible))

    resolution = max((term._resolution for term in inputs.low_rank), default=0.0)
    none, nothing = np.zeros(0, np.int32), np.zeros(0)
    rows = Rows(np.zeros(0, np.int64), none, nothing)
    pairs = PairTree(np.zeros((0, 5), np.int64), np.zeros((0, 2)), none, none, nothing)
    if method == PRODUCT_TREE:
        pairs = pair_tree(tree, upper)
    if method != PRODUCT_TREE or resolution:
        rows = Rows(upper.indptr.astype(np.int64), upper.indices.astype(np.int32), upper.data)
    sites = pooled.points[order if resolution else order[:0]]
    index = Sparse(method, tree, reaches, weights, totals, budgets, rows, pairs, sites, resolution)
    return frame, index


def _weights(
    inputs: Inputs, columns: Floats, solved: Floats, rank: int, rest: Sums
) -> tuple[Frame, Floats]:
    """From [Ψ, X, Y] and K⁻¹ times them, return the frame and each site's weights.

    The whole covariance is K + ΨΨᵀ. With L Lᵀ = I + ΨᵀK⁻¹Ψ and H = K⁻¹ΨL⁻ᵀ, its inverse is
    K⁻¹ - H Hᵀ, and the features add Hᵀk(x) - L⁻¹ψ(x) to g.
    """
    p, r = len(rest.cross), columns.shape[1] - rank - len(rest.cross)
    features, data = np.hsplit(columns, [rank])
    unmix = np.linalg.inv(np.linalg.cholesky(np.eye(rank) + features.T @ solved[:, :rank])).T
    h = solved[:, :rank] @ unmix
    whole = solved[:, rank:] - h @ (h.T @ data)
    sums = sums_of(gram_of(data, whole, p), 0.0)
    mixing = query_mixing(solve(rest + sums, design_for(inputs.model, inputs.header)), r)
    on_regressors = np.hstack([-mixing[:p], np.zeros((p, rank))])
    on_features = np.hstack([unmix @ (h.T @ data) @ mixing, -unmix])
    return inputs.frame(r, on_regressors, on_features), np.ascontiguousarray(
        np.hstack([whole @ mixing, h])
    )
