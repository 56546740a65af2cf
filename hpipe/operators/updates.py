"""`low_rank_factor`: square factors of low-rank updates, in time linear in the size."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from hpipe.arrays import Floats
from hpipe.engine.primitives.factors import INVERSE, TRANSPOSED, root_of_update
from hpipe.errors import DataError, NumericalError
from hpipe.operators.base import Root


def low_rank_factor(U: Any, K: Any = None, *, base: Any = None) -> Root:
    """Return an operator W with W Wᵀ = I + U K Uᵀ, which has `.solve`, `.T` and `.logdet`.

    U is (n, r), of any rank. K is (r, r), symmetric and perhaps indefinite; it defaults to I.
    Without a base, W is the symmetric square root.

    base: a factor B, to have W Wᵀ = B Bᵀ + U K Uᵀ. It is an array, or any operator with `@` and
        `.solve`, such as the result of `sqrt()` or of this function. Wᵀ needs its `.T` too.
    """
    u = np.array(U, dtype=float)
    u = u[:, None] if u.ndim == 1 else u
    k = None if K is None else np.atleast_2d(np.array(K, dtype=float))
    if base is not None and not hasattr(base, "solve"):
        base = _dense_root(base)
    if (
        u.ndim != 2
        or not np.isfinite(u).all()
        or (base is not None and base.shape != (len(u), len(u)))
    ):
        raise DataError(
            f"U has shape {u.shape}, or is not finite. Give one row for each row of the matrix."
        )
    if k is not None and (
        k.shape != (u.shape[1],) * 2
        or not np.allclose(k, k.T, atol=1e-12 * np.abs(k).max(initial=0.0))
    ):
        raise DataError(
            f"K has shape {k.shape}, or is not symmetric. Give a symmetric row and column for each "
            "column of U."
        )
    if base is None:
        stretch = root_of_update(u, k)
        return Root(len(u), stretch.apply, stretch.logdet)
    stretch = root_of_update(np.reshape(base.solve(u), u.shape), k)

    def apply(x: Floats, form: int) -> Floats:
        side = base.T if form & TRANSPOSED else base
        step = side.solve if form & INVERSE else side.__matmul__
        return (
            stretch.apply(step(x), form)
            if form in (INVERSE, TRANSPOSED)
            else step(stretch.apply(x, form))
        )

    return Root(len(u), apply, lambda: base.logdet() + stretch.logdet)


def _dense_root(given: Any) -> Root:
    square = np.asarray(given)
    is_square = square.ndim == 2 and len(square) == square.shape[1]
    if not (is_square and square.dtype.kind in "fiub" and np.isfinite(square).all()):
        raise DataError(
            "base cannot be solved with. Give a finite square array, or an operator with .solve."
        )
    with warnings.catch_warnings(action="ignore"):
        lu = lu_factor(square)
    if not np.diag(lu[0]).all():
        raise NumericalError("base is singular. Give a factor of a positive definite matrix.")

    def apply(x: Floats, form: int) -> Floats:
        turned = bool(form & TRANSPOSED)
        return np.asarray(
            lu_solve(lu, x, int(turned)) if form & INVERSE else (square.T if turned else square) @ x
        )

    return Root(len(square), apply, float(np.log(np.abs(np.diag(lu[0]))).sum()))
