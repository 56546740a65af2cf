"""QR of a few long vectors."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.jit import compiled

#: Beyond this many vectors, LAPACK's blocked Householder QR is faster than Gram-Schmidt.
_FEW = 40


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
    count, n = vectors.shape
    for i in range(count):
        for k in range(count):
            triangle[i, k] = 0.0
    if count > _FEW and count <= n:
        q, r = np.linalg.qr(vectors.T)
        for i in range(count):
            for j in range(n):
                vectors[i, j] = q[j, i]
            for k in range(i + 1):
                triangle[i, k] = r[k, i]
        return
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
