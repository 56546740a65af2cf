"""Laplace's likelihood and its gradient against dense algebra."""

import dataclasses
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.model.model import parameters_of
from hpipe.model.parameters.names import name_of
from tests import oracle
from tests.family_examples import FAMILIES, KERNEL, TREE, differences, observed, prepared
from tests.laplace_oracle import Laplace, best_over_mean
from tests.tree_oracle import implied


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_value_and_gradient_are_those_of_dense_algebra(family, rng):
    model = hpipe.Model(KERNEL, 0.1, 0.3, family=family)
    sites, y, size = observed(model, rng, 70)
    obs = prepared(model, sites, y, size)

    def dense(model):
        k = oracle.covariance(model.kernel, sites) + model.nugget * np.eye(len(y))
        return Laplace(model.family, y, size, k, 0.3).loglik

    value, gradient = hpipe.loglik(model, obs, gradient=True)
    assert value == pytest.approx(dense(model), abs=1e-6)
    assert hpipe.loglik(model, obs) == pytest.approx(value, abs=1e-6)
    parameters = parameters_of(model, obs._store.manifest.header.geometry)
    for one in parameters:
        step = 1e-3 * one.value
        a, b, c, d = (
            dense(parameters.with_values({one.path: one.value + k * step})) for k in (-2, -1, 1, 2)
        )
        slope = (a - d + 8 * (c - b)) / (12 * step)
        assert gradient[name_of(one.path)] == pytest.approx(slope, rel=1e-6, abs=2e-6 / one.value)


@pytest.mark.parametrize("family", FAMILIES[:2], ids=str)
def test_an_estimated_mean_is_the_best_or_is_integrated_out(family, rng):
    model = hpipe.Model(KERNEL, 0.5, family=family)
    sites, y, size = observed(model, rng, 70)
    x = np.column_stack([np.ones(len(y)), rng.normal(size=len(y))])
    obs = prepared(model, sites, y, size, covariates=x[:, 1:])
    k = oracle.covariance(KERNEL, sites) + 0.5 * np.eye(len(y))
    assert hpipe.loglik(model, obs) == pytest.approx(
        best_over_mean(family, y, size, k, x), abs=1e-6
    )
    joint = Laplace(family, y, size, k, 0.0, x).loglik
    assert hpipe.loglik(model, obs, reml=True) == pytest.approx(joint, abs=1e-6)
    for reml in (False, True):
        found = hpipe.loglik(model, obs, gradient=True, reml=reml)[1]
        assert found == pytest.approx(differences(model, obs, reml=reml), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("family", [FAMILIES[0], FAMILIES[4], FAMILIES[5]], ids=str)
def test_a_tree_is_exact_for_its_own_covariance(family, rng):
    model = hpipe.Model(KERNEL, 0.05, 0.3, family=family)
    sites, y, size = observed(model, rng, 450)
    obs = prepared(model, sites, y, size, method=TREE)
    assert len(obs._store.manifest.splits) > 1
    k = implied(obs._store, KERNEL, sites) + 0.05 * np.eye(len(y))
    assert hpipe.loglik(model, obs) == pytest.approx(
        Laplace(family, y, size, k, 0.3).loglik, abs=1e-4
    )


@pytest.mark.parametrize("reml", [False, True])
def test_the_gradient_on_a_tree_with_replicates_repeats_and_a_varying_sd(reml, rng):
    plain = hpipe.Model(hpipe.Exponential(0.8, 0.3), 0.1, family=FAMILIES[2])
    sites, y, _ = observed(plain, rng, 420, sized=False)
    sites[:20], y = sites[20:40], np.column_stack([y, np.where(sites[:, 0] < 0.3, np.nan, y[::-1])])
    obs = hpipe.prepare((sites, y), covariates={"h": sites[:, 1]}, method=TREE)
    model = dataclasses.replace(plain, log_sd={"h": 0.4})
    found = hpipe.loglik(model, obs, gradient=True, reml=reml)[1]
    assert found == pytest.approx(differences(model, obs, reml=reml), rel=2e-4, abs=2e-3)


def test_a_result_does_not_depend_on_what_came_before(rng):
    model = hpipe.Model(hpipe.Matern(nu=1.5), 0.0, family="poisson")
    sites, y, size = observed(hpipe.Model(KERNEL, 0.0, 2.0, family="poisson"), rng, 80)
    obs = prepared(model, sites, y, size)
    function = hpipe.LogLikelihood(model, obs)
    points = [(0.5, 0.2), (900, 0.01), (1e-4, 5), (30, 3), (0.5, 0.2)]
    cold = [hpipe.loglik(function.model(point), obs) for point in points]
    assert_allclose([function(point) for point in points], cold, atol=1e-6, rtol=0)


def test_long_steps_are_shortened(rng):
    """With so large a variance and so wrong a mean, plain Newton steps go back and forth."""
    model = hpipe.Model(hpipe.Matern(400.0, 0.3, 1.5), 0.0, 12.0, family="binomial")
    sites = rng.random((60, 2))
    y = 1.0 * (rng.random(60) < 0.3)
    k = oracle.covariance(model.kernel, sites)
    expected = Laplace("binomial", y, np.ones(60), k, 12.0, start=0 * y).loglik
    assert hpipe.loglik(model, hpipe.prepare((sites, y))) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("power", [0.0, 0.3, -0.2])
def test_a_transform_adds_its_jacobian(power, rng):
    sites, y = rng.random((60, 2)), rng.gamma(3, 2, (60, 2))
    model = hpipe.Model(KERNEL, 0.2, transform=hpipe.Transform("box-cox", power=power))
    warped = (y**power - 1) / power if power else np.log(y)
    expected = oracle.dense(model, sites, warped).loglik() + (power - 1) * np.log(y).sum()
    obs = hpipe.prepare((sites, y))
    value, gradient = hpipe.loglik(model, obs, gradient=True)
    assert value == pytest.approx(expected, rel=1e-10)
    assert gradient == pytest.approx(differences(model, obs), rel=1e-5)


def test_the_log_and_the_root_are_box_cox_transforms(rng):
    sites, y = rng.random((60, 2)), rng.gamma(3, 2, 60)
    obs = hpipe.prepare((sites, y))
    for name, power, factor in (("log", 0.0, 1), ("sqrt", 0.5, 4)):
        named = hpipe.Model(hpipe.Exponential(0.5, 0.3), 0.2, transform=name)
        kernel, general = hpipe.Exponential(0.5 * factor, 0.3), {"type": "box-cox", "power": power}
        expected = hpipe.loglik(hpipe.Model(kernel, 0.2 * factor, transform=general), obs)
        assert hpipe.loglik(named, obs) == pytest.approx(expected, rel=1e-10)


def test_rongelap_has_its_published_maxima(data):
    obs = hpipe.prepare(data / "rongelap/rongelap.csv", value="count", exposure="time")
    for nugget, top, mean in ((None, -1317.1946, 1.82148), (0.0, -1317.9895, 1.83063)):
        model = hpipe.Model(hpipe.Exponential(), nugget, family="poisson")
        with warnings.catch_warnings(action="ignore"):
            fit = hpipe.fit(model, obs)
        assert fit.converged and fit.loglik == pytest.approx(top, abs=2e-3)
        assert fit.estimates["mean"] == pytest.approx(mean, abs=2e-3)
        assert hpipe.loglik(fit.model, obs) == pytest.approx(fit.loglik, abs=1e-6)


def test_parts_that_round_differently_still_agree(rng, monkeypatch):
    """On a mixed cluster a part's copy of a row is not its owner's to the last bit."""
    model = hpipe.Model(hpipe.Matern(3.0, 0.05, 1.5), 0.0, -2.0, family="binomial")
    sites, y, size = observed(model, rng, 450, sized=False)
    obs = prepared(model, sites, y, size, method=TREE)
    expected, start = hpipe.loglik(model, obs), type(model._law).start
    monkeypatch.setattr(
        type(model._law), "start", lambda *given: start(*given) + 1e-6 * rng.random(len(given[1]))
    )
    assert hpipe.loglik(model, obs) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("variance", "length"), [(1e-10, 1.0), (400, 1e-3), (1e7, 1e3)])
def test_the_mode_is_found_wherever_a_search_may_go(variance, length, rng):
    sites, y = rng.random((450, 2)), 1.0 * (rng.random(450) < 0.3)
    model = hpipe.Model(hpipe.Matern(variance, length, 1.5), 0.0, family="binomial")
    obs = hpipe.prepare((sites, y), method=TREE)
    value = hpipe.loglik(model, obs)
    assert hpipe.loglik(model, obs, gradient=True)[0] == pytest.approx(value, abs=1e-6)
    if variance < 1e7:  # there the landmarks' jitter is 0.1, which the oracle leaves out
        k = implied(obs._store, model.kernel, sites)
        expected = best_over_mean(model.family, y, np.ones(450), k, np.ones((450, 1)))
        assert value == pytest.approx(expected, abs=1e-3)
