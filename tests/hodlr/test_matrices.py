import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import hpipe
from hpipe.hodlr import matrix
from hpipe.hodlr.pieces import LEAF_POINTS
from workflows.matrices import MATRICES, solve_error


def check(dense, points=None, tol=1e-12, symmetric=True):
    found = hpipe.hodlr_matrix(
        lambda i, j: dense[i, j], len(dense), points=points, tol=tol, symmetric=symmetric
    )
    x = np.random.default_rng(1).standard_normal((len(dense), 3))
    assert np.abs(found.to_dense() - dense).max() <= 3 * tol * np.abs(dense).max()
    assert_allclose(found.T @ x, dense.T @ x, atol=1e4 * tol)
    assert_allclose(found.solve(dense @ x), x, atol=1e5 * tol)
    assert_allclose(found.slogdet(), np.linalg.slogdet(dense), atol=1e5 * tol)
    return found


@given(
    n=st.sampled_from([1, 2, 2 * LEAF_POINTS - 1, 2 * LEAF_POINTS, 2 * LEAF_POINTS + 1, 700]),
    d=st.integers(1, 3),
    length=st.sampled_from([1e-7, 2e-3, 0.02, 0.3, 5.0]),
    power=st.sampled_from([1, 2]),
    clumped=st.booleans(),
    seed=st.integers(0, 99),
)
@settings(max_examples=60)
def test_unsorted_repeated_and_clumped_sites_at_any_range(n, d, length, power, clumped, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((n, d))
    if clumped:
        points = points[rng.integers(0, 1 + n // 20, n)] + 0.003 * rng.standard_normal((n, d)) * (
            rng.random((n, 1)) < 0.7
        )
    dense = np.exp(-((cdist(points, points) / length) ** power)) + 0.3 * np.eye(n)
    root, x = check(dense, points).sqrt(), rng.standard_normal(n)
    w = root.to_dense()
    assert_allclose(w @ w.T, dense, atol=1e-11)
    assert_allclose(
        [root.T @ x, w @ root.solve(x), w.T @ root.T.solve(x)], [w.T @ x, x, x], atol=1e-10
    )


def test_a_diagonal_matrix_has_rank_zero(rng):
    found = check(np.diag(rng.random(300) - 2))
    assert not any(piece.bases.size for piece in found._matrix.pieces.values())


@pytest.mark.parametrize("corner", [(0, 200), (0, 399), (199, 200), (199, 399)])
@pytest.mark.parametrize("size", [1, 4])
def test_a_block_that_vanishes_but_in_one_corner(corner, size, rng):
    dense, (i, j) = 9 * np.eye(400), corner
    dense[min(i, 200 - size) :, min(j, 400 - size) :][:size, :size] = rng.random((size, size))
    check(dense, symmetric=False)
    check(dense + dense.T)


def test_indefinite_and_unsymmetric_matrices(rng, monkeypatch):
    monkeypatch.setattr(matrix, "_SUBTREE_POINTS", 50)
    x = 6 * rng.random((501, 1))
    indefinite = check(np.sqrt(1 + (x - x.T) ** 2) + np.eye(501), x, 1e-13)
    with pytest.raises(hpipe.HpipeError, match="not positive definite"):
        indefinite.sqrt()
    with pytest.raises(hpipe.HpipeError, match="slogdet"):
        check(np.exp(-((x - x.T - 0.3) ** 2)) / 501 - 2 * np.eye(501), x, symmetric=False).logdet()


def test_ten_calls_give_the_same_bits(rng):
    sites, y = rng.random((900, 2)), rng.standard_normal(900)
    model, obs = (
        hpipe.Model(hpipe.Matern(1.0, 0.1, 1.5), 0.1),
        hpipe.prepare((sites, y), method=hpipe.HODLR(1e-6)),
    )
    assert len({hpipe.loglik(model, obs) for _ in range(10)}) == 1
    assert_array_equal(*(hpipe.covariance(model, obs).solve(y) for _ in range(2)))


@pytest.mark.parametrize("name", [name for name, one in MATRICES.items() if one.dimensions == 1])
@pytest.mark.slow
def test_the_papers_matrices_are_solved_as_well_as_published(name):
    assert solve_error(MATRICES[name], 10_000) < 100 * MATRICES[name].published


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda i, j: 1.0 * i, {}, "gave the shape"),
        (lambda i, j: np.where(i == j, np.inf, 1.0), {}, "not finite"),
        (lambda i, j: 1.0 * i + 0 * j, {"symmetric": True}, "not symmetric"),
        (lambda i, j: 1.0 + 0 * (i + j), {}, "singular"),
        (lambda i, j: 1.0 * (i == j), {"points": [1, 2]}, "a place for each"),
    ],
)
def test_bad_matrices_are_refused(function, options, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.hodlr_matrix(function, 200, **options).slogdet()


def test_exploding_ranks_point_to_the_default_method(rng):
    obs = hpipe.prepare((rng.random((60_000, 3)), rng.random(60_000)), method="hodlr")
    with pytest.raises(hpipe.HpipeError, match=r"would need ranks.*balanced"):
        hpipe.loglik(hpipe.Model(hpipe.Exponential(1.0, 0.2), 0.1), obs)
