"""The symmetric factor W of a positive definite HODLR matrix, with A = W Wᵀ.

For a node with children Wa and Wb and the block U Vᵀ, write Wb⁻¹V = Q Tᵀ with Q orthonormal,
P = Wa⁻¹U T and CᵀC = I - PᵀP. Then

    W = diag(Wa, Wb) · [[I, 0], [Q Pᵀ, I + Q (Cᵀ - I) Qᵀ]].

P and Q take the places of U and V. A leaf's W is its lower Cholesky factor.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpipe.arrays import Floats, Ints
from hpipe.engine.primitives.blas import cross_product, product
from hpipe.engine.primitives.dense import (
    assign,
    assign_diagonal,
    assign_transposed,
    cholesky,
    solve,
    solve_transposed,
)
from hpipe.engine.primitives.factors import INVERSE, PLAIN, TRANSPOSED
from hpipe.engine.primitives.views import block, matrix
from hpipe.hodlr.orthogonal import orthonormalise
from hpipe.hodlr.pieces import OFFSET, RANK, START, STOP, halves
from hpipe.jit import compiled, entry


class Factored(NamedTuple):
    """A piece of W. The nodes' C lie one below another in `cores`."""

    nodes: Ints
    bases: Floats
    leaves: Floats
    cores: Floats
    #: The row of `cores` at which each node's C begins.
    starts: Ints


@entry
def factorize_piece(factor: Factored, diagonal: Floats, spare: Floats) -> float:
    """Factorize in place, and return the log-determinant, or NaN if there is no factor.

    Columns of the bases that come before the root's own become W⁻¹ times themselves.
    """
    logdet, nodes = 0.0, factor.nodes
    for index in range(len(nodes)):
        start = nodes[index, START]
        size = nodes[index, STOP] - nodes[index, START]
        rank = nodes[index, RANK]
        if rank < 0:
            core = block(factor.leaves, start, 0, size, size)
            for i in range(size):
                core[i, i] += diagonal[start + i]
        else:
            core = block(factor.cores, factor.starts[index], 0, rank, rank)
            _couple(core, factor, index, spare)
        logdet += cholesky(core)
        if math.isnan(logdet):
            break
        for i in range(len(core)):
            for j in range(i):
                core[i, j] = 0.0
        _apply_node(
            factor,
            index,
            INVERSE + 0 * index,
            block(factor.bases, 0, 0, len(factor.bases), nodes[index, OFFSET]),
            spare,
        )
    return logdet


@compiled
def _couple(core: Floats, factor: Factored, index: int, spare: Floats) -> None:
    """Turn the node's whitened U and V into P and Q, and set core = I - PᵀP."""
    rank = len(core)
    u, v = halves(factor.bases, factor.nodes, index, factor.nodes[index, OFFSET], rank)
    vectors = matrix(spare, 0, rank, len(v))
    assign_transposed(vectors, 1.0, v)
    orthonormalise(vectors, core)
    assign_transposed(v, 1.0, vectors)
    old = matrix(spare, 0, len(u), rank)
    assign(old, 1.0, u)
    product(u, 0.0, 1.0, old, core)
    assign_diagonal(core, 1.0)
    cross_product(core, 1.0, -1.0, u, u)


@compiled
def _apply_node(factor: Factored, index: int, form: int, x: Floats, spare: Floats) -> None:
    nodes, c = factor.nodes, x.shape[1]
    start = nodes[index, START]
    size = nodes[index, STOP] - nodes[index, START]
    rank = nodes[index, RANK]
    if rank < 0:
        _apply_triangle(
            block(factor.leaves, start, 0, size, size),
            form,
            block(x, start, 0, size, c),
            matrix(spare, 0, size, c),
        )
        return
    p, q = halves(factor.bases, nodes, index, nodes[index, OFFSET], rank)
    low, high = halves(x, nodes, index, 0 * c, c)
    work = matrix(spare, 0, 3 * rank, c)
    before, after = block(work, 0, 0, rank, c), block(work, rank, 0, rank, c)
    cross_product(before, 0.0, 1.0, q, high)
    assign(after, 1.0, before)
    if form == INVERSE:
        cross_product(after, 1.0, -1.0, p, low)
    _apply_triangle(
        block(factor.cores, factor.starts[index], 0, rank, rank),
        form,
        after,
        block(work, 2 * rank, 0, rank, c),
    )
    if form == PLAIN:
        cross_product(after, 1.0, 1.0, p, low)
    elif form == TRANSPOSED:
        product(low, 1.0, 1.0, p, before)
    elif form == INVERSE + TRANSPOSED:
        product(low, 1.0, -1.0, p, after)
    for i in range(rank):
        for j in range(c):
            after[i, j] -= before[i, j]
    product(high, 1.0, 1.0, q, after)


@compiled
def _apply_triangle(upper: Floats, form: int, x: Floats, spare: Floats) -> None:
    """Apply a form of upperᵀ."""
    if form == INVERSE:
        solve_transposed(upper, x)
    elif form == INVERSE + TRANSPOSED:
        solve(upper, x)
    else:
        assign(spare, 1.0, x)
        if form == PLAIN:
            cross_product(x, 0.0, 1.0, upper, spare)
        else:
            product(x, 0.0, 1.0, upper, spare)


@entry
def apply_piece(factor: Factored, form: int, x: Floats, spare: Floats) -> None:
    """Multiply x in place. W⁻¹ and Wᵀ go up the tree, and the other two go down."""
    count, upward = len(factor.nodes), form in (INVERSE, TRANSPOSED)
    for step in range(count):
        _apply_node(
            factor,
            step if upward else count - 1 - step,
            form,
            block(x, 0, 0, len(x), x.shape[1]),
            spare,
        )
