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
from hpipe.engine.primitives.tiles import FULL, LOWER_LEFT, UPPER_PART, add_tiles
from hpipe.engine.primitives.views import block, transposed, turned, upside_down
from hpipe.jit import compiled

#: Products of up to so many columns are done in tiles, and larger ones by BLAS and its threads.
_SMALL = 1024
#: Within a panel of so many rows, each strip gathers from those before it in one go.
_PANEL = 128


@compiled
def assign(out: Floats, scale: float, source: Floats) -> None:
    """out = scale·source."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, scale * load(source, i, j))


@compiled
def add_transposed(out: Floats, keep: float, scale: float, source: Floats) -> None:
    """out = keep·out + scale·sourceᵀ. If keep is 0, `out` may hold anything."""
    for i in range(0, out.shape[0], WIDTH):
        for j in range(0, out.shape[1], WIDTH):
            store_transposed(out, i, j, keep, scale, source)


@compiled
def assign_transposed(out: Floats, scale: float, source: Floats) -> None:
    """out = scale·sourceᵀ."""
    add_transposed(out, 0.0, scale, source)


@compiled
def mirror(square: Floats) -> None:
    """Copy the upper triangle to the lower."""
    for i in range(0, len(square), WIDTH):
        height = min(WIDTH, len(square) - i)
        assign_transposed(block(square, i, 0, height, i), 1.0, block(square, 0, i, i, height))
        for j in range(i, i + height):
            for k in range(i, j):
                square[j, k] = square[k, j]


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
    (rows, columns), depth = out.shape, len(left)
    if columns <= _SMALL:
        add_tiles(out, keep, scale, left, right, UPPER_PART)
        return
    for i in range(0, rows, 96):
        height = min(96, rows - i)
        strip, rest = block(left, 0, i, depth, height), block(right, 0, i, depth, columns - i)
        cross_product(block(out, i, i, height, columns - i), keep, scale, strip, rest)


@compiled
def multiply(out: Floats, keep: float, scale: float, left: Floats, right: Floats) -> None:
    """out = keep·out + scale·left·right, for keep 0 or 1."""
    if max(out.shape[1], len(right)) <= _SMALL:
        add_tiles(out, keep, scale, transposed(left), right, FULL)
    else:
        product(out, keep, scale, left, right)


@compiled
def lower_times(out: Floats, lower: Floats, right: Floats) -> None:
    """out = lowerᵀ·right on and above the diagonal, for a lower triangle with zeros above it."""
    add_tiles(out, 0.0, 1.0, lower, right, LOWER_LEFT)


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
        if since:
            earlier = block(x, i - since, 0, since, columns)
            add_tiles(strip, 1.0, -1.0, block(root, i - since, i, since, height), earlier, FULL)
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
        last, since = first + WIDTH - 1, (done - WIDTH) % _PANEL
        if since:
            top, later = max(first, 0), block(x, last + 1, 0, since, columns)
            coupling = transposed(block(root, top, last + 1, height, since))
            add_tiles(block(x, top, 0, height, columns), 1.0, -1.0, coupling, later, FULL)
        _substitute(turned(root, last, height), upside_down(x, last, height))
        half = done & -done
        ahead = min(half, first)
        if ahead > 0 and half >= _PANEL:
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
        if since:
            earlier = block(a, i - since, i, since, columns - i)
            add_tiles(block(a, i, i, height, columns - i), 1.0, -1.0, earlier, earlier, FULL)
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
        row, column = _folded(n, i)
        assign(block(out, row, column, 1, n - i), 1.0, block(triangle, i, i, 1, n - i))


@compiled
def unpack(triangle: Floats, packed: Floats) -> None:
    """Undo `pack`."""
    n = triangle.shape[0]
    for i in range(n):
        row, column = _folded(n, i)
        assign(block(triangle, i, i, 1, n - i), 1.0, block(packed, row, column, 1, n - i))


@compiled
def _folded(n: int, i: int) -> tuple[int, int]:
    return min(i, n - 1 - i), 0 if 2 * i < n else i + 1
