import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.hodlr import matrix
from tests import oracle
from tests.examples import KERNELS, MODEL


@pytest.fixture(autouse=True)
def small_subtrees(monkeypatch):
    monkeypatch.setattr(matrix, "_SUBTREE_POINTS", 20)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "kernel", [KERNELS[1], KERNELS[5], KERNELS[10], KERNELS[2] + KERNELS[4]], ids=repr
)
def test_likelihood_and_kriging_match_dense_algebra(kernel, d, rng):
    sites, targets, model = (
        rng.random((500, d)),
        rng.random((300, d)),
        hpipe.Model(kernel, 0.01, "linear"),
    )
    sites[:4], targets[0] = sites[4], sites[9]
    y = oracle.draw(model, sites, rng, 3)
    y[20:60, 1], y[3:, 2] = np.nan, np.nan
    dense, obs = oracle.dense(model, sites, y), hpipe.prepare((sites, y), method=hpipe.HODLR(1e-13))
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-10)
    cross, prior = oracle.covariance(kernel, sites, targets), oracle.covariance(kernel, targets)
    mean, covariance = dense.posterior(cross, prior, oracle.regressors("linear", targets), 1)
    for count in (300, 5):
        found = hpipe.krige(model, obs, targets[:count]).isel(replicate=1).compute()
        assert_allclose(found.prediction, mean[:count], atol=1e-8)
        assert_allclose(found.sd**2, np.diag(covariance)[:count], atol=1e-9)


def test_everything_else_agrees_with_the_exact_method(rng):
    sites = rng.random(400)
    source = (sites, oracle.draw(MODEL, sites[:, None], rng))
    ours, exact = (hpipe.prepare(source, method=method) for method in ("hodlr", "exact"))
    assert hpipe.loglik(MODEL, ours, gradient=True)[1] == pytest.approx(
        hpipe.loglik(MODEL, exact, gradient=True)[1], rel=1e-5
    )
    for call in (
        lambda obs: hpipe.cross_validate(MODEL, obs),
        lambda obs: hpipe.cross_validate(MODEL, obs, blocks=0.1, folds=2),
        lambda obs: hpipe.average(MODEL, obs, hpipe.grid(x=(0, 1, 0.01)), blocks={"x": 30}),
        lambda obs: hpipe.sweep(MODEL, obs, over={"nu": [0.5, 2.0]}),
    ):
        assert_allclose(call(ours).to_dataarray(), call(exact).to_dataarray(), atol=2e-6)
    unknown = hpipe.Model(hpipe.Matern(range=0.2))
    assert hpipe.fit(unknown, ours).stderr == pytest.approx(
        hpipe.fit(unknown, exact).stderr, rel=0.02
    )


@pytest.mark.parametrize("conditional", [False, True])
def test_draws_have_the_dense_law(conditional, rng):
    sites, targets, count = rng.random((150, 1)), np.linspace(0, 1.2, 140)[:, None], 3000
    model = hpipe.Model(hpipe.SquaredExponential(2.0, 0.1), 0.05)
    y, mean, covariance = (
        oracle.draw(model, sites, rng),
        0.0,
        oracle.covariance(model.kernel, targets),
    )
    if conditional:
        cross = oracle.covariance(model.kernel, sites, targets)
        mean, covariance = oracle.dense(model, sites, y).posterior(
            cross, covariance, np.ones((140, 1))
        )
    given = hpipe.prepare((sites, y), method="hodlr") if conditional else None
    draws, sd = (
        hpipe.simulate(model, targets, given=given, draws=count, seed=0, method="hodlr").values,
        np.sqrt(np.diag(covariance)),
    )
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 5.5 / np.sqrt(count)


def test_on_a_cluster(client, rng):
    sites = rng.random((700, 1))
    y = oracle.draw(MODEL, sites, rng)
    obs, expected = hpipe.prepare((sites, y), method="hodlr"), oracle.dense(MODEL, sites, y)
    assert hpipe.loglik(MODEL, obs) == pytest.approx(expected.loglik(), rel=1e-10)
    assert_allclose(
        hpipe.covariance(MODEL, obs) @ y,
        oracle.covariance(MODEL.kernel, sites) @ y + 0.05 * y,
        rtol=1e-9,
        atol=1e-9,
    )
