"""The upward pass: each node eliminates its own points and sends the rest to its parent.

The unknowns are v = u - y, the field less the data. An observation then adds v²/noise and
nothing else, so a tiny nugget causes no cancellation. A node's energy, for a column y, is

    ‖R v + z‖² + Σ v²/noise + the children's messages  =  vᵀJ v + 2 hᵀv + constant,

with z = R y. At the root nothing is left but the constant, which is yᵀK⁻¹y.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats, Ints
from hpipe.engine.front import Data, factorize, gather_own, gather_used, latent_noise
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.layout import (
    LOAD,
    MESSAGE,
    PACKED,
    PIVOT,
    PRIOR,
    ROOT,
    SHIFT,
    UPPER,
    VALUES,
    WHITE,
    WHITENER,
    Work,
    view,
)
from hpipe.engine.primitives.blas import cross_product, product
from hpipe.engine.primitives.dense import (
    assign_diagonal,
    assign_transposed,
    cholesky,
    invert_transposed,
    lower_times,
    pack,
    solve,
    solve_transposed,
    update_upper,
)
from hpipe.engine.primitives.scatter import (
    add_at_used,
    extend_add,
    extend_add_rows,
    widen_columns,
    widen_rows,
)
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled, entry
from hpipe.tree.tree import INNER, OPEN, Tree


@entry
def upward_pass(
    tree: Tree,
    kernel: Covariance,
    data: Data,
    forces: Floats,
    work: Work,
    twins: Ints,
    logdets: Floats,
    gram: Floats,
) -> None:
    """Fill each node's share of log det K, and add this part's share of YᵀK⁻¹Y to `gram`.

    The last row of `gram` is the diagonal of YᵀK⁻¹Y, and the rows before it are its first
    rows. `forces`, if it has any rows, is added to h at each point. A share of NaN ends the
    pass: that node's covariance is not positive definite. A node whose twin is -1 has no data
    under it, and so nothing to say.
    """
    for index in range(len(tree.nodes) - 1, -1, -1):
        if tree.nodes[index].kind == OPEN:
            continue
        if twins[index] < 0:
            assign_diagonal(view(work, index, MESSAGE), 0.0)
            assign_diagonal(view(work, index, LOAD), 0.0)
            continue
        if twins[index] == index:
            logdets[index] = _eliminate(tree, index, kernel, data, work)
        else:
            logdets[index] = logdets[twins[index]]
        if math.isnan(logdets[index]):
            return
        _eliminate_columns(tree, index, data, forces, work, gram)


@compiled
def _eliminate(tree: Tree, index: int, kernel: Covariance, data: Data, work: Work) -> float:
    """Build J, factorize its own rows as Cᵀ[C, W], and leave J_BB - WᵀW as the message."""
    node = tree.nodes[index]
    pivot, message = view(work, index, PIVOT), view(work, index, MESSAGE)
    s, b, u, latent = node.n_own, node.n_given, tree.n_used[index], len(pivot)
    logdet = factorize(tree, index, kernel, data, work, latent > 0)
    if math.isnan(logdet):
        return logdet
    upper, root = view(work, index, UPPER), view(work, index, ROOT)
    if len(view(work, index, PACKED)):
        pack(view(work, index, PACKED), upper)

    # R = U_SS⁻ᵀ [I, -A], where A = (U_BB⁻¹U_BS)ᵀ predicts the own points from those it uses.
    whitener = view(work, index, WHITENER)
    on_own, on_used = block(whitener, 0, 0, latent, latent), block(whitener, 0, latent, s, u)
    weights = block(upper, 0, u, u, s)
    solve(upper, weights)
    assign_transposed(on_used, -1.0, weights)
    solve_transposed(root, on_used)
    if not latent and node.kind != INNER:
        update_upper(message, 0.0, 1.0, on_used, on_used)
        return logdet

    # J = RᵀR + the observations' precisions + the children's messages. First its own rows.
    invert_transposed(root, on_own)
    prior, children = view(work, index, PRIOR), 2 * (node.kind == INNER)
    lower_times(block(prior, 0, 0, s, s + u), on_own, whitener)
    widen_columns(pivot, prior, tree, index)
    for i in range(s):
        noise = latent_noise(data.noise[node.own + i], kernel.jitter)
        if math.isfinite(noise):
            pivot[i, i] += 1 / noise
            logdet += math.log(noise)
    for side in range(children):
        child = node.high if side else index + 1
        extend_add(pivot, 0 * s, view(work, child, MESSAGE), tree, child)
    logdet += cholesky(pivot)

    coupling, among_used = block(pivot, 0, s, s, b), block(prior, 0, 0, u, u)
    update_upper(message, 0.0, -1.0, coupling, coupling)
    update_upper(among_used, 0.0, 1.0, on_used, on_used)
    add_at_used(message, among_used, tree, index)
    for side in range(children):
        child = node.high if side else index + 1
        extend_add(message, s, view(work, child, MESSAGE), tree, child)
    return logdet


@compiled
def whiten_columns(tree: Tree, index: int, data: Data, work: Work) -> None:
    """Fill VALUES with the data at the latent and used points, and WHITE with z = R y."""
    node = tree.nodes[index]
    white, whitener = view(work, index, WHITE), view(work, index, WHITENER)
    u, c = tree.n_used[index], white.shape[1]
    latent = whitener.shape[1] - u
    values = block(view(work, index, VALUES), 0, 0, latent + u, c)
    gather_own(block(values, 0, 0, latent, c), node, data.columns)
    gather_used(block(values, latent, 0, u, c), tree, node, data.columns)
    if not latent:
        gather_own(white, node, data.columns)
        solve_transposed(view(work, index, ROOT), white)
    product(white, 0.0 if latent else 1.0, 1.0, whitener, values)


@compiled
def _eliminate_columns(
    tree: Tree, index: int, data: Data, forces: Floats, work: Work, gram: Floats
) -> None:
    """Build h, and eliminate its own rows: w = C⁻ᵀh_S, and h_B - Wᵀw goes to the parent."""
    node = tree.nodes[index]
    pivot, whitener = view(work, index, PIVOT), view(work, index, WHITENER)
    white, shift, load = view(work, index, WHITE), view(work, index, SHIFT), view(work, index, LOAD)
    s, (b, c), u, latent = node.n_own, load.shape, tree.n_used[index], len(pivot)
    whiten_columns(tree, index, data, work)
    if len(forces):
        gather_own(shift, node, forces)
    cross_product(shift, 1.0 if len(forces) else 0.0, 1.0, block(whitener, 0, 0, s, latent), white)
    cross_product(block(load, 0, 0, u, c), 0.0, 1.0, block(whitener, 0, latent, s, u), white)
    widen_rows(load, tree, index)
    if node.kind == INNER:
        for child in (index + 1, node.high):
            extend_add_rows(shift, load, view(work, child, LOAD), tree, child)

    solve_transposed(pivot, shift)
    cross_product(load, 1.0, -1.0, block(pivot, 0, latent, latent, b), shift)
    _add_products(gram, 1.0, white)
    _add_products(gram, -1.0, shift)


@compiled
def _add_products(gram: Floats, sign: float, columns: Floats) -> None:
    full, (rows, c) = len(gram) - 1, columns.shape
    cross_product(block(gram, 0, 0, full, c), 1.0, sign, block(columns, 0, 0, rows, full), columns)
    for j in range(c):
        square = 0.0
        for i in range(rows):
            square += columns[i, j] * columns[i, j]
        gram[full, j] += sign * square
