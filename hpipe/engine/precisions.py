"""K⁻¹Y and the diagonal of K⁻¹ at each point, on the way down.

A latent point with noise n has K⁻¹y = -m/n and K⁻¹ᵢᵢ = (1 - P/n)/n. In a leaf, with U the root of
its own points' covariance given B and G = U⁻¹R_B, they are U⁻¹(z + R_B m_B) and the diagonal of
U⁻¹U⁻ᵀ - G P_BB Gᵀ.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats
from hpipe.engine.downward import descend_mean, descend_spread
from hpipe.engine.front import Data, latent_noise
from hpipe.engine.layout import GAIN, INVERSE, MEAN, ROOT, SPREAD, WHITE, WHITENER, WIDE, Work, view
from hpipe.engine.primitives.blas import product
from hpipe.engine.primitives.dense import assign, invert_transposed, multiply, solve
from hpipe.engine.primitives.simd import WIDTH, load, splat, total
from hpipe.engine.primitives.views import block
from hpipe.engine.upward import whiten_columns
from hpipe.jit import compiled, entry
from hpipe.tree.tree import LEAF, Tree


@entry
def precisions_pass(
    tree: Tree, jitter: float, data: Data, work: Work, kept: Work, weights: Floats, diagonal: Floats
) -> None:
    """Fill both at the given and own points. A `diagonal` with no entries is left out.

    `work` and `kept` are as in `downward_pass`.
    """
    for index in range(len(tree.nodes)):
        node = tree.nodes[index]
        descend_mean(tree, index, work, kept)
        if len(diagonal):
            descend_spread(tree, index, work, kept)
        if node.kind == LEAF and node.n_own:
            _in_leaf(tree, index, data, work, weights, diagonal)
        mean, spread = view(work, index, MEAN), view(work, index, SPREAD)
        latent = len(mean) - node.n_given
        for i in range(latent if index else len(mean)):
            point = node.own + i if i < latent else i - latent
            noise = latent_noise(data.noise[point], jitter)
            for j in range(mean.shape[1]):
                weights[point, j] = -mean[i, j] / noise
            if len(diagonal):
                diagonal[point] = (1 - spread[i, i] / noise) / noise


@compiled
def _in_leaf(
    tree: Tree, index: int, data: Data, work: Work, weights: Floats, diagonal: Floats
) -> None:
    node, root, white = tree.nodes[index], view(work, index, ROOT), view(work, index, WHITE)
    whitener, (s, c) = view(work, index, WHITENER), white.shape
    whiten_columns(tree, index, data, work)
    product(white, 1.0, 1.0, whitener, view(work, index, MEAN))
    solve(root, white)
    assign(block(weights, node.own, 0, s, c), 1.0, white)
    if not len(diagonal):
        return
    gain, spread = view(work, index, GAIN), view(work, index, WIDE)
    inverse = view(work, index, INVERSE)
    assign(gain, 1.0, whitener)
    solve(root, gain)
    multiply(spread, 0.0, 1.0, gain, view(work, index, SPREAD))
    invert_transposed(root, inverse)
    for i in range(s):
        explained = splat(0.0)
        for j in range(0, node.n_given, WIDTH):
            explained += load(gain, i, j) * load(spread, i, j)
        diagonal[node.own + i] = -total(explained)
        for j in range(i + 1):
            diagonal[node.own + j] += inverse[i, j] * inverse[i, j]
    for i in range(s):
        if math.isinf(data.noise[node.own + i]):
            diagonal[node.own + i] = 0.0
