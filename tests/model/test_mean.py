import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from tests import oracle
from tests.examples import MODEL


def test_covariates_errors_and_a_varying_sd_match_dense_algebra(rng):
    sites, targets, height, error = (
        rng.random((150, 2)),
        rng.random((20, 3)),
        rng.random(150),
        0.2 * rng.random(150),
    )
    y = oracle.draw(MODEL, sites, rng) + 3 * height
    model = hpipe.Model(MODEL.kernel, 0.05, log_sd={"height": 0.7})
    obs = hpipe.prepare((sites, y), covariates={"height": height}, error=error)
    sd = np.exp(0.7 * np.r_[height, targets[:, 2]])
    k = oracle.covariance(MODEL.kernel, np.vstack([sites, targets[:, :2]])) * np.outer(sd, sd)
    dense = oracle.dense(model, sites, y, k[:150, :150], height[:, None], error)
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-9)
    mean, covariance = dense.posterior(
        k[:150, 150:], k[150:, 150:], oracle.regressors("constant", targets, targets[:, 2:])
    )
    found = hpipe.krige(model, obs, targets).compute()
    assert_allclose(found.prediction, mean, rtol=1e-9)
    assert_allclose(found.sd**2, np.diag(covariance), rtol=1e-9)


def test_anomalies_remove_each_sites_mean(rng):
    sites, y = rng.random((80, 2)), rng.random((80, 4))
    y[:9, 2] = np.nan
    expected = oracle.dense(MODEL, sites, y - np.nanmean(y, axis=1, keepdims=True)).loglik()
    assert hpipe.loglik(MODEL, hpipe.prepare((sites, y), anomalies=True)) == pytest.approx(
        expected, rel=1e-9
    )
