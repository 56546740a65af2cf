"""A sparse M with |k(a)ᵀ(K⁻¹ - M) k(b)| below a budget, at any two points a and b.

Each tile of sites gets its columns X of K⁻¹ from the sites around it alone, and drops their
smallest entries D. With the residual R = I - K X and the kernel's variance σ², the error is at most

    σ² · (√(‖K‖ ‖K⁻¹‖) · ‖R‖ + ‖K‖ ‖D‖),

because k(a)ᵀK⁻¹k(a) ≤ σ². Every norm in it is bounded by row and column sums that are measured.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import cho_factor, cho_solve

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance, block_between
from hpipe.engine.messages import singular
from hpipe.errors import ModelError, NumericalError
from hpipe.queries.algebra.sites import HIGH, START, STOP, SiteTree, sites_near

#: Applies a function to each item, perhaps side by side.
Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

EPSILON = float(np.finfo(float).eps)
#: The most sites around one tile, and the most operations in all: some minutes' work.
MOST_AROUND, _MOST_WORK = 6000, 2e13
_PILOT_SITES, _PILOT_TILES = 32, 6


class NotSparse(ModelError):
    """The inverse is too full."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f'The inverse covariance is not sparse enough: {reason}. Use method="tree", or a '
            "compact kernel of shorter range, or a larger tol."
        )


@dataclass(frozen=True)
class Matrix:
    """K, the kernel at the sites plus their noise. It is never stored."""

    kernel: Covariance
    tree: SiteTree
    noise: Floats
    reaches: Floats
    #: The most prior variance at any point.
    variance: float

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return block_between(self.kernel, self.tree.points[:, rows], self.tree.points[:, columns])

    def reached(self, sites: Ints) -> Ints:
        """Return the sites whose covariance with these is more than rounding, all added up."""
        return sites_near(self.tree, sites, self.reaches[53 + len(self.noise).bit_length()])

    def nearest(self, tile: Ints, count: int) -> Ints:
        """Return a tile's sites, and then those nearest to its box: `count` in all."""
        reach, count = self.reaches[3].clip(max=1e30), min(count, len(self.noise))
        while len(found := sites_near(self.tree, tile, reach)) < count:
            reach = 2 * reach
        found = found[(found < tile[0]) | (found > tile[-1])]
        own, points = self.tree.points[:, tile], self.tree.points[:, found]
        gaps = points - points.clip(own.min(axis=1)[:, None], own.max(axis=1)[:, None])
        squares = (gaps**2).reshape(len(reach), len(gaps) // len(reach), -1).sum(axis=1)
        order = np.argsort((squares / reach[:, None]).min(axis=0), kind="stable")
        return np.concatenate([tile, found[order[: count - len(tile)]]])

    def strips(self, rows: Ints, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield the kernel between two sets of sites, some rows at a time."""
        step = 1 + (1 << 21) // len(columns)
        for first in range(0, len(rows), step):
            yield rows[first : first + step], self.block(rows[first : first + step], columns)

    def rows_times(self, x: Floats, tile: Ints) -> Floats:
        """Return a tile's rows of K x."""
        products = (strip.T @ x[rows] for rows, strip in self.strips(self.reached(tile), tile))
        return np.asarray(sum(products, self.noise[tile, None] * x[tile]))

    def tiles(self, most: int) -> list[Ints]:
        """Return the sites of the largest nodes that have at most so many."""
        found, waiting = [], [0]
        while waiting:
            node = self.tree.nodes[index := waiting.pop()]
            if node[STOP] - node[START] <= most:
                found.append(np.arange(node[START], node[STOP]))
            else:
                waiting += [node[HIGH], index + 1]
        return found


class Norms(NamedTuple):
    """The greatest column sums of |K| and |X|."""

    matrix: float
    inverse: float


class _Columns(NamedTuple):
    """A tile's share of X, with the sums that bound its error."""

    rows: Ints
    columns: Ints
    values: Floats
    norms: Norms
    #: For R and then D: the greatest column sum, and the sums of these rows.
    missed: list[tuple[float, Ints, Floats]]
    around: int
    work: float


@dataclass(frozen=True)
class _Solver:
    matrix: Matrix
    #: What R, and again what D, may add to the error, as a share of σ².
    share: float
    most_around: int
    known: Norms
    #: A guess at how many sites must surround a single one.
    halo: float

    def __call__(self, tile: Ints) -> _Columns:
        matrix, n, work = self.matrix, len(self.matrix.noise), 0.0
        count = min(_surrounded(len(tile), self.halo, matrix), self.most_around)
        norm = max(matrix.rows_times(np.broadcast_to(1.0, (n, 1)), tile).max(), self.known.matrix)
        while True:
            inside = matrix.nearest(tile, count)
            x = self._solve(inside, len(tile))
            outside = np.setdiff1d(matrix.reached(inside), inside)
            work += len(inside) * (
                len(inside) ** 2 / 3 + (len(inside) + len(outside)) * 2 * len(tile)
            )
            norms = Norms(norm, max(np.abs(x).sum(axis=0).max(), self.known.inverse))
            limit = self.share / math.sqrt(norms.matrix * norms.inverse)
            if residual := self._residual(x, inside, outside, limit):
                break
            if count >= self.most_around:
                raise NotSparse(f"a site's column of it spreads over more than {count:,} others")
            count = min(count + count // 2, self.most_around)

        sizes = np.sort(np.abs(x.T), axis=1)
        droppable = (np.cumsum(sizes, axis=1) <= self.share / norm).sum(axis=1)
        least = np.take_along_axis(sizes, np.minimum(droppable, len(inside) - 1)[:, None], 1)[:, 0]
        kept = (np.abs(x) >= least) & (x != 0)
        dropped, (i, j) = np.abs(x) * ~kept, np.nonzero(kept)
        missed = [residual, (dropped.sum(axis=0).max(), inside, dropped.sum(axis=1))]
        rows, columns = inside[i].astype(np.int32), tile[j].astype(np.int32)
        return _Columns(rows, columns, x[i, j], norms, missed, len(inside), work)

    def _solve(self, inside: Ints, width: int) -> Floats:
        local = self.matrix.block(inside, inside)
        local.flat[:: len(inside) + 1] += self.matrix.noise[inside]
        try:
            root = cho_factor(local.T, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise singular(self.matrix.kernel) from None
        return np.asarray(cho_solve(root, np.eye(len(inside), width), check_finite=False))

    def _residual(
        self, x: Floats, inside: Ints, outside: Ints, limit: float
    ) -> tuple[float, Ints, Floats] | None:
        """Return the sums of |R|, which is zero inside, unless a column's passes the limit."""
        by_column, by_row = np.zeros(x.shape[1]), [np.zeros(0)]
        for _, strip in self.matrix.strips(outside, inside):
            residual = np.abs(strip @ x)
            by_column += residual.sum(axis=0)
            by_row.append(residual.sum(axis=1))
            if by_column.max() > limit:
                return None
        sums = np.concatenate(by_row)
        return by_column.max(), outside[sums > 0], sums[sums > 0]


def _surrounded(sites: float, halo: float, matrix: Matrix) -> int:
    """Return about how many sites lie in a tile and its margin."""
    d = min(matrix.kernel.metrics.shape[1], 3)
    return math.ceil((sites ** (1 / d) + halo ** (1 / d)) ** d)


@dataclass(frozen=True)
class Plan:
    """What a few small tiles say of the whole."""

    solver: _Solver
    tiles: list[Ints]
    entries: float


def plan_inverse(matrix: Matrix, budget: float, most_around: int, each: Map) -> Plan:
    """Try a spread of tiles, the most crowded among them. Raise if the whole is out of reach."""
    n, small = len(matrix.noise), matrix.tiles(_PILOT_SITES)
    solver = _Solver(matrix, budget / matrix.variance / 8, most_around, Norms(0.0, 0.0), 16.0)
    spread = [
        small[i]
        for i in np.unique(np.linspace(0, len(small) - 1, 2 * _PILOT_TILES + 1)[1::2].astype(int))
    ]
    leaves = np.flatnonzero(
        matrix.tree.nodes[:, STOP] - matrix.tree.nodes[:, START] >= min(n, _PILOT_SITES)
    )
    crowded = leaves[np.ptp(matrix.tree.boxes[leaves], axis=1).sum(axis=1).argmin()]
    first = solver(np.arange(*matrix.tree.nodes[crowded, :2])[:_PILOT_SITES])
    solver = _Solver(matrix, solver.share, most_around, first.norms, first.around / 4)
    tried = each(solver, spread)
    around = float(np.median([one.around for one in tried]))
    tiles = matrix.tiles(
        int(np.clip(around, 128, min(most_around / 8, 2048) if around < n / 2 else max(n / 3, 128)))
    )
    work = np.mean([one.work for one in tried]) * len(tiles) * 4
    if work > _MOST_WORK:
        raise NotSparse(f"building it would take about {work:.0e} operations")
    norms = Norms(*np.max([one.norms for one in tried], axis=0))
    entries = n * sum(len(one.values) for one in tried) / sum(map(len, spread))
    return Plan(_Solver(matrix, solver.share, most_around, norms, around / 3), tiles, entries)


def sparse_inverse(plan: Plan, budget: float, each: Map) -> tuple[Any, Norms]:
    """Return M's upper triangle as a CSR array, with its diagonal halved, and the norms."""
    solver, matrix = plan.solver, plan.solver.matrix
    n = len(matrix.noise)
    while True:
        pieces = each(solver, plan.tiles)
        norms = Norms(*np.max([piece.norms for piece in pieces], axis=0))
        rounding = 4 * EPSILON * matrix.variance * norms.matrix * norms.inverse
        if rounding > budget / 4:
            raise NumericalError(
                f"Rounding alone may put a variance off by {rounding:.0e} at these sites. Give a "
                f"tol above {10 * rounding:.0e}, or a larger nugget."
            )
        (column, residual), (_, dropped) = (
            _norms([p.missed[k] for p in pieces], n) for k in (0, 1)
        )
        condition = norms.matrix * norms.inverse / (1 - column)
        error = matrix.variance * (math.sqrt(condition) * residual + norms.matrix * dropped)
        if error + rounding <= budget:
            break
        solver = _Solver(
            matrix,
            solver.share * min(budget / error, 1) / 2,
            solver.most_around,
            norms,
            solver.halo,
        )
    rows, columns, values = (np.concatenate([piece[k] for piece in pieces]) for k in range(3))
    del pieces
    places = np.minimum(rows, columns), np.maximum(rows, columns)
    return scipy.sparse.csr_array((values / 2, places), shape=(n, n)), norms


def _norms(sums: list[tuple[float, Ints, Floats]], n: int) -> tuple[float, float]:
    """Return a matrix's greatest column sum, and a bound on its 2-norm."""
    by_row = np.zeros(n)
    for _, rows, values in sums:
        by_row[rows] += values
    column = max(one[0] for one in sums)
    return column, math.sqrt(column * by_row.max())


def solve_columns(plan: Plan, upper: Any, columns: Floats, each: Map) -> Floats:
    """Return K⁻¹ times the columns to rounding, by iterative refinement with M."""
    x, residual, last = np.zeros_like(columns), columns, np.full(columns.shape[1], np.inf)
    while True:
        step = upper @ residual + upper.T @ residual
        sizes = np.abs((step * residual).sum(axis=0))
        x += step
        if not ((sizes < last / 16) & (sizes > EPSILON**2 * np.abs(x * columns).sum(axis=0))).any():
            return x
        times = functools.partial(plan.solver.matrix.rows_times, x)
        residual, last = columns - np.vstack(each(times, plan.tiles)), np.minimum(sizes, last)
