"""The method "exact" against dense algebra and published answers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from tests import oracle
from tests.examples import KERNELS, TURNED_SUM


def check(model, sites, values, targets, sphere=False):
    obs = hpipe.prepare((sites, values), geometry="sphere" if sphere else None, method="exact")
    points, places = (oracle.on_sphere(x) if sphere else x for x in (sites, targets))
    dense = oracle.dense(model, points, values)
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-9)
    assert hpipe.loglik(model, obs, reml=True) == pytest.approx(dense.loglik(reml=True), rel=1e-9)
    cross, prior = (
        oracle.covariance(model.kernel, points, places),
        oracle.covariance(model.kernel, places),
    )
    kriged = hpipe.krige(model, obs, targets).compute()
    for replicate in range(obs.n_replicates):
        mean, spread = dense.posterior(
            cross, prior, oracle.regressors(model.mean, places), replicate
        )
        found = kriged.isel(replicate=replicate, missing_dims="ignore")
        assert_allclose(found.prediction, mean, rtol=1e-9, atol=1e-9)
        assert_allclose(found.sd**2, np.diag(spread), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_every_kernel(kernel, dimensions, rng):
    model, sites = hpipe.Model(kernel, 0.03), rng.random((131, dimensions))
    check(model, sites, 5 + oracle.draw(model, sites, rng), rng.random((101, dimensions)))


@pytest.mark.parametrize("mean", [2.5, "constant", "linear"])
@pytest.mark.parametrize("nugget", [0.0, 0.1])
def test_means_and_replicates(mean, nugget, rng):
    model, sites = hpipe.Model(TURNED_SUM, nugget, mean), rng.random((90, 2))
    check(model, sites, 2 + oracle.draw(model, sites, rng, 3), rng.random((20, 2)))


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_sphere_uses_the_chord(mean, rng):
    model = hpipe.Model(hpipe.Matern(2.0, 3000, 1.1), 0.1, mean)
    sites = rng.uniform([-180, -90], [360, 90], (120, 2))
    targets = np.vstack([sites[:5], [[0, 90], [123, -90], [180, 0], [-180, 0]]])
    check(model, sites, oracle.draw(model, oracle.on_sphere(sites), rng), targets, sphere=True)


@given(
    n=st.integers(1, 70),
    repeats=st.integers(0, 20),
    nu=st.floats(0.1, 12),
    seed=st.integers(0, 999),
)
def test_any_size_smoothness_and_repeats(n, repeats, nu, seed):
    rng = np.random.default_rng(seed)
    model, sites = hpipe.Model(hpipe.Matern(1.0, 0.3, nu), 0.02), rng.random((n, 2))
    sites = np.vstack([sites, sites[rng.integers(n, size=repeats)]])
    check(model, sites, oracle.draw(model, sites, rng), rng.random((3, 2)))


def test_meuse_matches_gstat(data):
    samples = pd.read_csv(data / "meuse" / "meuse.csv")
    answers = pd.read_csv(data / "meuse" / "gstat_ok_logzinc_answers.csv")
    obs = hpipe.prepare(samples.assign(value=np.log(samples.zinc)), value="value")
    model = hpipe.Model(hpipe.Spherical(0.59060780, 897.0209), 0.05066243)
    kriged = hpipe.krige(model, obs, answers, noise=True).compute()
    assert_allclose(kriged.prediction, answers.iloc[:, -2], atol=1e-6, rtol=0)
    assert_allclose(kriged.sd**2, answers.iloc[:, -1], atol=1e-6, rtol=0)


def test_jason3_matches_the_exact_likelihood(data):
    table = pd.read_csv(data / "jason3" / "jason3.csv.gz")
    obs = hpipe.prepare(
        table.iloc[np.round(np.linspace(1, 18973, 1500)).astype(int) - 1], value="windspeed"
    )
    variance, nu = 5.5352901, 0.6564517
    model = hpipe.Model(
        hpipe.Matern(variance, 0.3188992 * 6371 * np.sqrt(2 * nu), nu), 1.0788558 * variance
    )
    assert hpipe.loglik(model, obs) == pytest.approx(-3655.560351, abs=1e-6)
    assert hpipe.fit(model, obs).estimates["mean"] == pytest.approx(7.025090, abs=1e-6)
