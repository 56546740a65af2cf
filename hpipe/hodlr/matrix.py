"""Whole HODLR matrices and their symmetric factors, built piece by piece.

The steps go through `add`, which may run each at once or add it to a Dask graph.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.kernel.translation import is_compact
from hpipe.engine.primitives.callback import answer_of
from hpipe.engine.primitives.factors import INVERSE, PLAIN, TRANSPOSED
from hpipe.engine.primitives.workspace import workspace
from hpipe.errors import ModelError, NumericalError
from hpipe.hodlr.cross import MISSED
from hpipe.hodlr.pieces import (
    LEAF_POINTS,
    OFFSET,
    RANK,
    Piece,
    add_product,
    compress_blocks,
    levels_for,
    nodes_of,
    spatial_order,
)
from hpipe.hodlr.probes import THOROUGH, USUAL
from hpipe.hodlr.symmetric import Factored, apply_piece, factorize_piece

Add = Callable[..., Any]
#: A node above the subtrees, or a subtree: (depth, number at that depth).
Key = tuple[int, int]

#: The most points times the square of a rank: some minutes' work.
_MOST_WORK = 1e11
_SUBTREE_POINTS, _CACHED_POINTS, _PILOT_POINTS = 1024, 32_768, 2000
_USE_A_TREE = (
    'Raise tol, or use the default method, "balanced", whose cost does not depend on ranks.'
)


def at_once(_step: str, _index: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """An `add` that needs no scheduler."""
    return function(*arguments)


@dataclass(frozen=True)
class Source:
    """The entries of a matrix, whose points (as columns) are in their spatial order."""

    #: Returns what evaluates the matrix, and what evaluates its transpose.
    kernels: Callable[[], tuple[Covariance, Covariance]]
    #: What the kernels take, and the places that were ordered.
    points: Floats
    places: Floats
    #: Entries are held to tol·scale.
    tol: float
    scale: float

    def __len__(self) -> int:
        return int(self.points.shape[1])

    def __sizeof__(self) -> int:
        return self.points.nbytes + self.places.nbytes

    def take(self, chosen: Any) -> Source:
        return dataclasses.replace(
            self,
            points=np.array(self.points[:, chosen], order="C"),
            places=np.array(self.places[:, chosen], order="C"),
        )


def span_of(n: int, key: Key) -> slice:
    start, stop = 0, n
    for level in reversed(range(key[0])):
        start, stop = (
            ((start + stop) // 2, stop) if key[1] >> level & 1 else (start, (start + stop) // 2)
        )
    return slice(start, stop)


def depth_for(n: int) -> int:
    """Return the depth of the subtrees: up to eight tasks, or more if that keeps each in cache."""
    worthwhile = (n // (2 * _SUBTREE_POINTS)).bit_length()
    cached = (n // _CACHED_POINTS).bit_length()
    return max(min(worthwhile, 3), min(cached, 6))


def needs_workers(n: int) -> bool:
    """Return whether the tasks are long enough to repay a cluster's overhead."""
    return n >= 16 * _SUBTREE_POINTS


def keys_to(depth: int) -> list[Key]:
    """Return the pieces, children before parents."""
    return [(level, number) for level in range(depth, -1, -1) for number in range(1 << level)]


def compress(source: Source, key: Key, whole: bool) -> Piece:
    """Return a whole subtree, or the one block at its root."""
    limit = int(math.sqrt(_MOST_WORK / max(len(source), 1)))
    own, kernels = source.take(span_of(len(source), key)), source.kernels()
    n = len(own)
    effort = THOROUGH if is_compact(kernels[0]) else USUAL
    nodes = nodes_of(n).copy() if whole else np.array([[0, n, 0, 0, 0]])
    leaves = np.zeros((n, -(-n // (1 << levels_for(n)))) if whole else (0, 0))
    bases, failure = compress_blocks(
        kernels, own.points, own.places, own.tol, own.scale, limit, effort, nodes, leaves
    )
    for kernel in kernels:
        answer_of(kernel.handle)
    if failure == MISSED:
        raise NumericalError(
            f"HODLR missed its tolerance of {own.tol:g}, as the entries themselves are less exact. "
            "Raise tol."
        )
    if failure:
        raise ModelError(
            f"A HODLR block needs a rank above {limit:,} for a tolerance of {own.tol:g}. "
            f"{_USE_A_TREE}"
        )
    return Piece(nodes, bases, leaves)


def projected_rank(source: Source) -> float:
    """Return about the rank of the root's block, from its growth over two samples of the points."""
    n, ranks = len(source), []
    for size in (_PILOT_POINTS // 4, _PILOT_POINTS):
        sample = source.take(np.linspace(0, n - 1, min(size, n)).astype(int))
        ranks.append(
            1 + compress(sample.take(spatial_order(sample.places.T)), (0, 0), False).bases.shape[1]
        )
    power = np.clip(math.log(ranks[1] / ranks[0], 4), 0, 1 - 1 / max(len(source.places), 1.2))
    return float(min(ranks[1] * max(n / _PILOT_POINTS, 1) ** power, n / 2))


def projected_bytes(source: Source) -> float:
    """Return about what the matrix and its factor take. Raise if the ranks explode."""
    n = len(source)
    if n <= _PILOT_POINTS * (16 if len(source.places) == 1 else 4):
        return 0.0
    rank = projected_rank(source)
    if n * rank**2 > _MOST_WORK:
        raise ModelError(
            f"HODLR would need ranks of about {rank:,.0f} on these {n:,} points, at a tolerance of "
            f"{source.tol:g}. {_USE_A_TREE}"
        )
    return 2 * 8.0 * n * (LEAF_POINTS + rank * (levels_for(n) / 2 if rank < 100 else 4))


@dataclass(frozen=True)
class Matrix:
    """Pieces by key. `below` are those of the transpose, which are the same if it is symmetric."""

    n: int
    pieces: dict[Key, Piece]
    below: dict[Key, Piece]

    @property
    def depth(self) -> int:
        return max(self.pieces)[0]

    def __sizeof__(self) -> int:
        return sum(piece.bases.nbytes + piece.leaves.nbytes for piece in self.pieces.values())

    def times(self, x: Floats) -> Floats:
        """Return the product with columns (n, c)."""
        x = np.require(x, float, ["C", "W"])
        out = np.zeros_like(x)
        for key, piece in self.pieces.items():
            span, below = span_of(self.n, key), self.below[key]
            spare = np.empty((max(piece.bases.shape[1], below.bases.shape[1]), x.shape[1]))
            add_product(out[span], _writable(piece), _writable(below), x[span], spare)
        return out

    def factor(self, diagonal: Floats, columns: Floats | None = None, add: Add = at_once) -> Any:
        """Return the Whitened of this matrix plus a diagonal, with its factor."""
        columns = np.zeros((self.n, 0)) if columns is None else columns
        return add_factor(add, self.pieces, self.depth, diagonal, columns, keep=True)


def _writable(piece: Any) -> Any:
    """Arrays that come from another worker are read-only, which numba would compile for anew."""
    if all(array.flags.writeable for array in piece):
        return piece
    return type(piece)(*map(np.array, piece))


def matrix_of(source: Source) -> Matrix:
    """Compress a symmetric matrix here, as one piece."""
    pieces = {(0, 0): compress(source, (0, 0), True)}
    return Matrix(len(source), pieces, pieces)


@dataclass(frozen=True)
class Factor:
    """W, as pieces with children before parents."""

    pieces: dict[Key, Factored]

    def apply(self, x: Floats, form: int = PLAIN) -> Floats:
        """Return W, or its INVERSE or TRANSPOSED or both, times columns (n, c)."""
        x = np.array(x, dtype=float, order="C")
        for key in list(self.pieces)[:: 1 if form in (INVERSE, TRANSPOSED) else -1]:
            piece = self.pieces[key]
            spare = workspace((3 * piece.cores.shape[1] + LEAF_POINTS) * (x.shape[1] + 16))
            apply_piece(_writable(piece), form, x[span_of(len(x), key)], spare)
        return x


class Whitened(NamedTuple):
    """W⁻¹ times some columns, log det W Wᵀ, and W itself if it was kept."""

    columns: Floats
    logdet: float
    factor: Factor


def add_factor(
    add: Add, pieces: dict[Key, Any], depth: int, diagonal: Any, columns: Any, keep: bool
) -> Any:
    """Factorize the subtrees and merge them. A subtree may still be its Source."""
    made: dict[Key, Any] = {}
    for level, number in keys_to(depth):
        if level == depth:
            above = [pieces[up, number >> (depth - up)] for up in range(depth)]
            made[level, number] = add(
                "subtree",
                (number,),
                _subtree,
                (level, number),
                keep,
                diagonal,
                columns,
                pieces[level, number],
                *above,
            )
        else:
            children = [made.pop((level + 1, 2 * number + side)) for side in (0, 1)]
            ranked = add("rank", (level, number), _nodes_only, pieces[level, number])
            made[level, number] = add(
                "merge", (level, number), _merge, (level, number), keep, ranked, *children
            )
    return made[0, 0]


def _nodes_only(piece: Piece) -> Any:
    return piece.nodes


def _subtree(
    key: Key, keep: bool, diagonal: Floats, columns: Floats, piece: Piece | Source, *above: Piece
) -> Whitened:
    """The bases of the blocks above are whitened along with the columns."""
    n, span = len(columns), span_of(len(columns), key)
    piece, leaves = (
        (made := compress(piece, key, True), made.leaves)
        if isinstance(piece, Source)
        else (piece, piece.leaves.copy())
    )
    carried = [columns[span]]
    for level, block in enumerate(above):
        first = span_of(n, (level, key[1] >> (key[0] - level))).start
        carried.append(block.bases[span.start - first : span.stop - first])
    bases = np.ascontiguousarray(np.hstack([*carried, piece.bases]), dtype=float)
    return _factorized(
        key,
        keep,
        piece.nodes,
        bases,
        piece.bases.shape[1],
        leaves,
        np.array(diagonal[span], dtype=float),
    )


def _merge(key: Key, keep: bool, nodes: Any, low: Whitened, high: Whitened) -> Whitened:
    bases = np.ascontiguousarray(np.vstack([low.columns, high.columns]))
    own = _factorized(key, keep, nodes, bases, nodes[0, RANK], np.zeros((0, 0)), np.zeros(0))
    pieces = low.factor.pieces | high.factor.pieces | own.factor.pieces
    return Whitened(own.columns, low.logdet + high.logdet + own.logdet, Factor(pieces))


def _factorized(
    key: Key, keep: bool, nodes: Any, bases: Floats, width: int, leaves: Floats, diagonal: Floats
) -> Whitened:
    """Factorize a piece whose own bases are the last `width` columns."""
    nodes, (n, total), ranks = nodes.copy(), bases.shape, np.maximum(nodes[:, RANK], 0)
    nodes[:, OFFSET] += total - width
    ends, rank = np.cumsum(ranks), int(ranks.max())
    factor = Factored(nodes, bases, leaves, np.empty((ends[-1], rank)), ends - ranks)
    spare = workspace(max((rank + 16) * (n // 2 + 17), (3 * rank + LEAF_POINTS) * (total + 16)))
    logdet = factorize_piece(factor, diagonal, spare)
    if not math.isfinite(logdet):
        raise NumericalError(
            "The matrix is not positive definite to HODLR's tolerance. Lower tol, or give a "
            "larger nugget."
        )
    columns = bases[:, : total - width]
    if not keep:
        return Whitened(columns.copy(), logdet, Factor({}))
    if total > 2 * width:
        nodes[:, OFFSET] -= total - width
        factor = factor._replace(bases=bases[:, total - width :].copy())
    return Whitened(columns, logdet, Factor({key: factor}))
