"""Kriging. A target is conditioned on the front of the leaf whose cell holds it.

The leaves here own their halos too, and every own point is observed.

With V = U⁻ᵀk(F, x) and w = U⁻¹V, the mean is wᵀu_F and the variance is
k(x, x) - ‖V‖² + w_BᵀP w_B, where P is the posterior covariance of the given points.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats, Ints
from hpipe.engine.downward import descend
from hpipe.engine.front import Data, factorize, gather_own, gather_used, whiten
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.layout import (
    BATCH,
    MEAN,
    POINTS,
    ROOT,
    SPREAD,
    TALL,
    TALLER,
    UPPER,
    VALUES,
    Work,
    view,
)
from hpipe.engine.primitives.blas import cross_product
from hpipe.engine.primitives.dense import multiply, solve
from hpipe.engine.primitives.simd import WIDTH, load, store
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled, entry
from hpipe.tree.tree import Tree


@compiled
def _condition(
    tree: Tree, index: int, kernel: Covariance, data: Data, posterior: Work, work: Work
) -> bool:
    node = tree.nodes[index]
    logdet = factorize(tree, index, kernel, data, work, False)
    field, shift = view(work, index, VALUES), view(posterior, index, MEAN)
    s, (b, c) = node.n_own, shift.shape
    gather_used(block(field, 0, 0, b, c), tree, node, data.columns)
    gather_own(block(field, b, 0, s, c), node, data.columns)
    for i in range(b):
        for j in range(c):
            field[i, j] += shift[i, j]
    whiten(view(work, index, UPPER), view(work, index, ROOT), field)
    return not math.isnan(logdet)


@entry
def condition_leaf(
    tree: Tree, index: int, kernel: Covariance, data: Data, posterior: Work, work: Work
) -> bool:
    """Factorize a leaf's front, and fill VALUES with U⁻ᵀu_F. Returns whether it has a factor."""
    return _condition(tree, index, kernel, data, posterior, work)


@entry
def predict_targets(
    tree: Tree,
    visited: Ints,
    kernel: Covariance,
    data: Data,
    posterior: Work,
    kept: Work,
    work: Work,
    targets: Floats,
    starts: Ints,
    means: Floats,
    explained: Floats,
) -> None:
    """Fill each column's mean (targets, c), and add k(x, x) - variance to `explained` (1, targets).

    `targets` holds scaled points as columns, and node i's begin at starts[i]. This is a downward
    pass in `posterior` over the `visited` nodes, so a leaf's posterior is used as it is found.
    """
    for index in visited:
        descend(tree, index, posterior, kept)
        if starts[index] == starts[index + 1]:
            continue
        node = tree.nodes[index]
        s, b, c = node.n_own, node.n_given, means.shape[1]
        _condition(tree, index, kernel, data, posterior, work)
        upper, root = view(work, index, UPPER), view(work, index, ROOT)
        field = view(work, index, VALUES)
        for first in range(starts[index], starts[index + 1], BATCH):
            count = min(BATCH, starts[index + 1] - first)
            cross = block(view(work, index, TALL), 0, 0, b + s, count)
            batch = block(targets, 0, first, len(targets), count)
            fill(cross, kernel, view(work, index, POINTS), batch, False)
            whiten(upper, root, cross)
            cross_product(block(means, first, 0, count, c), 0.0, 1.0, cross, field)
            gain = block(explained, 0, first, 1, count)
            _add_column_products(gain, 1.0, cross, cross)
            if b:
                given, own = block(cross, 0, 0, b, count), block(cross, b, 0, s, count)
                solve(root, own)
                multiply(given, 1.0, -1.0, block(upper, 0, b, b, s), own)
                solve(upper, given)
                spread = block(view(work, index, TALLER), 0, 0, b, count)
                multiply(spread, 0.0, 1.0, view(posterior, index, SPREAD), given)
                _add_column_products(gain, -1.0, given, spread)


@compiled
def _add_column_products(out: Floats, sign: float, left: Floats, right: Floats) -> None:
    """out[0, j] += sign · Σᵢ left[i, j] · right[i, j]."""
    for i in range(len(left)):
        for j in range(0, left.shape[1], WIDTH):
            store(out, 0, j, load(out, 0, j) + sign * load(left, i, j) * load(right, i, j))
