"""Dense primitives on row-major views. Symmetric matrices hold their upper triangle.

At the sizes in a tree, LAPACK's Cholesky and triangular solves run at a quarter of gemm's
rate. These are the recursive forms, which spend nearly all their time in gemm. Each
recursion is written as a loop over strips of eight rows: after k strips, the half that has
just been completed is as long as k's lowest set bit. The halves within a panel
are left to `add_tiles`.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats
from hpipe.engine.primitives.blas import cross_product, product
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, store_transposed
from hpipe.engine.primitives.tiles import HAS_REGISTERS, add_tiles
from hpipe.engine.primitives.views import block, turned, upside_down
from hpipe.jit import compiled

#: Matrices up to this size stay in the cache, and are done in tiles.
_SMALL = 320
#: Within a panel of so many rows, each strip gathers from those above it in one go.
_PANEL = 128 if HAS_REGISTERS else WIDTH


@compiled
def assign(out: Floats, scale: float, source: Floats) -> None:
    """out = scale·source."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, scale * load(source, i, j))


@compiled
def assign_transposed(out: Floats, scale: float, source: Floats) -> None:
    """out = scale·sourceᵀ."""
    for i in range(0, out.shape[0], WIDTH):
        for j in range(0, out.shape[1], WIDTH):
            store_transposed(out, i, j, scale, source)


@compiled
def assign_diagonal(out: Floats, value: float) -> None:
    """out = value·I, for any shape."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, splat(0.0))
        if i < out.shape[1]:
            out[i, i] = value


@compiled
def update_upper(out: Floats, keep: float, scale: float, left: Floats, right: Floats) -> None:
    """out = keep·out + scale·leftᵀ·right, on and above the diagonal. Below it is scratch."""
    rows, columns = out.shape
    if HAS_REGISTERS and columns <= _SMALL:
        add_tiles(out, keep, scale, left, right, rows > 0)
        return
    depth = max(left.shape[0], 1)
    # OpenBLAS multiplies small blocks without repacking them, which wins until they leave the
    # cache.
    strip, span, layer = (24, 576, 64) if columns <= 1000 else (96, columns, depth)
    for k in range(0, depth, layer):
        thickness = min(layer, left.shape[0] - k)
        for j in range(0, columns, span):
            end = min(j + span, columns)
            for i in range(0, min(end, rows), strip):
                height, first = min(strip, rows - i), max(i, j)
                cross_product(
                    block(out, i, first, height, end - first),
                    1.0 if k else keep,
                    scale,
                    block(left, k, i, thickness, height),
                    block(right, k, first, thickness, end - first),
                )


@compiled
def _substitute(triangle: Floats, x: Floats) -> None:
    """x = triangle⁻ᵀ·x, for an upper triangle of at most eight rows."""
    u, n = triangle, triangle.shape[0] - 1
    # Rows beyond the last are masked out of x; clamping keeps their reads inside the triangle.
    b, c, d, e, f, g, h = min(1, n), min(2, n), min(3, n), min(4, n), min(5, n), min(6, n), n
    r0, r1, r2, r3 = 1 / u[0, 0], 1 / u[b, b], 1 / u[c, c], 1 / u[d, d]
    r4, r5, r6, r7 = 1 / u[e, e], 1 / u[f, f], 1 / u[g, g], 1 / u[h, h]
    for j in range(0, x.shape[1], WIDTH):
        x0 = load(x, 0, j) * r0
        x1 = (load(x, 1, j) - u[0, b] * x0) * r1
        x2 = (load(x, 2, j) - u[0, c] * x0 - u[b, c] * x1) * r2
        x3 = (load(x, 3, j) - u[0, d] * x0 - u[b, d] * x1 - u[c, d] * x2) * r3
        x4 = load(x, 4, j) - u[0, e] * x0 - u[b, e] * x1 - u[c, e] * x2 - u[d, e] * x3
        x5 = load(x, 5, j) - u[0, f] * x0 - u[b, f] * x1 - u[c, f] * x2 - u[d, f] * x3
        x6 = load(x, 6, j) - u[0, g] * x0 - u[b, g] * x1 - u[c, g] * x2 - u[d, g] * x3
        x7 = load(x, 7, j) - u[0, h] * x0 - u[b, h] * x1 - u[c, h] * x2 - u[d, h] * x3
        x4 = x4 * r4
        x5 = (x5 - u[e, f] * x4) * r5
        x6 = (x6 - u[e, g] * x4 - u[f, g] * x5) * r6
        x7 = (x7 - u[e, h] * x4 - u[f, h] * x5 - u[g, h] * x6) * r7
        store(x, 0, j, x0)
        store(x, 1, j, x1)
        store(x, 2, j, x2)
        store(x, 3, j, x3)
        store(x, 4, j, x4)
        store(x, 5, j, x5)
        store(x, 6, j, x6)
        store(x, 7, j, x7)


@compiled
def solve_transposed(root: Floats, x: Floats) -> None:
    """x = root⁻ᵀ·x, for an upper triangular root."""
    n, columns = x.shape
    for i in range(0, n, WIDTH):
        height = min(WIDTH, n - i)
        strip, since = block(x, i, 0, height, columns), i % _PANEL
        if HAS_REGISTERS and since:
            add_tiles(
                strip,
                1.0,
                -1.0,
                block(root, i - since, i, since, height),
                block(x, i - since, 0, since, columns),
                n < 0,
            )
        _substitute(block(root, i, i, height, height), strip)
        done = i + WIDTH
        half = done & -done
        ahead = min(half, n - done)
        if ahead > 0 and half >= _PANEL:
            coupling = block(root, done - half, done, half, ahead)
            solved = block(x, done - half, 0, half, columns)
            cross_product(block(x, done, 0, ahead, columns), 1.0, -1.0, coupling, solved)


@compiled
def solve(root: Floats, x: Floats) -> None:
    """x = root⁻¹·x, for an upper triangular root."""
    n, columns = x.shape
    for done in range(WIDTH, n + WIDTH, WIDTH):
        first = n - done
        height = WIDTH + min(first, 0)
        last = first + WIDTH - 1
        _substitute(turned(root, last, height), upside_down(x, last, height))
        half = done & -done
        ahead = min(half, first)
        if ahead > 0:
            coupling = block(root, first - ahead, first, ahead, half)
            solved = block(x, first, 0, half, columns)
            product(block(x, first - ahead, 0, ahead, columns), 1.0, -1.0, coupling, solved)


@compiled
def _cholesky_corner(a: Floats) -> float:
    """Factorize a matrix of at most eight rows, and return its log-determinant."""
    n = a.shape[0]
    determinant = 1.0
    for i in range(n):
        pivot, row = a[i, i], load(a, i, 0)
        if not pivot > 0:
            return math.nan
        for k in range(i + 1, n):
            store(a, k, 0, load(a, k, 0) - a[i, k] / pivot * row)
        store(a, i, 0, row * (1 / math.sqrt(pivot)))
        determinant *= math.sqrt(pivot)
    return 2 * math.log(determinant)


@compiled
def cholesky(a: Floats) -> float:
    """Turn [A, B] into [U, U⁻ᵀB] with A = UᵀU, in place.

    Returns log det A, which is NaN if A is not positive definite.
    """
    n, columns = a.shape
    logdet = 0.0
    for i in range(0, n, WIDTH):
        height = min(WIDTH, n - i)
        corner, since = block(a, i, i, height, height), i % _PANEL
        if HAS_REGISTERS and since:
            earlier = block(a, i - since, i, since, columns - i)
            add_tiles(block(a, i, i, height, columns - i), 1.0, -1.0, earlier, earlier, n < 0)
        logdet += _cholesky_corner(corner)
        if math.isnan(logdet):
            break
        done = i + height
        _substitute(corner, block(a, i, done, height, columns - done))
        half = done & -done
        ahead = min(half, n - done)
        if ahead > 0 and half >= _PANEL:
            rows = block(a, done - half, done, half, columns - done)
            update_upper(block(a, done, done, ahead, columns - done), 1.0, -1.0, rows, rows)
    return logdet


@compiled
def invert_transposed(root: Floats, out: Floats) -> None:
    """out = root⁻ᵀ, which is lower triangular."""
    n = root.shape[0]
    assign_diagonal(out, 1.0)
    strip = 32 if n <= 512 else 128
    for j in range(0, n, strip):
        solve_transposed(
            block(root, j, j, n - j, n - j), block(out, j, j, n - j, min(strip, n - j))
        )


@compiled
def pack(out: Floats, triangle: Floats) -> None:
    """Fold an upper triangle into `out`: rows i and n - 1 - i share row i."""
    n = triangle.shape[0]
    for i in range(n):
        assign(_folded(out, n, i), 1.0, block(triangle, i, i, 1, n - i))


@compiled
def unpack(triangle: Floats, packed: Floats) -> None:
    """Undo `pack`."""
    n = triangle.shape[0]
    for i in range(n):
        assign(block(triangle, i, i, 1, n - i), 1.0, _folded(packed, n, i))


@compiled
def _folded(packed: Floats, n: int, i: int) -> Floats:
    row: Floats = block(packed, min(i, n - 1 - i), 0 if 2 * i < n else i + 1, 1, n - i)
    return row
