import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hpipe
from tests import oracle
from tests.examples import METHODS, MODEL, cloudy


def widening(a, b, length, growth):
    """An exponential kernel whose standard deviation grows along x."""
    return np.exp(-cdist(a, b) / length + growth * (a[:, :1] + b[:, 0]))


def test_a_nonstationary_function_matches_dense_algebra(rng):
    sites, targets = 1 + rng.random((600, 2)), 1 + rng.random((70, 2))
    model, y = (
        hpipe.Model(MODEL.kernel + hpipe.Custom(widening, 0.6, length=0.3, growth=0.4), 0.05),
        rng.random(600),
    )
    both = np.vstack([sites, targets])
    k = 0.6 * widening(both, both, 0.3, 0.4) + oracle.covariance(MODEL.kernel, both)
    dense, obs = oracle.dense(model, sites, y, k[:600, :600]), hpipe.prepare((sites, y))
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-9)
    mean, covariance = dense.posterior(k[:600, 600:], k[600:, 600:], np.ones((70, 1)))
    found = hpipe.krige(model, obs, targets).compute()
    assert_allclose(found.prediction, mean, rtol=1e-8)
    assert_allclose(found.sd**2, np.diag(covariance), rtol=1e-8)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_function_gives_the_built_in_kernels_value_and_gradient(method, rng):
    sites = cloudy(rng, 600)
    obs = hpipe.prepare((sites, oracle.draw(MODEL, sites, rng)), method=method)
    own = hpipe.Custom(lambda a, b, range: np.exp(-cdist(a, b) / range), 0.7, range=0.3)
    value, slopes = hpipe.loglik(hpipe.Model(own, 0.05), obs, gradient=True)
    expected = hpipe.loglik(hpipe.Model(hpipe.Exponential(0.7, 0.3), 0.05), obs, gradient=True)
    assert value == pytest.approx(expected[0], rel=1e-10)
    assert slopes == pytest.approx(expected[1], rel=1e-6)


def test_a_function_is_fitted(rng):
    sites = rng.random((200, 2))
    obs = hpipe.prepare(
        (sites, oracle.draw(hpipe.Model(hpipe.Exponential(1.0, 0.1), 0.3), sites, rng))
    )
    own = hpipe.fit(hpipe.Model(hpipe.Custom(widening, length=None, growth=0.0)), obs)
    assert own.loglik == pytest.approx(
        hpipe.fit(hpipe.Model(hpipe.Exponential()), obs).loglik, abs=0.01
    )


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda a, b: np.ones(3), hpipe.HpipeError, "returned the shape"),
        (lambda a, b: np.nan * cdist(a, b), hpipe.HpipeError, "NaN"),
        (lambda a, b: cdist(a, b), hpipe.HpipeError, "positive definite"),
        (lambda a, b: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_faulty_function_is_reported(function, error, message, rng):
    with pytest.raises(error, match=message):
        hpipe.loglik(
            hpipe.Model(hpipe.Custom(function, 1.0), 0.01),
            hpipe.prepare((rng.random((50, 2)), rng.random(50))),
        )


def test_a_function_is_not_saved(tmp_path):
    with pytest.raises(hpipe.HpipeError, match="cannot be saved"):
        hpipe.Model(hpipe.Custom(widening, 1.0), 0.1).save(tmp_path / "model.json")


def test_the_quasi_periodic_kernel_is_fitted_without_a_start(rng, tmp_path):
    t = np.sort(100 * rng.random(400))
    lag = t[:, None] - t
    k = 2 * np.exp(-((lag / 20) ** 2) / 2 - 1.5 * np.sin(np.pi * lag / 6.5) ** 2)
    y = np.linalg.cholesky(k + 0.1 * np.eye(400)) @ rng.standard_normal(400)
    true, obs = hpipe.Model(hpipe.QuasiPeriodic(2.0, 20.0, 6.5, 1.5), 0.1), hpipe.prepare((t, y))
    assert hpipe.loglik(true, obs) == pytest.approx(
        oracle.dense(true, t[:, None], y, k).loglik(), rel=1e-9
    )
    fit = hpipe.fit(hpipe.Model(hpipe.QuasiPeriodic()), obs)
    assert abs(fit.estimates["period"] - 6.5) < 3 * fit.stderr["period"] < 0.5
    fit.model.save(tmp_path / "model.json")
    assert hpipe.Model.load(tmp_path / "model.json") == fit.model
