"""`hodlr_matrix`: any matrix that is given as a function of its row and column indices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe import limits
from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.kernel.translation import answered_by
from hpipe.engine.primitives.factors import INVERSE, TRANSPOSED
from hpipe.errors import DataError, ModelError, NumericalError
from hpipe.hodlr.general import Inverse
from hpipe.hodlr.matrix import Matrix, Source
from hpipe.hodlr.pieces import spatial_order
from hpipe.model.checks import whole
from hpipe.operators.base import Operator, Root, rearranged
from hpipe.pipeline.solvers.hodlr_matrices import build_matrix, factor_of
from hpipe.runtime.blas import one_blas_thread
from hpipe.tree.methods import HODLR


@dataclass(frozen=True)
class _Entries:
    """A point is its own index."""

    function: Callable[..., Any]
    turned: bool = False

    def between(self, rows: Any, columns: Any) -> Floats:
        i, j = rows.astype(np.int64).reshape(-1, 1), columns.astype(np.int64).reshape(1, -1)
        found = np.asarray(self.function(j.T, i.T).T if self.turned else self.function(i, j))
        if (
            found.shape != (i.size, j.size)
            or found.dtype.kind not in "fiub"
            or not np.isfinite(found).all()
        ):
            raise DataError(
                f"For {i.size} rows and {j.size} columns the function gave the shape "
                f"{found.shape}, or entries that are not finite and real. It takes indices (m, 1) "
                "and (1, k), and returns (m, k)."
            )
        return found

    def answer(self, _request: int, _term: int, out: Floats, rows: Floats, columns: Floats) -> None:
        out[:] = self.between(rows, columns)

    def __call__(self) -> tuple[Covariance, Covariance]:
        return answered_by(self.answer), answered_by(
            _Entries(self.function, not self.turned).answer
        )


class HodlrMatrix(Operator):
    """A compressed matrix, which is factorized when it is first solved with."""

    def __init__(self, matrix: Matrix, order: Ints) -> None:
        super().__init__(matrix.n)
        self._matrix, self._order = matrix, order

    @functools.cached_property
    def _inverse(self) -> Inverse:
        with one_blas_thread():
            return Inverse(self._matrix, np.zeros(self._matrix.n))

    def _apply(self, x: Floats, form: int) -> Floats:
        out, matrix = np.empty_like(x), self._matrix
        matrix = Matrix(matrix.n, matrix.below, matrix.pieces) if form & TRANSPOSED else matrix
        with one_blas_thread():
            out[self._order] = (self._inverse.solve if form & INVERSE else matrix.times)(
                x[self._order]
            )
        return out

    def slogdet(self) -> tuple[float, float]:
        """Return the determinant's sign, and the logarithm of its size."""
        return self._inverse.sign, self._inverse.logdet

    def logdet(self) -> float:
        if self._inverse.sign < 0:
            raise NumericalError(
                "The determinant is negative, so it has no logarithm. Use slogdet()."
            )
        return self._inverse.logdet

    def sqrt(self) -> Root:
        """Return W with W Wᵀ = A, for a positive definite matrix. It has `.solve` and `.T`."""
        if self._matrix.below is not self._matrix.pieces:
            raise ModelError(
                "Only a symmetric matrix has this factor. Build it with symmetric=True."
            )
        _, logdet, factor = factor_of(self._matrix, np.zeros(self._matrix.n))
        return rearranged(factor.apply, logdet / 2, self._order)


def hodlr_matrix(
    function: Callable[..., Any],
    n: int,
    *,
    points: Any = None,
    tol: float = 1e-12,
    symmetric: bool = False,
) -> HodlrMatrix:
    """Return the n by n matrix function(i, j) as an operator, compressed to a tolerance.

    It has `solve(b)`, `slogdet()`, `logdet()`, `sqrt()` and `to_dense()`.

    function: takes indices i (m, 1) and j (1, k), and returns the entries (m, k).
    points: a place (n, d) for each index, where near places are strongly coupled. Left out, the
        indices are in such an order already.
    tol: the error allowed in an entry, as a share of the largest ones.
    symmetric: halves the work, and allows `sqrt()`.
    """
    n, tol, entries = whole("n", n, 1), HODLR(tol).tol, _Entries(function)
    limits.at_most(n, limits.MOST_ROWS, "rows of a matrix")
    places = np.arange(n, dtype=float) if points is None else np.array(points, dtype=float)
    if places.ndim not in (1, 2) or len(places) != n or not np.isfinite(places).all():
        raise DataError(
            f"points has shape {places.shape}, or is not finite. Give a place for each of the "
            f"{n:,} rows."
        )
    order = spatial_order(places := places.reshape(n, -1))
    some = np.union1d(order[:100], np.random.default_rng(0).choice(n, min(n, 300), replace=False))
    sample = entries.between(some, some) * 1.0
    scale = float(np.abs(sample).max()) or 1.0
    if symmetric and np.abs(sample - sample.T).max() > max(tol, 1e-13) * scale:
        raise DataError("The function is not symmetric. Leave out symmetric=True.")
    source = Source(entries, order[None].astype(float), places[order].T.copy(), tol, scale)
    matrix = build_matrix(source)
    if not symmetric:
        turned = Source(_Entries(function, turned=True), source.points, source.places, tol, scale)
        matrix = Matrix(n, matrix.pieces, build_matrix(turned).pieces)
    return HodlrMatrix(matrix, order)
