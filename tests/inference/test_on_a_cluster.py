"""The tests that need workers, together so that they share one cluster."""

import dask
import pytest
from numpy.testing import assert_allclose

import hpipe
from tests.examples import MODEL, SEPARATORS
from tests.pipeline.test_varying import Case


def test_futures_sweeps_and_the_callable(source, client):
    obs = hpipe.prepare(source, method=SEPARATORS)
    future, expected = (
        hpipe.submit(MODEL, obs, gradient=True),
        hpipe.loglik(MODEL, obs, gradient=True),
    )
    assert future.result() == expected
    assert_allclose(
        hpipe.sweep(MODEL, obs, over={"range": [0.1, 0.2]}).loglik[1], expected[0], rtol=1e-12
    )
    function = hpipe.LogLikelihood(hpipe.Model(MODEL.kernel), obs)
    assert client.gather(client.map(function, [[0.05]] * 3, pure=False)) == pytest.approx(
        [expected[0]] * 3, rel=1e-12
    )


def test_chains_that_have_not_mixed_get_a_warning(rng, client):
    with pytest.warns(hpipe.HpipeWarning, match="have not mixed"):
        hpipe.gibbs(
            hpipe.Model(hpipe.Exponential()),
            hpipe.prepare((rng.random(99), rng.random(99))),
            draws=8,
            warmup=0,
            ranges=[0.1, 1],
        )


def test_a_varying_model_travels(client):
    case = Case("sum", covariates=False, method=hpipe.Separators(subtree=64))
    value, slopes = hpipe.loglik(case.model, case.obs, gradient=True)
    with dask.config.set(scheduler="synchronous"):
        expected = hpipe.loglik(case.model, case.obs, gradient=True)
    assert value == pytest.approx(expected[0]) and slopes == pytest.approx(expected[1])
