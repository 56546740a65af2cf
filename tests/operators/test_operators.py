import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.sparse.linalg import LinearOperator

import hpipe
from tests import oracle
from tests.examples import METHODS, MODEL, SEPARATORS, cloudy
from tests.tree_oracle import from_conditionals, read_plan


@pytest.mark.parametrize("nugget", [0.05, 0.0])
@pytest.mark.parametrize("method", [*METHODS, "fast", hpipe.HODLR(1e-13)], ids=str)
def test_the_operator_is_the_likelihoods_matrix(method, nugget, rng):
    sites, height = cloudy(rng, 500), rng.random(500)
    if nugget:
        sites[:3] = sites[3]
    model = hpipe.Model(MODEL.kernel, nugget, 0.0, log_sd={"height": 0.5})
    y, error = oracle.draw(MODEL, sites, rng), np.sqrt(nugget) * rng.random(500)
    obs = hpipe.prepare((sites, y), method=method, covariates={"height": height}, error=error)
    found, x = hpipe.covariance(model, obs), rng.standard_normal((500, 2))
    dense, root, sd = found.to_dense(), found.sqrt(), np.exp(0.5 * height)
    expected = from_conditionals(read_plan(obs._store), MODEL.kernel, sites) * np.outer(
        sd, sd
    ) + np.diag(nugget + error**2)
    assert isinstance(found, LinearOperator) and root.shape == (500, 500)
    assert_allclose(dense, expected, atol=1e-6)
    assert_allclose(
        [found @ x, dense @ found.solve(x), root @ (root.T @ x)],
        [dense @ x, x, dense @ x],
        atol=1e-7,
    )
    assert_allclose([root @ root.solve(x), root.T @ root.T.solve(x)], [x, x], atol=1e-7)
    assert found.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-7)
    assert hpipe.loglik(model, obs) == pytest.approx(
        oracle.Dense(dense, y, height[:, None]).loglik(), rel=1e-8
    )


def test_rows_are_the_sites_of_one_replicate(rng):
    sites, y = cloudy(rng, 400), rng.random((400, 2))
    y[::3, 1] = np.nan
    obs = hpipe.prepare((sites, y), method=SEPARATORS)
    with pytest.raises(hpipe.HpipeError, match="different gaps"):
        hpipe.covariance(MODEL, obs)
    full, some = (hpipe.covariance(MODEL, obs, replicate=r) for r in (0, 1))
    seen = ~np.isnan(y[:, 1])
    assert_allclose(some.to_dense(), full.to_dense()[np.ix_(seen, seen)], atol=1e-9)
    with pytest.raises(hpipe.HpipeError, match="400 rows"):
        full.solve(y[:, 1])


def test_low_rank_updates(rng):
    u = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 5))
    k = np.diag([2.0, -1e-3, 0.0, 1.0, 3.0])
    root = hpipe.low_rank_factor(u, k)
    assert_allclose(root.to_dense(), sqrtm(np.eye(60) + u @ k @ u.T), atol=1e-11)

    bidiagonal, x = np.eye(60) - np.eye(60, k=-1), rng.standard_normal(60)
    twice = hpipe.low_rank_factor(x, base=hpipe.low_rank_factor(u, k, base=bidiagonal))
    w = twice.to_dense()
    assert_allclose(w @ w.T, bidiagonal @ bidiagonal.T + u @ k @ u.T + np.outer(x, x), atol=1e-10)
    assert_allclose(
        [w @ twice.solve(x), w.T @ twice.T.solve(x), twice.T @ x], [x, x, w.T @ x], atol=1e-9
    )
    assert twice.logdet() == pytest.approx(np.linalg.slogdet(w)[1])
    with pytest.raises(hpipe.HpipeError, match="not positive definite"):
        hpipe.low_rank_factor(u, -np.eye(5))
    listed = hpipe.low_rank_factor([3.0, 0.0], base=[[4, 0], [0, 1]])
    assert listed.logdet() == pytest.approx(np.log(5))
    for base, message in ((np.ones((2, 2)), "singular"), (np.full((2, 2), np.nan), "finite")):
        with pytest.raises(hpipe.HpipeError, match=message):
            hpipe.low_rank_factor([3.0, 0.0], base=base)
