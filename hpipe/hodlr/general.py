"""Solves and signed determinants for any HODLR matrix, indefinite or unsymmetric.

A node's matrix is diag(A, B) times a low-rank update of the identity. With the blocks U Vᵀ above
the diagonal and X Zᵀ below it, that update is inverted through

    S = [[I, Vᵀ B⁻¹X], [Zᵀ A⁻¹U, I]],    and    det = det A · det B · det S.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from hpipe.arrays import Floats
from hpipe.errors import NumericalError
from hpipe.hodlr.matrix import Key, Matrix, span_of
from hpipe.hodlr.pieces import Piece

_SINGULAR = (
    "The matrix, or one of its diagonal blocks, is singular to working precision. Add to its "
    "diagonal, or order its rows another way."
)


def blocks_of(n: int, pieces: dict[Key, Piece]) -> tuple[dict[Any, Floats], dict[Any, Floats]]:
    """Return the leaves' dense blocks and the other nodes' bases, by (start, stop)."""
    leaves, bases = {}, {}
    for key, piece in pieces.items():
        first = span_of(n, key).start
        for start, stop, _, rank, offset in piece.nodes.tolist():
            if rank < 0:
                leaves[first + start, first + stop] = piece.leaves[start:stop, : stop - start]
            else:
                bases[first + start, first + stop] = piece.bases[start:stop, offset : offset + rank]
    return leaves, bases


class _Step(NamedTuple):
    start: int
    stop: int
    lu: Any
    #: For an inner node: A⁻¹U and B⁻¹X, then V and Z.
    solved: tuple[Floats, ...] = ()
    right: tuple[Floats, ...] = ()

    def apply(self, x: Floats) -> None:
        if not self.solved:
            x[:] = lu_solve(self.lu, x, check_finite=False)
            return
        mid, rank = self.solved[0].shape
        weights = lu_solve(
            self.lu,
            np.vstack([self.right[0].T @ x[mid:], self.right[1].T @ x[:mid]]),
            check_finite=False,
        )
        x[:mid] -= self.solved[0] @ weights[:rank]
        x[mid:] -= self.solved[1] @ weights[rank:]


class Inverse:
    """The factorization of a matrix plus a diagonal."""

    def __init__(self, matrix: Matrix, diagonal: Floats) -> None:
        self._matrix, self._diagonal, self._steps = matrix, diagonal, list[_Step]()
        self.sign, self.logdet = 1.0, 0.0
        leaves, above = blocks_of(matrix.n, matrix.pieces)
        below = blocks_of(matrix.n, matrix.below)[1]

        def solved(start: int, stop: int, z: Floats) -> Floats:
            """Factorize a node, and return its inverse times z."""
            if (start, stop) in leaves:
                step = _Step(
                    start, stop, self._lu(leaves[start, stop] + np.diag(diagonal[start:stop]))
                )
            else:
                mid = (stop - start) // 2
                w = z.shape[1]
                upper = above[start, stop]
                lower = below[start, stop]
                low = solved(start, start + mid, np.hstack([z[:mid], upper[:mid]]))
                high = solved(start + mid, stop, np.hstack([z[mid:], lower[mid:]]))
                z, r, s = np.vstack([low[:, :w], high[:, :w]]), upper.shape[1], lower.shape[1]
                if not r + s:
                    return z
                core = np.eye(r + s)
                core[:r, r:], core[r:, :r] = upper[mid:].T @ high[:, w:], lower[:mid].T @ low[:, w:]
                step = _Step(
                    start,
                    stop,
                    self._lu(core),
                    (low[:, w:].copy(), high[:, w:].copy()),
                    (upper[mid:], lower[:mid]),
                )
            self._steps.append(step)
            if z.size:
                step.apply(z)
            return z

        with warnings.catch_warnings(action="ignore"):
            solved(0, matrix.n, np.zeros((matrix.n, 0)))
        known = np.random.default_rng(0).standard_normal((matrix.n, 1))
        if not np.linalg.norm(self._once(self._times(known)) - known) < 0.01 * np.linalg.norm(
            known
        ):
            raise NumericalError(_SINGULAR)

    def _lu(self, square: Floats) -> Any:
        lu, pivots = lu_factor(square, check_finite=False)
        if not np.diag(lu).all():
            raise NumericalError(_SINGULAR)
        self.sign *= (-1.0) ** int((pivots != np.arange(len(lu))).sum() + (np.diag(lu) < 0).sum())
        self.logdet += float(np.log(np.abs(np.diag(lu))).sum())
        return lu, pivots

    def _times(self, x: Floats) -> Floats:
        return self._matrix.times(x) + self._diagonal[:, None] * x

    def _once(self, b: Floats) -> Floats:
        x = np.array(b, dtype=float)
        for step in self._steps:
            step.apply(x[step.start : step.stop])
        return x

    def solve(self, b: Floats) -> Floats:
        """The factorization does not pivot between blocks, so its answer is refined."""
        x, last = self._once(b), np.inf
        for _ in range(8):
            x += (change := self._once(b - self._times(x)))
            if (size := float(np.linalg.norm(change))) > last / 4 or size <= 1e-10 * np.linalg.norm(
                x
            ):
                break
            last = size
        return x

    def diagonal(self) -> Floats:
        """Return the diagonal of the inverse of a symmetric matrix."""
        found = np.zeros(self._matrix.n)
        for step in self._steps:
            inverse, own = lu_solve(step.lu, np.eye(len(step.lu[0]))), found[step.start : step.stop]
            if not step.solved:
                own += np.diag(inverse)
                continue
            (low, high), (mid, rank) = step.solved, step.solved[0].shape
            own[:mid] -= (low @ inverse[:rank, rank:] * low).sum(axis=1)
            own[mid:] -= (high @ inverse[rank:, :rank] * high).sum(axis=1)
        return found
