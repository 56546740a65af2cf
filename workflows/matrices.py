"""The matrices of Ambikasaran and others, each given as a function of its indices.

    python workflows/matrices.py [N]

For each, b = A x is formed entry by entry for a known x, and A x = b is solved by HODLR. The
published errors are those at N = 10,000, from "Fast direct methods for Gaussian processes"
(tables II to VI) and "Fast symmetric factorization of hierarchical matrices" (tables 4.1 to 4.3).
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

import hpipe


def radial(shape: Callable, diagonal: float, half_side: float = 3.0) -> Callable:
    """Return what builds diagonal·I + shape(r²), on random points in a cube."""

    def build(n: int, d: int) -> tuple[Callable, np.ndarray]:
        points = np.random.default_rng(0).uniform(-half_side, half_side, (n, d))
        axes = points.T.copy()
        return (
            lambda i, j: shape(sum((x[i] - x[j]) ** 2 for x in axes)) + diagonal * (i == j),
            points,
        )

    return build


def mobility(n: int, d: int) -> tuple[Callable, np.ndarray]:
    """The Rotne-Prager-Yamakawa tensor, with d rows for each of n/d spheres of radius a = 1.

    The spheres lie on a lattice of spacing 4, each moved by up to 1.5, so some overlap.
    """
    count, side = n // d, int(np.ceil((n // d) ** (1 / d) - 1e-9))
    lattice = np.column_stack(np.unravel_index(np.arange(count), (side,) * d))
    points = np.repeat(
        4 * lattice + np.random.default_rng(0).uniform(-1.5, 1.5, (count, d)), d, axis=0
    )
    axes, way = points.T.copy(), np.tile(np.arange(d), count)

    def entries(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        r = np.maximum(np.sqrt(sum((x[i] - x[j]) ** 2 for x in axes)), 1e-30)
        same = way[i] == way[j]
        outer = (axes[way[i], i] - axes[way[i], j]) * (axes[way[j], i] - axes[way[j], j]) / (r * r)
        far = 0.75 / r * (same + outer + 2 / (3 * r * r) * (same - 3 * outer))
        return np.where(r < 2, (1 - 9 * r / 32) * same + 3 * r / 32 * outer, far)

    return entries, points


class Case(NamedTuple):
    build: Callable
    dimensions: int
    published: float
    #: Whether to solve through the symmetric factor, and not the general factorization.
    by_factor: bool = False


def gaussian(squares: np.ndarray) -> np.ndarray:
    return np.exp(-squares)


def biharmonic(squares: np.ndarray) -> np.ndarray:
    return xlogy(squares, squares) / 2


MATRICES = {
    **{
        f"II Gaussian, {d}D": Case(radial(gaussian, 2), d, error)
        for d, error in ((1, 1e-13), (2, 1e-13), (3, 1e-12))
    },
    **{
        f"III multiquadric, {d}D": Case(radial(lambda s: np.sqrt(1 + s), 1), d, error)
        for d, error in ((1, 1e-13), (2, 1e-13), (3, 1e-12))
    },
    "IV exponential, 1D": Case(radial(lambda s: np.exp(-np.sqrt(s)), 1), 1, 1e-13),
    "V inverse multiquadric, 1D": Case(radial(lambda s: (1 + s) ** -0.5, 1), 1, 1e-13),
    "VI biharmonic, 1D": Case(radial(biharmonic, 2), 1, 1e-12),
    "4.1 Gaussian, 3D": Case(radial(gaussian, 1), 3, 1e-11, by_factor=True),
    # These two are indefinite as the paper states them, so they have no symmetric factor.
    **{
        f"4.2 biharmonic, {d}D": Case(radial(biharmonic, 1, 1), d, error)
        for d, error in ((1, 1e-12), (2, 1e-11))
    },
    **{
        f"4.3 mobility, {d}D": Case(mobility, d, error, by_factor=True)
        for d, error in ((1, 1e-12), (2, 1e-11), (3, 1e-9))
    },
}


def solve_error(case: Case, n: int) -> float:
    """Return ‖solution - x‖ / ‖x‖."""
    function, points = case.build(n, case.dimensions)
    rows, x = np.arange(len(points)), np.random.default_rng(1).standard_normal(len(points))
    b = np.concatenate(
        [function(some[:, None], rows[None]) @ x for some in np.array_split(rows, len(rows) // 8)]
    )
    matrix = hpipe.hodlr_matrix(
        function, len(rows), points=points, tol=case.published / 100, symmetric=True
    )
    solution = (root := matrix.sqrt()).T.solve(root.solve(b)) if case.by_factor else matrix.solve(b)
    return float(np.linalg.norm(solution - x) / np.linalg.norm(x))


def size_for(case: Case) -> int:
    """Ranks are high in three dimensions, and in two for the kernels that are not smooth."""
    return {1: 10_000, 2: 5000 if case.published > 1e-13 else 10_000, 3: 3000}[case.dimensions]


if __name__ == "__main__":
    for name, case in MATRICES.items():
        n = int(sys.argv[1]) if sys.argv[1:] else size_for(case)
        print(f"| {name} | {n:,} | {solve_error(case, n):.0e} | {case.published:.0e} |", flush=True)
