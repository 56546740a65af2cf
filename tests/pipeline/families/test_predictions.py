"""Maps, draws, averages and validation on the data's scale."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hpipe
from hpipe.model.families.predictive import predictive_of
from tests import oracle
from tests.family_examples import FAMILIES, KERNEL, TREE, name_of, observed, prepared, values_at
from tests.laplace_oracle import Laplace, log_density
from tests.tree_oracle import implied, with_targets


def latent_at(model, sites, y, size, targets):
    """The joint law of the smooth field, with a flat prior on its constant mean."""
    k, ones = oracle.covariance(KERNEL, sites), np.ones((len(y), 1))
    dense = Laplace(model.family, y, size, k + model.nugget * np.eye(len(y)), 0.0, ones)
    pseudo = oracle.Dense(dense.total, dense.z[:, None], ones, 0.0)
    cross, prior = oracle.covariance(KERNEL, sites, targets), oracle.covariance(KERNEL, targets)
    return pseudo.posterior(cross, prior, np.ones((len(targets), 1)), 0)


@pytest.fixture
def counts(rng):
    model = hpipe.Model(KERNEL, 0.1, family="poisson")
    sites, y, size = observed(model, rng, 80)
    targets = rng.random((12, 2))
    return (
        model,
        prepared(model, sites, y, size),
        targets,
        latent_at(model, sites, y, size, targets),
    )


def test_a_map_of_rates(counts):
    model, obs, targets, (mean, spread) = counts
    found = hpipe.krige(model, obs, targets, quantiles=[0.1, 0.9], exceeds=2).compute()
    sd = np.sqrt(np.diag(spread) + 0.1)
    assert_allclose([found.latent, found.latent_sd], [mean, sd], atol=1e-7)
    law = stats.lognorm(sd, scale=np.exp(mean))
    assert_allclose([found.prediction, found.sd], [law.mean(), law.std()], rtol=1e-6)
    assert found.quantiles.dims == ("probability", "site")
    assert_allclose(found.quantiles, law.ppf([[0.1], [0.9]]), rtol=1e-6)
    assert_allclose(found.exceedance, law.sf(2), atol=1e-7)
    new = hpipe.krige(model, obs, targets, noise=True).compute()
    assert_allclose([new.prediction, new.sd**2], [law.mean(), law.var() + law.mean()], rtol=1e-5)


def test_draws_and_averages_of_rates(counts):
    model, obs, targets, (mean, spread) = counts
    spread = spread + 0.1 * np.eye(len(mean))
    rates = np.exp(mean + np.diag(spread) / 2)
    draws = hpipe.simulate(model, targets, given=obs, draws=2000, seed=1).values
    assert_allclose(np.log(draws).mean(axis=0), mean, atol=0.05)
    assert_allclose(np.cov(np.log(draws).T), spread, atol=0.04)
    new = hpipe.simulate(model, targets, given=obs, draws=2000, seed=1, noise=True).values
    assert not (new % 1).any() and ((new - draws) ** 2).mean() == pytest.approx(
        rates.mean(), rel=0.05
    )
    found = hpipe.average(model, obs, targets)
    assert float(found.prediction) == pytest.approx(rates.mean(), rel=1e-6)
    assert float(found.sd) == pytest.approx(
        np.sqrt(rates @ np.expm1(spread) @ rates) / 12, rel=0.12
    )
    assert float(found.latent) == pytest.approx(mean.mean(), abs=1e-5)


def test_draws_without_observations_have_a_latent_mean_of_zero(rng):
    model = hpipe.Model(KERNEL, 0.0, family="binomial")
    draws = hpipe.simulate(model, rng.random((30, 2)), draws=500, seed=0, noise=True).values
    assert set(draws.flat) == {0, 1} and draws.mean() == pytest.approx(0.5, abs=0.03)


def test_halos_take_the_mode_from_other_subtrees(rng):
    model = hpipe.Model(KERNEL, 0.0, 0.3, family="poisson")
    (sites, y, size), targets = observed(model, rng, 450), rng.random((60, 2))
    obs = prepared(model, sites, y, size, method=TREE)
    dense = Laplace("poisson", y, size, implied(obs._store, KERNEL, sites), 0.3)
    cross, prior = with_targets(obs._store, KERNEL, sites, targets, dense.noise)
    solved = np.linalg.solve(dense.total, cross)
    found = hpipe.krige(model, obs, targets).compute()
    assert_allclose(found.latent, 0.3 + solved.T @ (dense.z - 0.3), atol=1e-5)
    assert_allclose(found.latent_sd**2, np.diag(prior - cross.T @ solved), atol=1e-5)


def test_validation_holds_each_value_out(rng):
    model = hpipe.Model(KERNEL, 0.0, family="binomial")
    sites, y, size = observed(model, rng, 90)
    obs = prepared(model, sites, y, size)
    single = hpipe.cross_validate(model, obs).compute()
    folds = hpipe.cross_validate(model, obs, by="station", folds=3).compute()
    assert_allclose([single.observed, single.trials, folds.observed], [y, size, y])
    for row in range(4):
        rest = np.delete(np.arange(90), row)
        mean, spread = latent_at(model, sites[rest], y[rest], size[rest], sites[[row]])
        assert float(single.latent[row]) == pytest.approx(mean[0], abs=0.02)
        assert float(single.latent_sd[row]) == pytest.approx(spread[0, 0] ** 0.5, rel=0.02)
    flipped = np.where(np.arange(90) == 0, size - y + (2 * y == size), y)
    other = hpipe.cross_validate(
        model, prepared(model, sites, flipped, size), by="station", folds=3
    )
    assert float(other.latent[0]) == pytest.approx(float(folds.latent[0]), abs=1e-6)


def test_a_transformed_map_is_unbiased(rng):
    sites, y, targets = rng.random((60, 2)), rng.gamma(3, 2, 60), rng.random((9, 2))
    model = hpipe.Model(KERNEL, 0.2, transform="log")
    plain = dataclasses.replace(model, transform=None)
    for noise in (False, True):
        logs = hpipe.krige(
            plain, hpipe.prepare((sites, np.log(y))), targets, noise=noise, exceeds=[1]
        )
        found = hpipe.krige(model, hpipe.prepare((sites, y)), targets, noise=noise, exceeds=np.e)
        assert_allclose(found.prediction, np.exp(logs.prediction + logs.sd**2 / 2))
        assert_allclose(found.exceedance, logs.exceedance.sel(threshold=1))
        assert_allclose(found.exceedance, stats.norm.sf(1, logs.prediction, logs.sd))


@given(st.floats(-3, 3), st.floats(0.01, 3), st.sampled_from(["log", "sqrt", 0.3, 1.5, "logit"]))
def test_moments_on_the_datas_scale(mean, sd, kind):
    transform = kind if isinstance(kind, str) else hpipe.Transform("box-cox", power=kind)
    options = {"family": "binomial"} if kind == "logit" else {"transform": transform}
    link, z = hpipe.Model(KERNEL, **options)._link, np.linspace(-14, 20, 200_001)
    values, weights = link.inverse(mean + sd * z), stats.norm.pdf(z) * (z[1] - z[0])
    first, variance = link.moments(np.array([mean]), np.array([sd]))
    assert first[0] == pytest.approx(weights @ values, rel=1e-4, abs=1e-9)
    assert variance[0] == pytest.approx(weights @ (values - first) ** 2, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_law_of_a_new_observation(family, rng):
    model, size = hpipe.Model(KERNEL, family=family), np.array([1.0, 1.0, 9.0])
    size = size if name_of(family) != "student-t" else np.ones(3)
    mean, sd = np.array([-1.0, 0.5, 1.0]), np.array([1.2, 0.05, 0.5])
    law, eta = predictive_of(model, mean, sd, size), rng.normal(mean, sd, (100_000, 3))
    draws = values_at(family, size, eta, rng)
    assert_allclose(law.moments(), [draws.mean(axis=0), draws.var(axis=0)], rtol=0.15)
    for threshold in (-1, 0, 0.7, 5, 30):
        assert_allclose(law.exceedance(threshold), (draws > threshold).mean(axis=0), atol=6e-3)
    for probability in (0.1, 0.8):
        found = law.quantile(probability)
        assert ((draws <= found).mean(axis=0) > probability - 6e-3).all()
        assert ((draws < found).mean(axis=0) < probability + 6e-3).all()
    y, z = 1.0 * draws[0], np.linspace(-7, 7, 1401)
    for i in range(3):
        density = np.exp(log_density(family, y[i], size[i], mean[i] + sd[i] * z)) * stats.norm.pdf(
            z
        )
        assert law.log_density(y)[i] == pytest.approx(
            np.log(integrate.trapezoid(density, z)), abs=1e-5
        )


@pytest.mark.parametrize("family", [*FAMILIES, None], ids=str)
def test_scores_suit_the_family(family, rng):
    model = hpipe.Model(KERNEL, 0.3, 0.0, family=family, transform=None if family else "log")
    obs = hpipe.prepare((np.array([[9.0, 9.0]]), np.ones(1)))
    kriged = hpipe.krige(model, obs, rng.random((6000, 2)), noise=True).compute()
    eta = rng.normal(0, 1.1**0.5, 6000)
    y = values_at(family, 1, eta, rng) if family else np.exp(eta)
    found = hpipe.scores(kriged, y)
    assert found["coverage"] == pytest.approx(0.95, abs=0.012)
    ordered = np.sort(y)
    assert found["crps"] == pytest.approx(
        2 * ordered @ np.linspace(-0.5, 0.5, 6000) / 6000, rel=0.02
    )
    if family == "binomial":
        assert (found["brier"], found["log_score"]) == pytest.approx((0.25, np.log(2)))


def test_brier_and_auc_count_single_trials(rng):
    from sklearn.metrics import brier_score_loss, roc_auc_score

    model = hpipe.Model(KERNEL, 0.0, family="binomial")
    sites, y, size = observed(model, rng, 90)
    validated = hpipe.cross_validate(model, prepared(model, sites, y, size))
    chances = np.repeat(validated.prediction.values, size.astype(int))
    outcomes = np.concatenate([np.arange(n) < k for n, k in zip(size, y, strict=True)])
    found = hpipe.scores(validated)
    assert found["brier"] == pytest.approx(brier_score_loss(outcomes, chances))
    assert found["auc"] == pytest.approx(roc_auc_score(outcomes, chances))
    assert hpipe.plots.calibration(validated).axes[1].get_xlabel() == "predicted probability"
