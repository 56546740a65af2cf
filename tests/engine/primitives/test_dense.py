"""The dense primitives and the kernel tables."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe.engine.kernel.covariance import fill
from hpipe.engine.kernel.translation import covariance_of
from hpipe.engine.primitives import dense
from hpipe.engine.primitives.views import block
from hpipe.model.geometry import Geometry
from tests import oracle
from tests.examples import KERNELS


@numba.njit
def _whole(a):
    return block(a, 0, 0, a.shape[0], a.shape[1])


@numba.njit
def _factor_and_solve(a, forward, backward, inverse):
    logdet = dense.cholesky(_whole(a))
    dense.solve_transposed(_whole(a), _whole(forward))
    dense.solve(_whole(a), _whole(backward))
    dense.invert_transposed(_whole(a), _whole(inverse))
    return logdet


@numba.njit
def _fill(out, kernel, rows, columns):
    fill(_whole(out), kernel, _whole(rows), _whole(columns), False)


@given(n=st.one_of(st.integers(0, 70), st.integers(380, 560)), columns=st.integers(1, 30))
def test_cholesky_and_solves(n, columns):
    rng = np.random.default_rng(n)
    spread, x = rng.standard_normal((n, n)), rng.standard_normal((n, columns))
    a = spread @ spread.T + n * np.eye(n)
    root, forward, backward, inverse = a.copy(), x.copy(), x.copy(), np.full((n, n), np.nan)
    assert _factor_and_solve(root, forward, backward, inverse) == pytest.approx(
        np.linalg.slogdet(a)[1]
    )
    root = np.triu(root)
    for found, expected in [
        (root.T @ root, a),
        (root.T @ forward, x),
        (root @ backward, x),
        (root.T @ inverse, np.eye(n)),
    ]:
        assert_allclose(found, expected, atol=1e-11)


def test_an_indefinite_matrix_has_no_logdet():
    a = np.eye(20)
    a[13, 13] = -1
    assert np.isnan(_factor_and_solve(a, np.ones((20, 1)), np.ones((20, 1)), np.ones((20, 20))))


@pytest.mark.parametrize(
    "kernel",
    [*KERNELS, hpipe.Matern(1, 1, 0.11), hpipe.Matern(1, 1, 1.0), hpipe.Matern(1, 1, 17.2)],
    ids=repr,
)
def test_tables_are_good_to_1e_13(kernel):
    d = np.concatenate([[0, 1], np.geomspace(1e-12, 1e4, 5001), np.linspace(0, 3, 1001)])
    found = np.empty((1, len(d)))
    _fill(
        found,
        covariance_of(kernel, Geometry(False, ("x",)), np.zeros(1)),
        np.zeros((1, 1)),
        d[None].copy(),
    )
    assert_allclose(
        found[0] / kernel.variance, oracle.correlation(kernel, d, 1), atol=1e-13, rtol=0
    )


def test_a_very_smooth_matern_nears_the_squared_exponential():
    d, found = np.linspace(0, 6, 200), np.empty((1, 200))
    _fill(
        found,
        covariance_of(hpipe.Matern(1, 1, 1000), Geometry(False, ("x",)), np.zeros(1)),
        np.zeros((1, 1)),
        d[None].copy(),
    )
    assert_allclose(found[0], np.exp(-(d**2) / 2), atol=3e-4)
