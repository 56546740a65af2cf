"""QR of a few long vectors."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.primitives.blas import outer_product, product
from hpipe.engine.primitives.dense import assign, assign_diagonal, cholesky, solve_transposed
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled

#: Beyond this many vectors, products of whole matrices are faster than Gram-Schmidt.
_FEW = 8


@compiled
def _dot(vectors: Floats, i: int, k: int) -> float:
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, vectors.shape[1], 2 * WIDTH):
        even += load(vectors, i, j) * load(vectors, k, j)
        odd += load(vectors, i, j + WIDTH) * load(vectors, k, j + WIDTH)
    return total(even + odd)  # type: ignore[no-any-return]


@compiled
def orthonormalise(vectors: Floats, triangle: Floats) -> None:
    """Replace the rows by orthonormal ones Q, and fill T so that the old rows are T·Q.

    A row that depends on earlier ones may become zero.
    """
    count = len(vectors)
    if count <= _FEW:
        _one_by_one(vectors, triangle)
    else:
        _in_rounds(vectors, triangle, np.empty((2 * count, count)))


@compiled
def _in_rounds(vectors: Floats, triangle: Floats, room: Floats) -> None:
    """Divide the rows by the Cholesky factor of their products, until those are the identity."""
    count = len(vectors)
    step, before = block(room, 0, 0, count, count), block(room, count, 0, count, count)
    assign_diagonal(triangle, 1.0)
    for rounds in range(4):
        outer_product(step, 0.0, 1.0, vectors, vectors)
        done = _is_near_identity(step)
        assign(before, 1.0, triangle)
        if rounds == 3 or math.isnan(cholesky(step)):
            _one_by_one(vectors, step)
            product(triangle, 0.0, 1.0, before, step)
            return
        for i in range(count):
            for k in range(i):
                step[i, k] = 0.0
        solve_transposed(step, vectors)
        outer_product(triangle, 0.0, 1.0, before, step)
        if done:
            return


@compiled
def _is_near_identity(square: Floats) -> bool:
    """If the rows' products are, one step by their Cholesky factor leaves only rounding."""
    distance = 0.0
    for i in range(len(square)):
        for k in range(len(square)):
            distance += (square[i, k] - (i == k)) ** 2
    return distance < 0.01


@compiled
def _one_by_one(vectors: Floats, triangle: Floats) -> None:
    """Gram-Schmidt, which copes with rows that depend on each other."""
    count, n = vectors.shape
    assign_diagonal(triangle, 0.0)
    for i in range(count):
        square, settled = _dot(vectors, i, i), False
        for _ in range(3):  # until a sweep removes less than half of what is left
            for k in range(i):
                share = _dot(vectors, i, k)
                triangle[i, k] += share
                for j in range(0, n, WIDTH):
                    store(vectors, i, j, load(vectors, i, j) - share * load(vectors, k, j))
            before, square = square, _dot(vectors, i, i)
            settled = square > max(before / 4, 1e-280)
            if settled:
                break
        triangle[i, i] = math.sqrt(square) * settled
        inverse = 1 / triangle[i, i] if settled else 0.0
        for j in range(0, n, WIDTH):
            store(vectors, i, j, inverse * load(vectors, i, j))
