"""The conditional law of a node's own points, given its given points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance, fill
from hpipe.engine.layout import POINTS, ROOT, UPPER, Work, view
from hpipe.engine.primitives.blas import cross_product
from hpipe.engine.primitives.dense import cholesky, solve_transposed, update_upper
from hpipe.engine.primitives.views import block, transposed
from hpipe.jit import compiled
from hpipe.tree.tree import Tree

#: An observed landmark's noise is at least this share of the jitter.
NOISE_FLOOR = 0.01


class Data(NamedTuple):
    """What is known at each of a tree's points."""

    #: Coordinates in the kernel's units.
    scaled: Floats
    #: The mean's regressors, then the replicates. Zero where nothing is observed.
    columns: Floats
    #: The variance of the observation's noise. Infinite where nothing is observed.
    noise: Floats


@compiled
def latent_noise(noise: float, jitter: float) -> float:
    """The noise of an observed landmark, beyond the jitter that the landmark itself carries."""
    return max(noise - jitter, NOISE_FLOOR * jitter)


@compiled
def gather_own(out: Floats, node: Any, table: Floats) -> None:
    """out = the table's rows at the node's own points, as many as fit."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = table[node.own + i, j]


@compiled
def gather_given(out: Floats, tree: Tree, node: Any, table: Floats) -> None:
    """out = the table's rows at the node's given points."""
    for i in range(out.shape[0]):
        point = tree.members[node.given + i]
        for j in range(out.shape[1]):
            out[i, j] = table[point, j]


@compiled
def gather_used(out: Floats, tree: Tree, node: Any, table: Floats) -> None:
    """out = the table's rows at the given points that the node uses."""
    for i in range(out.shape[0]):
        point = tree.members[node.given + tree.used[node.given + i]]
        for j in range(out.shape[1]):
            out[i, j] = table[point, j]


@compiled
def factorize(
    tree: Tree, index: int, kernel: Covariance, data: Data, work: Work, latent: bool
) -> float:
    """Fill UPPER and ROOT with U, where UᵀU is the covariance of (used, own).

    Own points that are latent carry the jitter. The others carry their noise, and one that is
    not observed is made a standard normal that is independent of the rest.
    Returns the log-determinant of the conditional covariance, or NaN if there is none.
    """
    node = tree.nodes[index]
    s, b = node.n_own, tree.n_used[index]
    points = view(work, index, POINTS)
    upper = view(work, index, UPPER)
    root = view(work, index, ROOT)
    own, given = block(points, 0, b, len(points), s), block(points, 0, 0, len(points), b)
    gather_own(transposed(own), node, data.scaled)
    gather_used(transposed(given), tree, node, data.scaled)
    fill(upper, kernel, given, points, True)
    fill(root, kernel, own, own, True)
    for i in range(b):
        upper[i, i] += kernel.jitter
    for i in range(s):
        root[i, i] += kernel.jitter if latent else data.noise[node.own + i]
        if math.isinf(root[i, i]):
            for j in range(b):
                upper[j, b + i] = 0.0
            for j in range(s):
                root[i, j] = root[j, i] = 0.0
            root[i, i] = 1.0

    if math.isnan(cholesky(upper)):
        return math.nan
    coupling = block(upper, 0, b, b, s)
    update_upper(root, 1.0, -1.0, coupling, coupling)
    return cholesky(root)


@compiled
def whiten(upper: Floats, root: Floats, x: Floats) -> None:
    """x = U⁻ᵀx, for x over (used, own)."""
    b, s, width = len(upper), len(root), x.shape[1]
    given, own = block(x, 0, 0, b, width), block(x, b, 0, s, width)
    solve_transposed(upper, given)
    cross_product(own, 1.0, -1.0, block(upper, 0, b, b, s), given)
    solve_transposed(root, own)
