"""The likelihood's derivatives in every kernel parameter, in one downward pass.

By Fisher's identity the gradient is the posterior mean of the gradient of the nodes' log
conditionals. For r replicates, with M = r P + Σ u uᵀ the front's posterior second moment,
a node contributes ½ Σ Ω ∘ ∂k(F, F), where

    Ω = RᵀE R + Rᵀ[0, H] + [0, H]ᵀR,    E = R M Rᵀ - r I,    H = (R M)_B k(B, B)⁻¹.

Here F is the node's own points and those that it uses, B. The last few columns may be
*subtracted*: their products u uᵀ then enter M with a minus sign.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats
from hpipe.engine.downward import descend
from hpipe.engine.front import Data, gather_own, gather_used, latent_noise
from hpipe.engine.kernel.contraction import Slopes, contract
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.layout import (
    MEAN,
    PACKED,
    POINTS,
    ROOT,
    SPARE,
    SPREAD,
    SQUARE,
    TALL,
    TALLER,
    UPPER,
    USED_MEAN,
    USED_SPREAD,
    VALUES,
    WEIGHT,
    WHITE,
    WHITENER,
    WIDE,
    WIDER,
    Work,
    view,
)
from hpipe.engine.primitives.blas import cross_product, outer_product, product
from hpipe.engine.primitives.dense import (
    add_transposed,
    assign,
    assign_diagonal,
    assign_transposed,
    invert_transposed,
    lower_times,
    mirror,
    solve,
    solve_transposed,
    unpack,
    update_upper,
)
from hpipe.engine.primitives.scatter import narrow_to_used
from hpipe.engine.primitives.tiles import FULL, add_tiles
from hpipe.engine.primitives.views import block, transposed
from hpipe.engine.upward import whiten_columns
from hpipe.jit import compiled, entry
from hpipe.tree.tree import Tree


@entry
def gradient_pass(
    tree: Tree,
    kernel: Covariance,
    data: Data,
    replicates: float,
    subtracted: int,
    work: Work,
    kept: Work,
    out: Slopes,
) -> None:
    """Differentiate -½ Σ yᵀK⁻¹y - ½ r log det K. `work` and `kept` are as in `downward_pass`."""
    for index in range(len(tree.nodes)):
        descend(tree, index, work, kept)
        node = tree.nodes[index]
        if not node.n_own:
            continue
        _weigh(tree, index, data, replicates, subtracted, work)
        _record_points(tree, index, kernel.jitter, data, replicates, subtracted, work, out)
        points, s, u = view(work, index, POINTS), node.n_own, tree.n_used[index]
        gather_own(transposed(block(points, 0, 0, len(points), s)), node, data.scaled)
        gather_used(transposed(block(points, 0, s, len(points), u)), tree, node, data.scaled)
        contract(view(work, index, WEIGHT), kernel, points, view(work, index, SPARE), out)


@compiled
def _weigh(tree: Tree, index: int, data: Data, r: float, minus: int, work: Work) -> None:
    """Fill WEIGHT with Ω, WIDER with R over the own and used points, and WHITE with z = R u."""
    node, u = tree.nodes[index], tree.n_used[index]
    whitener, mean = view(work, index, WHITENER), view(work, index, MEAN)
    spread = view(work, index, SPREAD)
    if u < node.n_given:
        narrow_to_used(view(work, index, USED_MEAN), mean, tree, index, False)
        narrow_to_used(view(work, index, USED_SPREAD), spread, tree, index, True)
        mean, spread = view(work, index, USED_MEAN), view(work, index, USED_SPREAD)
    s, (n, c) = node.n_own, mean.shape
    whiten_columns(tree, index, data, work)
    white, field = view(work, index, WHITE), block(view(work, index, VALUES), 0, 0, n, c)
    product(white, 1.0, 1.0, whitener, mean)
    for i in range(n):
        for j in range(c):
            field[i, j] += mean[i, j]
    full, weight = view(work, index, WIDER), view(work, index, WEIGHT)
    on_own, on_used = block(full, 0, 0, s, s), block(full, 0, s, s, u)
    assign(block(full, 0, s + u - n, s, n), 1.0, whitener)
    if n == u:
        invert_transposed(view(work, index, ROOT), on_own)
    if not n:
        _weigh_alone(weight, full, white, view(work, index, VALUES), r, minus)
        return

    moment, turned = view(work, index, TALL), view(work, index, TALLER)
    excess, both = view(work, index, SQUARE), view(work, index, WIDE)
    assign_transposed(turned, 1.0, whitener)
    add_tiles(moment, 0.0, r, spread, turned, FULL)
    assign_diagonal(excess, -r)
    update_upper(excess, 1.0, 1.0, turned, moment)
    mirror(excess)
    _add_signed(excess, 1.0, white, white, minus)  # E

    shifted, factor = block(moment, n - u, 0, u, s), view(work, index, UPPER)
    _add_signed(shifted, 1.0, block(field, n - u, 0, u, c), white, minus)
    unpack(factor, view(work, index, PACKED))
    solve_transposed(factor, shifted)
    solve(factor, shifted)  # Hᵀ

    add_tiles(both, 0.0, 1.0, excess, full, FULL)
    half = block(both, 0, s, s, u)
    add_transposed(half, 1.0, 1.0, shifted)  # E R + [0, H]
    lower_times(block(weight, 0, 0, s, s + u), on_own, both)
    add_transposed(half, 0.5, 0.5, shifted)  # ½ E R_B + H
    update_upper(block(weight, s, s, u, u), 0.0, 1.0, on_used, half)
    update_upper(block(weight, s, s, u, u), 1.0, 1.0, half, on_used)


@compiled
def _add_signed(out: Floats, keep: float, left: Floats, right: Floats, minus: int) -> None:
    """out = keep·out + left·rightᵀ, in which the last `minus` columns count negatively."""
    m, n, plus = len(left), len(right), left.shape[1] - minus
    outer_product(out, keep, 1.0, block(left, 0, 0, m, plus), block(right, 0, 0, n, plus))
    if minus:
        last_left, last_right = block(left, 0, plus, m, minus), block(right, 0, plus, n, minus)
        outer_product(out, 1.0, -1.0, last_left, last_right)


@compiled
def _weigh_alone(
    weight: Floats, whitener: Floats, white: Floats, alpha: Floats, r: float, minus: int
) -> None:
    """A leaf with nothing given has Ω = ααᵀ - r RᵀR with α = Rᵀz, and its R is triangular."""
    cross_product(alpha, 0.0, 1.0, whitener, white)
    _add_signed(weight, 0.0, alpha, alpha, minus)
    for i in range(0, len(weight), 256):
        end = min(i + 256, len(weight))
        rows = block(whitener, i, 0, end - i, end)
        update_upper(block(weight, 0, 0, end, end), 1.0, -r, rows, rows)


@compiled
def _record_points(
    tree: Tree, index: int, jitter: float, data: Data, r: float, minus: int, work: Work, out: Slopes
) -> None:
    """Take from Ω's diagonal what belongs to the jitter and to each observation's noise."""
    node = tree.nodes[index]
    weight, mean = view(work, index, WEIGHT), view(work, index, MEAN)
    s, (m, c) = node.n_own, mean.shape
    for i in range(0 if m > node.n_given else s, len(weight)):
        out.jitter[0] += weight[i, i] / 2
    alpha = block(out.weights, node.own, 0, s, c)
    if m == node.n_given:
        cross_product(
            alpha, 0.0, 1.0, block(view(work, index, WIDER), 0, 0, s, s), view(work, index, WHITE)
        )
    for i in range(s):
        noise = data.noise[node.own + i]
        if m > node.n_given:
            noise = latent_noise(noise, jitter)
            for j in range(c):
                alpha[i, j] = -mean[i, j] / noise
            out.precisions[node.own + i] = (1 - view(work, index, SPREAD)[i, i] / noise) / noise
        elif math.isinf(noise):
            weight[i, i] = 0.0
        else:
            square = 0.0
            for j in range(c):
                square += alpha[i, j] * alpha[i, j] * (1 if j < c - minus else -1)
            out.precisions[node.own + i] = (square - weight[i, i]) / r
