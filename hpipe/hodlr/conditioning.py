"""Kriging variances for all targets in one walk of a HODLR matrix over sites and targets.

The sites are eliminated from the leaves up, and the targets ride along as rows that never are.
A node takes some columns Z at its points, and returns ZᵀK⁻¹Z over its sites, Z less its kriged
value at its targets, and the variance that its sites explain there.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from hpipe.arrays import Floats
from hpipe.hodlr.general import blocks_of
from hpipe.hodlr.matrix import Matrix


def condition(matrix: Matrix, noise: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Return the kriged columns and k(x, x) - variance, at the points whose noise is infinite."""
    leaves, bases = blocks_of(matrix.n, matrix.pieces)

    def visit(start: int, stop: int, z: Floats) -> tuple[Floats, Floats, Floats]:
        w = z.shape[1]
        if (start, stop) in leaves:
            block, seen = leaves[start, stop], np.isfinite(noise[start:stop])
            root = np.linalg.cholesky(block[np.ix_(seen, seen)] + np.diag(noise[start:stop][seen]))
            white = solve_triangular(
                root,
                np.hstack([z[seen], block[np.ix_(seen, ~seen)]]),
                lower=True,
                check_finite=False,
            )
            return (
                white[:, :w].T @ white[:, :w],
                z[~seen] - white[:, w:].T @ white[:, :w],
                (white[:, w:] ** 2).sum(axis=0),
            )

        mid, z = (stop - start) // 2, np.hstack([z, bases[start, stop]])
        sides = visit(start, start + mid, z[:mid]), visit(start + mid, stop, z[mid:])
        # Woodbury's identity, for K = diag(A, B) + diag(U, V) · [[0, I], [I, 0]] · diag(U, V)ᵀ.
        rank = z.shape[1] - w
        core = np.block([[sides[0][0][w:, w:], np.eye(rank)], [np.eye(rank), sides[1][0][w:, w:]]])
        loads = np.vstack([gram[w:, :w] for gram, _, _ in sides])
        solved = np.linalg.solve(core, np.hstack([loads, np.eye(2 * rank)]))
        left, explained = [], []
        for own, (_, rest, gain) in zip(
            (slice(0, rank), slice(rank, 2 * rank)), sides, strict=True
        ):
            left.append(rest[:, :w] - rest[:, w:] @ solved[own, :w])
            explained.append(
                gain - (rest[:, w:] @ solved[own, w:][:, own] * rest[:, w:]).sum(axis=1)
            )
        return (
            sides[0][0][:w, :w] + sides[1][0][:w, :w] - loads.T @ solved[:, :w],
            np.vstack(left),
            np.concatenate(explained),
        )

    _, left, explained = visit(0, matrix.n, columns)
    return -left, explained
