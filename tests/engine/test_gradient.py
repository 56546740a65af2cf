"""Exact gradients against central differences."""

import numpy as np
import pandas as pd
import pytest

import hpipe
from tests import oracle
from tests.examples import KERNELS, METHODS, MODEL, TURNED_SUM, cloudy
from tests.named import parameters, with_parameters


def check(model, obs, reml=False):
    geometry = obs._store.manifest.header.geometry
    value, gradient = hpipe.loglik(model, obs, gradient=True, reml=reml)
    assert value == hpipe.loglik(model, obs, reml=reml)
    assert list(gradient) == list(parameters(model, geometry))
    for name, at in parameters(model, geometry).items():
        if at == 0:
            continue
        # Compact kernels have kinks, which a long step would cross. Others need one to beat
        # rounding.
        step = at * (
            1e-5
            if "range" in name and isinstance(model.kernel, hpipe.Spherical | hpipe.Wendland)
            else 2e-3
        )
        a, b, c, d = (
            hpipe.loglik(with_parameters(model, geometry, {name: at + k * step}), obs, reml=reml)
            for k in (-2, -1, 1, 2)
        )
        assert gradient[name] == pytest.approx((8 * (c - b) - (d - a)) / (12 * step), rel=1e-5), (
            name
        )


@pytest.fixture(scope="module", params=METHODS, ids=repr)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def obs(method):
    rng = np.random.default_rng(1)
    sites = cloudy(rng, 290)
    return hpipe.prepare((sites, 1 + oracle.draw(MODEL, sites, rng, 2)), method=method)


@pytest.mark.parametrize("kernel", [*KERNELS, TURNED_SUM], ids=repr)
def test_every_kernel(kernel, obs):
    check(hpipe.Model(kernel, 0.1), obs)


@pytest.mark.parametrize("mean", [0.5, "constant", "linear"])
@pytest.mark.parametrize("reml", [False, True])
def test_every_mean(mean, reml, obs):
    check(hpipe.Model(MODEL.kernel, 0.02, mean), obs, reml)


def test_no_nugget(obs):
    check(hpipe.Model(hpipe.Exponential(1, 0.1), 0), obs)


def test_repeats_errors_gaps_covariates_and_a_varying_sd(method, rng):
    sites = cloudy(rng, 250)
    sites = np.vstack([sites, sites[:50]])
    values, covariates = oracle.draw(MODEL, sites, rng, 3), rng.standard_normal((300, 2))
    values[sites[:, 1] < 0.3, 0] = np.nan
    obs = hpipe.prepare(
        (sites, values), covariates=covariates, error=0.3 * rng.random(300), method=method
    )
    check(hpipe.Model(MODEL.kernel, 0.05, log_sd={"covariate1": 0.2}), obs, reml=True)


@pytest.mark.parametrize("names", [("lon", "lat"), ("x", "y")])
def test_space_and_time(names, method, rng):
    table = pd.DataFrame(rng.uniform(0, 40, (280, 3)), columns=[*names, "value"])
    table["time"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 12, 280), "D")
    obs = hpipe.prepare(table, coords=[*names, "time"], method=method)
    check(hpipe.Model(hpipe.Matern(90, (900 if "lon" in names else 8, 3), 0.8), 30), obs)
