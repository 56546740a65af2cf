import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hpipe
from tests import oracle
from tests.examples import MODEL

OVER = {"range": [0.1, 0.2, 0.4], "nugget": [0.01, 0.1]}


def test_a_grid_is_swept_in_order(source):
    found = hpipe.sweep(MODEL, hpipe.prepare(source), over=OVER)
    for length in OVER["range"]:
        for nugget in OVER["nugget"]:
            expected = oracle.dense(
                hpipe.Model(hpipe.Matern(1.3, length, 0.8), nugget), *source
            ).loglik()
            assert found.loglik.sel(range=length, nugget=nugget) == pytest.approx(
                expected, rel=1e-9
            )


def test_a_singular_model_is_nan_with_a_warning(source):
    singular = hpipe.Model(hpipe.SquaredExponential(1.0, 1.0), 0.0)
    with pytest.warns(hpipe.HpipeWarning, match="NaN for 1"):
        found = hpipe.sweep([MODEL, singular, MODEL], hpipe.prepare(source))
    assert list(found.loglik.isnull()) == [False, True, False]


def test_a_profile_maximises_the_rest(source):
    obs = hpipe.prepare(source)
    found = hpipe.sweep(
        hpipe.Model(hpipe.Matern(nu=0.8), 0.05), obs, over={"range": [0.1, 0.3]}, profile=True
    )
    best = optimize.minimize_scalar(
        lambda v: -oracle.dense(hpipe.Model(hpipe.Matern(v, 0.3, 0.8), 0.05), *source).loglik(),
        bounds=(0.1, 9),
    )
    assert found.loglik[1] == pytest.approx(-best.fun, abs=0.01) and found.variance[
        1
    ] == pytest.approx(best.x, rel=0.02)


def test_the_callable_serves_scipy(source):
    obs, model = hpipe.prepare(source), hpipe.Model(hpipe.Matern(nu=0.8), 0.05)
    function = pickle.loads(pickle.dumps(hpipe.LogLikelihood(model, obs, log=True)))
    best = optimize.minimize(lambda logs: -function(logs), [0, -2], method="Nelder-Mead")
    assert function.names == ("variance", "range") and -best.fun == pytest.approx(
        hpipe.fit(model, obs).loglik, abs=0.01
    )
    assert hpipe.LogLikelihood(model, obs)([-1, 1]) == -np.inf


def test_the_callable_gives_minus_infinity_beyond_limits_that_depend_on_the_data(rng):
    table = pd.DataFrame(rng.random((12, 6)), columns=["lon", "lat", "time", "a", "b", "c"])
    obs = hpipe.prepare(table, value=["a", "b", "c"], coords=["lon", "lat"])
    model = hpipe.Model(hpipe.Coregional(hpipe.Exponential(range=50), variance=1), 0.1)
    assert hpipe.LogLikelihood(model, obs)([0.9, 0.9, -0.9]) == -np.inf
    obs = hpipe.prepare(table, value="a", coords=["lon", "lat", "time"])
    assert (
        hpipe.LogLikelihood(hpipe.Model(hpipe.Gneiting(1, 50, 1, 1, 1), 0.1), obs)([0.9]) == -np.inf
    )


def test_a_grid_needs_names(source):
    with pytest.raises(hpipe.HpipeError, match="Give values by name"):
        hpipe.sweep(MODEL, hpipe.prepare(source), over=[0.1, 0.2])
