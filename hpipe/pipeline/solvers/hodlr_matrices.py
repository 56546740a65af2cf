"""Whole HODLR matrices on Dask: each subtree, and each block above them, is a task."""

from __future__ import annotations

from hpipe.arrays import Floats
from hpipe.hodlr.matrix import (
    Matrix,
    Source,
    Whitened,
    compress,
    depth_for,
    keys_to,
    needs_workers,
    projected_bytes,
)
from hpipe.pipeline.memory import require
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import Graph, Where


def require_room(source: Source) -> None:
    require(projected_bytes(source), "HODLR", 'raise tol, or use the default method, "balanced"')


def build_matrix(source: Source) -> Matrix:
    """Compress a symmetric matrix, or the upper blocks of any other."""
    with one_blas_thread():
        require_room(source)
    graph, depth = Graph(), depth_for(len(source))
    shared = graph.share("source", source)
    tasks = [
        graph.add("block", key, compress, shared, key, key[0] == depth) for key in keys_to(depth)
    ]
    where: Where = "anywhere" if needs_workers(len(source)) else "threads"
    pieces = dict(zip(keys_to(depth), graph.compute(tasks, "compress", where=where), strict=True))
    return Matrix(len(source), pieces, pieces)


def factor_of(matrix: Matrix, diagonal: Floats) -> Whitened:
    """Factorize a matrix that this process holds, on its threads."""
    graph = Graph()
    found: Whitened = graph.compute(
        [matrix.factor(diagonal, add=graph.add)], "factor", where="threads"
    )[0]
    return found
