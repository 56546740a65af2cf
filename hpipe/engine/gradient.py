"""The likelihood's derivatives in every kernel parameter, in one downward pass.

By Fisher's identity the gradient is the posterior mean of the gradient of the nodes' log
conditionals. For r replicates, with M = r P + Σ u uᵀ the front's posterior second moment,
a node contributes ½ Σ Ω ∘ ∂k(F, F), where

    Ω = RᵀG + GᵀR,    G = ½ (R M Rᵀ - r I) R + [0, (R M)_B k(B, B)⁻¹].
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpipe.arrays import Floats
from hpipe.engine.covariance import SHAPE, SLOPE, TABLES, VALUE, Covariance, squared_distances
from hpipe.engine.downward import descend
from hpipe.engine.front import Data, gather_points, latent_noise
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
from hpipe.engine.primitives.callback import WEIGH, call_back
from hpipe.engine.primitives.dense import (
    assign,
    assign_diagonal,
    assign_transposed,
    invert_transposed,
    solve,
    solve_transposed,
    unpack,
    update_upper,
)
from hpipe.engine.primitives.lookup import look_up
from hpipe.engine.primitives.scatter import extend_add
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.views import block
from hpipe.engine.upward import whiten_columns
from hpipe.jit import compiled, entry
from hpipe.tree.tree import INNER, OPEN, Tree


class Slopes(NamedTuple):
    """Sums that the pass adds to: derivatives of the log-likelihood, and two by-products."""

    variances: Floats
    shapes: Floats
    #: (terms, d, d), as in `metric_gradient`. If d is 1 here, only the trace is kept.
    stretches: Floats
    #: One number: the derivative in the jitter, at fixed latent noise.
    jitter: Floats
    #: K⁻¹Y at each own point.
    weights: Floats
    #: The diagonal of K⁻¹ at each own point.
    precisions: Floats


@entry
def gradient_pass(
    tree: Tree,
    kernel: Covariance,
    data: Data,
    replicates: float,
    work: Work,
    kept: Work,
    out: Slopes,
) -> None:
    """Differentiate -½ Σ yᵀK⁻¹y - ½ r log det K. `work` and `kept` are as in `downward_pass`."""
    for index in range(len(tree.nodes)):
        descend(tree, index, work, kept)
        node = tree.nodes[index]
        if node.n_own:
            _weigh(tree, index, data, replicates, work)
            _record_points(tree, index, kernel, data, replicates, work, out)
        else:
            assign_diagonal(view(work, index, WEIGHT), 0.0)
        finished = index if node.kind != INNER else -1
        while finished >= 0:
            _finish(tree, finished, kernel, data, work, out)
            parent = tree.nodes[finished].parent
            finished = parent if parent >= 0 and tree.nodes[parent].high == finished else -1


@compiled
def _finish(
    tree: Tree, index: int, kernel: Covariance, data: Data, work: Work, out: Slopes
) -> None:
    """Sum over a node's own rows of Ω. The rest joins its parent's, which has those pairs too."""
    node, weight, points = tree.nodes[index], view(work, index, WEIGHT), view(work, index, POINTS)
    s, b = node.n_own, node.n_given
    if node.kind == OPEN:
        return
    if index:
        above = view(work, node.parent, WEIGHT)
        extend_add(above, above, block(weight, s, s, b, b), tree, index)
    own, given = block(points, 0, 0, len(points), s), block(points, 0, s, len(points), b)
    gather_points(own, given, tree, node, data.scaled)
    _contract(weight, s if index else s + b, kernel, points, view(work, index, SPARE), out)


@compiled
def _weigh(tree: Tree, index: int, data: Data, r: float, work: Work) -> None:
    """Fill WEIGHT with Ω, WIDER with R over the whole front, and WHITE with z = R u."""
    node = tree.nodes[index]
    whitener, mean = view(work, index, WHITENER), view(work, index, MEAN)
    s, b, (m, c) = node.n_own, node.n_given, mean.shape
    whiten_columns(tree, index, data, work)
    white, field = view(work, index, WHITE), block(view(work, index, VALUES), 0, 0, m, c)
    product(white, 1.0, 1.0, whitener, mean)
    for i in range(m):
        for j in range(c):
            field[i, j] += mean[i, j]
    full, weight = view(work, index, WIDER), view(work, index, WEIGHT)
    assign(block(full, 0, s + b - m, s, m), 1.0, whitener)
    if m == b:
        invert_transposed(view(work, index, ROOT), block(full, 0, 0, s, s))
    if not m:
        _weigh_alone(weight, full, white, view(work, index, VALUES), r)
        return

    moment, transposed = view(work, index, TALL), view(work, index, TALLER)
    excess, half = view(work, index, SQUARE), view(work, index, WIDE)
    assign_transposed(transposed, 1.0, whitener)
    product(moment, 0.0, r, view(work, index, SPREAD), transposed)
    assign_diagonal(excess, -r)
    product(excess, 1.0, 1.0, whitener, moment)
    outer_product(excess, 1.0, 1.0, white, white)  # R M Rᵀ - r I

    on_given, factor = block(moment, m - b, 0, b, s), view(work, index, UPPER)
    outer_product(on_given, 1.0, 1.0, block(field, m - b, 0, b, c), white)  # (R M)_Bᵀ
    unpack(factor, view(work, index, PACKED))
    solve_transposed(factor, on_given)
    solve(factor, on_given)

    assign_diagonal(block(half, 0, 0, s, s), 0.0)
    assign_transposed(block(half, 0, s, s, b), 1.0, on_given)
    product(half, 1.0, 0.5, excess, full)  # G
    update_upper(weight, 0.0, 1.0, full, half)
    update_upper(weight, 1.0, 1.0, half, full)


@compiled
def _weigh_alone(weight: Floats, whitener: Floats, white: Floats, alpha: Floats, r: float) -> None:
    """A leaf with nothing given has Ω = ααᵀ - r RᵀR with α = Rᵀz, and its R is triangular."""
    cross_product(alpha, 0.0, 1.0, whitener, white)
    outer_product(weight, 0.0, 1.0, alpha, alpha)
    for i in range(0, len(weight), 256):
        end = min(i + 256, len(weight))
        rows = block(whitener, i, 0, end - i, end)
        update_upper(block(weight, 0, 0, end, end), 1.0, -r, rows, rows)


@compiled
def _record_points(
    tree: Tree, index: int, kernel: Covariance, data: Data, r: float, work: Work, out: Slopes
) -> None:
    """Take from Ω's diagonal what belongs to the jitter and to each observation's noise."""
    node = tree.nodes[index]
    weight, mean = view(work, index, WEIGHT), view(work, index, MEAN)
    s, (m, c) = node.n_own, mean.shape
    for i in range(len(weight) - m, len(weight)):
        out.jitter[0] += weight[i, i] / 2
    alpha = block(out.weights, node.own, 0, s, c)
    if m == node.n_given:
        cross_product(
            alpha, 0.0, 1.0, block(view(work, index, WIDER), 0, 0, s, s), view(work, index, WHITE)
        )
    for i in range(s):
        noise = data.noise[node.own + i]
        if m > node.n_given:
            noise = latent_noise(noise, kernel.jitter)
            for j in range(c):
                alpha[i, j] = -mean[i, j] / noise
            out.precisions[node.own + i] = (1 - view(work, index, SPREAD)[i, i] / noise) / noise
        elif math.isinf(noise):
            weight[i, i] = 0.0
        else:
            square = 0.0
            for j in range(c):
                square += alpha[i, j] * alpha[i, j]
            out.precisions[node.own + i] = (square - weight[i, i]) / r


@compiled
def _contract(
    weight: Floats, rows: int, kernel: Covariance, points: Floats, spare: Floats, out: Slopes
) -> None:
    """Add these rows' share of ½ Σ Ω ∘ ∂k to each kernel parameter's sum."""
    f, dimensions = len(weight), kernel.metrics.shape[1]
    trace = 0.0
    for i in range(rows):
        trace += weight[i, i]
    for term in range(len(kernel.variances)):
        first, table, variance = term * dimensions, term * TABLES, kernel.variances[term]
        if kernel.direct[term]:
            a, b = block(points, first, 0, dimensions, rows), block(points, first, 0, dimensions, f)
            call_back(kernel.handle[0], WEIGH, term, block(weight, 0, 0, rows, f), a, b)
            continue
        shaped = kernel.shaped[term]
        by_variance, by_shape, by_stretch = splat(0.0), splat(0.0), splat(0.0)
        for i in range(rows):
            for j in range(i + 1, f, WIDTH):
                omega = load(weight, i, j)
                squared = squared_distances(points, i, points, j, first, first + dimensions)
                by_variance += omega * look_up(kernel.tables, table + VALUE, squared)
                if shaped:
                    by_shape += omega * look_up(kernel.tables, table + SHAPE, squared)
                slope = variance * omega * look_up(kernel.tables, table + SLOPE, squared)
                if out.stretches.shape[1] == 1:
                    by_stretch += slope
                else:
                    store(spare, 0, j, slope / (squared + 1e-300))
            if out.stretches.shape[1] > 1:
                _add_directions(out.stretches, term, spare, points, i)
        out.variances[term] += total(by_variance) + trace / 2
        out.shapes[term] += variance * total(by_shape)
        out.stretches[term, 0, 0] += total(by_stretch)


@compiled
def _add_directions(stretches: Floats, term: int, factors: Floats, points: Floats, i: int) -> None:
    """Add Σ factors[j] · ΔΔᵀ to the upper triangle, where Δ runs from point i to later ones."""
    dimensions = stretches.shape[1]
    for p in range(dimensions):
        for q in range(p, dimensions):
            one, other, sums = term * dimensions + p, term * dimensions + q, splat(0.0)
            for j in range(i + 1, points.shape[1], WIDTH):
                along = load(points, one, j) - points[one, i]
                sums += load(factors, 0, j) * along * (load(points, other, j) - points[other, i])
            stretches[term, p, q] += total(sums)
