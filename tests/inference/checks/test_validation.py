import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.solvers.problems import Fold
from tests import oracle
from tests.examples import METHODS, MODEL, cloudy
from tests.tree_oracle import from_conditionals, read_plan, with_targets

LINEAR = hpipe.Model(MODEL.kernel, 0.05, "linear")


def predicted_without(hidden, k, y, x, replicate):
    """Dense kriging of the hidden rows of one replicate, with k holding the noise too."""
    y = y.copy()
    y[hidden, replicate] = np.nan
    mean, covariance = oracle.Dense(k, y, x).posterior(
        k[:, hidden], k[np.ix_(hidden, hidden)], x[hidden], replicate
    )
    return mean, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_leave_one_out_matches_dense_algebra(method, rng):
    sites = cloudy(rng, 400)
    sites[:3] = sites[3]
    y, error, height = oracle.draw(MODEL, sites, rng, 2), 0.3 * rng.random(400), rng.random(400)
    y[10:60, 1] = np.nan
    obs = hpipe.prepare((sites, y), method=method, error=error, covariates=height)
    found = hpipe.cross_validate(LINEAR, obs).compute()
    k = from_conditionals(read_plan(obs._store), MODEL.kernel, sites) + np.diag(0.05 + error**2)
    x = oracle.regressors("linear", sites, height[:, None])
    for row in [0, 3, *range(70, 400, 15)]:
        mean, sd = predicted_without([row], k, y, x, row % 2)
        assert_allclose(
            [found.prediction[row, row % 2], found.sd[row, row % 2]],
            [mean[0], sd[0]],
            rtol=1e-6,
            atol=1e-6,
        )
    assert_allclose(found.observed, y)
    assert (found.prediction.isnull() == np.isnan(y)).all()


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_block_hold_out_matches_dense_algebra(method, rng):
    sites = cloudy(rng, 400)
    y = oracle.draw(MODEL, sites, rng, 1)
    obs = hpipe.prepare((sites, y[:, 0]), method=method)
    found = hpipe.cross_validate(LINEAR, obs, blocks=0.2, folds=3, seed=1).compute()
    k = from_conditionals(read_plan(obs._store), MODEL.kernel, sites)
    for number in range(3):
        hidden = np.flatnonzero(Fold(0.2, 3, number, 1).holds(sites, obs._store.manifest.header))
        rest = np.delete(np.arange(400), hidden)
        dense = oracle.dense(LINEAR, sites[rest], y[rest], k[np.ix_(rest, rest)])
        law = with_targets(obs._store, MODEL.kernel, sites[rest], sites[hidden], 0.05)
        mean, spread = dense.posterior(*law, oracle.regressors("linear", sites[hidden]))
        assert_allclose(found.prediction[hidden], mean, atol=2e-6)
        assert_allclose(found.sd[hidden], np.sqrt(np.diag(spread) + 0.05), rtol=1e-6)
    assert hpipe.scores(found)["n"] == 400
    assert (
        hpipe.scores(found)["rmse"] > 1.2 * hpipe.scores(hpipe.cross_validate(LINEAR, obs))["rmse"]
    )


def test_what_cannot_be_held_out_is_refused(rng):
    sites, y = rng.random((30, 2)), rng.random(30)
    with pytest.raises(hpipe.HpipeError, match="smaller size"):
        hpipe.cross_validate(MODEL, hpipe.prepare((sites, y)), blocks=5)
    with pytest.raises(hpipe.HpipeError, match="without one of the observations"):
        hpipe.cross_validate(MODEL, hpipe.prepare((sites[:1], y[:1]))).compute()
