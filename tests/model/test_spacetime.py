"""Products, axes, Gneiting's family, cycles and three angles, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.model.kernels.evaluation import block_of
from tests import oracle
from tests.examples import SEPARATORS
from tests.named import parameters, with_parameters

AXES = ["x", "y", "time"]
SPACE = hpipe.Matern(1.3, 0.4, 0.8, axes=("x", "y"))
SEPARABLE = SPACE * hpipe.Exponential(range=0.5, axes="TIME")
GNEITING = hpipe.Gneiting(1.2, 0.3, 1.5, 0.4, 1.4, 0.62)
SEASONS = hpipe.Periodic(0.8, 0.3, 1.1, axes="time")
KERNELS = {
    "additive": SPACE + hpipe.Wendland(0.5, 0.6, axes="time"),
    "separable": SEPARABLE,
    "gneiting": GNEITING,
    "turned gneiting": hpipe.Gneiting(1.2, (0.5, 0.2), 0.5, 0.4, 0.9, 0.3, angle=25),
    "seasonal": hpipe.Matern(0.9, (0.5, 0.3), 1.5, angle=-40, axes=("y", "x")) * SEASONS + SPACE,
    "quasi-periodic": GNEITING * hpipe.QuasiPeriodic(None, 2.0, 0.37, 0.6, axes="time"),
    "dipping": hpipe.Matern(1.0, (0.6, 0.3, 0.2), 1.5, angle=(30, -20, 50)),
}


def table_of(sites, **more):
    return pd.DataFrame(sites, columns=AXES).assign(**more)


def observed(sites, values, method="exact"):
    return hpipe.prepare(table_of(sites, value=values), coords=AXES, value="value", method=method)


def geometry_of(obs):
    return obs._store.manifest.header.geometry


def check_gradient(model, obs, likelihood):
    found, geometry = hpipe.loglik(model, obs, gradient=True)[1], geometry_of(obs)
    assert list(found) == list(parameters(model, geometry))
    for name, at in parameters(model, geometry).items():
        up, down = (with_parameters(model, geometry, {name: at * k}) for k in (1.00001, 0.99999))
        expected = (likelihood(up) - likelihood(down)) / (2e-5 * at)
        assert found[name] == pytest.approx(expected, rel=1e-5, abs=1e-6), name


@pytest.mark.parametrize("name", KERNELS)
def test_value_gradient_and_kriging(name, rng):
    model, sites, targets = hpipe.Model(KERNELS[name], 0.1), rng.random((70, 3)), rng.random((9, 3))
    sites[:20, :2], sites[30:40, 2] = sites[20, :2], 0.25
    values = oracle.draw(model, sites, rng)
    obs, dense = observed(sites, values), oracle.dense(model, sites, values)
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-11)
    check_gradient(model, obs, lambda moved: oracle.dense(moved, sites, values).loglik())

    cross = oracle.covariance(model.kernel, sites, targets)
    assert_allclose(block_of(model.kernel, geometry_of(obs), sites, targets), cross, atol=1e-13)
    mean, spread = dense.posterior(cross, oracle.covariance(model.kernel, targets), np.ones((9, 1)))
    kriged = hpipe.krige(model, obs, table_of(targets)).compute()
    assert_allclose([kriged.prediction, kriged.sd**2], [mean, np.diag(spread)], rtol=1e-9)


@pytest.mark.parametrize("method", ["exact", SEPARATORS], ids=str)
def test_the_gradient_of_wide_fronts_and_of_a_tree(method, rng):
    obs = observed(rng.random((300, 3)), rng.standard_normal(300), method)
    model = hpipe.Model(KERNELS["turned gneiting"] * SEASONS, 0.3)
    check_gradient(model, obs, lambda moved: hpipe.loglik(moved, obs))


def test_the_sphere_with_dates(rng):
    sites = np.column_stack([rng.uniform(-30, 30, (60, 2)), 18262 + rng.integers(0, 9, 60)])
    table = pd.DataFrame(sites, columns=["lon", "lat", "when"]).assign(value=rng.random(60))
    table["when"] = pd.to_datetime(table.when, unit="D")
    obs = hpipe.prepare(table, coords=["lon", "lat", "when"], value="value")
    space = hpipe.Spherical(0.4, 4000, axes=("LAT", "lon"))
    kernel = hpipe.Gneiting(1, 2000, 0.5, 3, 1.5, 0.6) + space * hpipe.Matern(1, 2, 1, axes="when")
    model, points = hpipe.Model(kernel, 0.1), oracle.on_sphere(sites)

    def likelihood(model):
        k = oracle.covariance(model.kernel, points, names=("lon", "lon", "lat", "when"))
        return oracle.dense(model, points, table.value.to_numpy(), k).loglik()

    assert hpipe.loglik(model, obs) == pytest.approx(likelihood(model), rel=1e-10)
    check_gradient(model, obs, likelihood)


@pytest.mark.parametrize("method", ["exact", SEPARATORS, hpipe.HODLR()], ids=str)
@pytest.mark.slow
def test_every_call_agrees_with_the_covariance_operator(method, rng):
    model = hpipe.Model(GNEITING + SEPARABLE * SEASONS, 0.2, 0.0)
    sites, targets = rng.random((260, 3)), table_of(rng.random((4, 3)))
    values = oracle.draw(model, sites, rng)
    obs = observed(sites, values, method)
    k = hpipe.covariance(model, obs).to_dense()
    if method != SEPARATORS:
        assert_allclose(k, oracle.covariance(model.kernel, sites) + 0.2 * np.eye(260), atol=1e-8)
    expected = oracle.Dense(k, values, np.zeros((260, 0))).loglik()
    swept = hpipe.sweep(model, obs, over={"kernel[1][2].gamma": [1.1, 2.0]})
    assert swept.loglik[0] == pytest.approx(expected, rel=1e-7) != swept.loglik[1]
    inverse = np.linalg.inv(k)
    left_out = values - inverse @ values / np.diag(inverse)
    assert_allclose(hpipe.cross_validate(model, obs).prediction, left_out, atol=1e-5)

    kriged = hpipe.krige(model, obs, targets, noise=True).compute()
    queried = hpipe.point_predictor(model, obs, method="tree").predict(targets)
    assert_allclose(queried, [kriged.prediction, kriged.sd**2], atol=1e-6)
    draws = hpipe.simulate(model, targets, given=obs, draws=400, seed=1, noise=True).compute()
    assert_allclose(draws.std("draw"), kriged.sd, rtol=0.2)
    average = hpipe.average(model, obs, targets)
    assert average.prediction.item() == pytest.approx(draws.mean().item(), abs=0.1)


@pytest.mark.filterwarnings("ignore:The tree was planned", "ignore:The approximation loses")
def test_a_separable_kernel_on_fixed_stations_is_not_singular(rng):
    stations, days = rng.random((15, 2)), np.arange(40.0)
    sites = np.column_stack([np.repeat(stations, 40, axis=0), np.tile(days, 15)])
    smooth = hpipe.SquaredExponential(1, 0.5, axes=("x", "y"))
    for kernel, nugget in [
        (smooth * hpipe.SquaredExponential(range=8, axes="time"), 1e-3),
        (smooth * hpipe.Periodic(period=7, gamma=1, axes="time"), 1e-3),
        (smooth, 1e-3),
        (SEPARABLE, 0.0),
    ]:
        values = oracle.draw(model := hpipe.Model(kernel, nugget), sites, rng)
        obs = observed(sites, values, "balanced")
        value, slopes = hpipe.loglik(model, obs, gradient=True)
        assert np.isfinite([value, *slopes.values()]).all()
        kriged = hpipe.krige(model, obs, table_of(sites[::7])).prediction
        assert_allclose(kriged, values[::7], atol=5 * nugget**0.5 + 1e-5)


def test_cycles_in_the_mean(rng):
    def regressors(points):
        phases = [2 * np.pi * points[:, 2] / period for period in (0.4, 0.2)]
        waves = [wave(phase) for phase in phases for wave in (np.cos, np.sin)]
        return np.column_stack([np.ones(len(points)), *waves])

    local = hpipe.Wendland(1.0, 0.3)
    model, sites = hpipe.Model(local, 0.1, cycles=(0.4, 0.2)), rng.random((90, 3))
    values = oracle.draw(model, sites, rng) + regressors(sites) @ [1, 3, 0, 0, -2]
    obs, targets = observed(sites, values), 1.2 * rng.random((8, 3))
    k = oracle.covariance(local, np.vstack([sites, targets]))
    dense = oracle.Dense(k[:90, :90] + 0.1 * np.eye(90), values, regressors(sites))
    fit = hpipe.fit(model, obs)
    assert fit.loglik == pytest.approx(dense.loglik(), rel=1e-10)
    names = ["mean", "mean[cos 0.4]", "mean[sin 0.4]", "mean[cos 0.2]", "mean[sin 0.2]"]
    assert fit.estimates == pytest.approx(dict(zip(names, dense.beta, strict=True)))
    mean, spread = dense.posterior(k[:90, 90:], k[90:, 90:], regressors(targets))
    expected = [mean, np.diag(spread) + 0.1]
    kriged = hpipe.krige(model, obs, table_of(targets), noise=True).compute()
    assert_allclose([kriged.prediction, kriged.sd**2], expected, rtol=1e-8)
    assert_allclose(hpipe.point_predictor(model, obs, method="tree").predict(targets), expected)


def test_python_kernels_take_axes(rng):
    obs = observed(rng.random((40, 3)), rng.random(40))
    in_time = hpipe.Custom(
        lambda a, b, range: np.exp(-abs(a - b.T) / range), 1, axes="time", range=2
    )
    line = hpipe.Basis(lambda points: points, 0.5, axes="y")
    same_line = hpipe.Custom(lambda a, b: np.outer(a[:, 1], b[:, 1]), 0.5)
    expected = hpipe.Model(SEPARABLE + hpipe.Exponential(1, 2, axes="time") + same_line, 0.1)
    found = hpipe.loglik(hpipe.Model(SEPARABLE + in_time + line, 0.1), obs, gradient=True)
    assert found[0] == pytest.approx(hpipe.loglik(expected, obs), rel=1e-10)
    assert found[1] == pytest.approx(hpipe.loglik(expected, obs, gradient=True)[1], rel=1e-6)
