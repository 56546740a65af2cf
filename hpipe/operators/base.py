"""Square operators that can also be solved with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpipe.arrays import Floats
from hpipe.engine.primitives.factors import INVERSE, PLAIN, TRANSPOSED
from hpipe.errors import DataError
from hpipe.pipeline.memory import require


class Operator(LinearOperator):
    """A subclass applies itself in any of the forms PLAIN, INVERSE and TRANSPOSED."""

    def __init__(self, n: int) -> None:
        super().__init__(np.dtype(float), (n, n))

    def _apply(self, x: Floats, form: int) -> Floats:
        raise NotImplementedError

    def logdet(self) -> float:
        raise NotImplementedError

    def _checked(self, x: Any, form: int) -> Any:
        x = np.asarray(x)
        if x.dtype.kind == "c":
            return self._checked(x.real, form) + 1j * self._checked(x.imag, form)
        if x.ndim not in (1, 2) or len(x) != self.shape[0] or not np.isfinite(x).all():
            raise DataError(
                f"The right-hand side has shape {x.shape}, or is not finite. Give "
                f"{self.shape[0]:,} rows of numbers."
            )
        return (
            self._apply(x.reshape(len(x), -1).astype(float), form).reshape(x.shape)
            if x.size
            else x * 1.0
        )

    def _matmat(self, x: Any) -> Any:
        return self._checked(x, PLAIN)

    def _rmatmat(self, x: Any) -> Any:
        return self._checked(x, TRANSPOSED)

    _matvec, _rmatvec = _matmat, _rmatmat

    def solve(self, b: Any) -> Any:
        """Return x with A x = b, for b of shape (n,) or (n, k)."""
        return self._checked(b, INVERSE)

    def to_dense(self) -> Floats:
        n = self.shape[0]
        require(8.0 * n * n, "The dense matrix", "use products and solves instead")
        dense = np.empty((n, n))
        for first in range(0, n, 512):
            dense[:, first : first + 512] = self._apply(
                np.eye(n, min(512, n - first), -first), PLAIN
            )
        return dense


class Root(Operator):
    """A square factor G of a matrix G Gᵀ. `G.T` is one too, and `logdet` is that of |det G|."""

    def __init__(
        self, n: int, apply: Callable[[Floats, int], Floats], logdet: float | Callable[[], float]
    ) -> None:
        super().__init__(n)
        self._function, self._logdet = apply, logdet

    def _apply(self, x: Floats, form: int) -> Floats:
        return self._function(x, form)

    def logdet(self) -> float:
        return self._logdet() if callable(self._logdet) else self._logdet

    def _adjoint(self) -> Root:
        return Root(
            self.shape[0], lambda x, form: self._function(x, form ^ TRANSPOSED), self._logdet
        )

    _transpose = _adjoint


def rearranged(
    apply: Callable[[Floats, int], Floats], logdet: float, order: Any, scales: Floats | None = None
) -> Root:
    """Return the factor whose row order[i] is row i of this one, times scales[order[i]]."""
    factors = np.ones((len(order), 1)) if scales is None else scales[:, None]

    def outer(x: Floats, form: int) -> Floats:
        by = factors ** (-1 if form & INVERSE else 1)
        if form in (INVERSE, TRANSPOSED):
            return apply((by * x)[order], form)
        out = np.empty_like(x)
        out[order] = apply(x, form)
        return by * out

    return Root(len(order), outer, logdet + float(np.log(factors).sum()))
