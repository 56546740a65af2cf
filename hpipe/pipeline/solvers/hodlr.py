"""HODLR on Dask: each subtree and each off-diagonal block above them is a task."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.hodlr.matrix import (
    Matrix,
    Source,
    Whitened,
    add_factor,
    compress,
    depth_for,
    keys_to,
    needs_workers,
    projected_bytes,
)
from hpipe.hodlr.problem import HodlrProblem
from hpipe.model.mean import Sums
from hpipe.pipeline.memory import require
from hpipe.pipeline.solvers.problems import Pass, pose
from hpipe.runtime.graph import Graph, one_blas_thread
from hpipe.store.parts import PartRef


def _require_room(source: Source) -> None:
    require(projected_bytes(source), "HODLR", 'raise tol, or use the default method, "balanced"')


def build_matrix(source: Source) -> Matrix:
    """Compress a symmetric matrix, or the upper blocks of any other."""
    with one_blas_thread():
        _require_room(source)
    graph, depth = Graph(), depth_for(len(source))
    shared = graph.share("source", source)
    tasks = [
        graph.add("block", key, compress, shared, key, key[0] == depth) for key in keys_to(depth)
    ]
    pieces = dict(
        zip(
            keys_to(depth),
            graph.compute(
                tasks, "compress", where="anywhere" if needs_workers(len(source)) else "threads"
            ),
            strict=True,
        )
    )
    return Matrix(len(source), pieces, pieces)


def factor_of(matrix: Matrix, diagonal: Floats) -> Whitened:
    """Factorize a matrix that this process holds, on its threads."""
    graph = Graph()
    found: Whitened = graph.compute(
        [matrix.factor(diagonal, add=graph.add)], "factor", where="threads"
    )[0]
    return found


class _Posed(NamedTuple):
    source: Source
    noise: Floats
    columns: Floats
    #: The sums of everything but the matrix.
    rest: Sums


def add_sums(
    graph: Graph, index: tuple[int, ...], ref: PartRef, one: Pass, n_sites: int
) -> TaskRef:
    """Add the tasks of one pass, and return the one that gives its sums."""

    def add(step: str, own: tuple[int, ...], *rest: Any) -> TaskRef:
        return graph.add(step, (*index, *own), *rest)

    posed, depth = add("pose", (), _pose, ref, one), depth_for(n_sites)
    source, noise, columns, rest = (
        add("posed", (i,), operator.getitem, posed, i) for i in range(4)
    )
    pieces = {
        key: add("block", key, compress, source, key, False) if key[0] < depth else source
        for key in keys_to(depth)
    }
    return add("sums", (), _sums, add_factor(add, pieces, depth, noise, columns, keep=False), rest)


def _pose(ref: PartRef, one: Pass) -> _Posed:
    posed = pose(ref, one)
    assert isinstance(posed.problem, HodlrProblem)
    (source, seen), data = posed.problem.sites(), posed.problem.data
    _require_room(source)
    nothing = np.zeros((posed.regressors.shape[1] + 1, data.columns.shape[1]))
    return _Posed(source, data.noise[seen], data.columns[seen], posed.sums(nothing, 0.0))


def _sums(root: Whitened, rest: Sums) -> Sums:
    x, y = np.hsplit(root.columns, [len(rest.cross)])
    r = y.shape[1]
    return rest + Sums(
        0, r * root.logdet, float((y**2).sum()), x.T @ y.sum(axis=1), r * x.T @ x, 0 * rest.plain
    )
