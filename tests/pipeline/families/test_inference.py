"""Fits, sweeps, chains and plans for data that are not Gaussian."""

import warnings

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hpipe
from hpipe import Family, Matern, Model
from tests.family_examples import FAMILIES, KERNEL, TREE, observed, prepared

pytestmark = pytest.mark.slow


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return hpipe.fit(*arguments, **options)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_a_fit_finds_the_truth_within_its_errors(family, rng):
    truth = Model(KERNEL, 0.0, 0.3, family=family)
    obs = prepared(truth, *observed(truth, rng, 300))
    fit = quiet_fit(Model(Matern(nu=1.2), 0.0, family=getattr(family, "name", family)), obs)
    gain = fit.loglik - hpipe.loglik(truth, obs)
    assert fit.converged and 0 < 2 * gain < stats.chi2.ppf(0.999, len(fit.estimates))
    assert hpipe.loglik(fit.model, obs) == pytest.approx(fit.loglik, abs=1e-5)
    known = {"range": 0.25}
    known |= {f"family.{name}": one for name, one in getattr(family, "_fixed", {}).items()}
    for name, value in known.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.stderr[name], name


def test_student_t_shrugs_off_outliers(rng):
    sites = rng.random((300, 2))
    truth = np.sin(6 * sites[:, 0]) * np.cos(5 * sites[:, 1])
    y = truth + 0.1 * rng.normal(size=300) + 8 * (np.arange(300) < 12)
    obs, errors = hpipe.prepare((sites, y)), []
    for model in (
        Model(Matern(nu=2.5)),
        Model(Matern(nu=2.5), 0.0, family=Family("student-t", df=3)),
    ):
        errors.append((hpipe.krige(quiet_fit(model, obs).model, obs).prediction - truth).std())
    assert errors[1] < 0.06 < errors[0] / 3


def test_the_box_cox_power_is_estimated(rng):
    sites, y, _ = observed(
        Model(KERNEL, 0.0, 3.0, family=Family("student-t", df=1e3, scale=0.2)), rng, 350
    )
    fit = quiet_fit(
        Model(Matern(nu=1.2), transform="box-cox"),
        hpipe.prepare((sites, (1 + 0.3 * y) ** (1 / 0.3))),
    )
    assert abs(fit.estimates["transform.power"] - 0.3) < 3 * fit.stderr["transform.power"] < 0.4


def test_sweeps_and_chains_resume(rng, tmp_path):
    truth = Model(KERNEL, 0.0, family="poisson")
    obs = prepared(truth, *observed(truth, rng, 60))
    for reml in (False, True, False):
        found = hpipe.sweep(
            truth, obs, over={"range": [0.25, 0.5]}, reml=reml, store=tmp_path / "s"
        )
        assert float(found.loglik[0]) == pytest.approx(
            hpipe.loglik(truth, obs, reml=reml), abs=1e-6
        )
    free, variances = (
        Model(Matern(None, 0.25, 1.2), 0.0, family="poisson"),
        np.geomspace(0.05, 20, 40),
    )
    logs = hpipe.sweep(free, obs, over={"variance": variances}, reml=True).loglik.values
    weights = np.exp(logs - logs.max() - (np.log(variances) / 2.5) ** 2 / 2)
    with warnings.catch_warnings(action="ignore"):
        chain = hpipe.mcmc(free, obs, draws=150, warmup=20, chains=2, seed=0)
    assert float(np.log(chain["variance"]).mean()) == pytest.approx(
        np.average(np.log(variances), weights=weights), abs=0.12
    )


@pytest.mark.parametrize("kind", ["binary", "zero-heavy"])
def test_the_shape_is_learnt_from_such_values(kind, rng):
    sites, rates = rng.random((20_000, 2)), rng.normal(size=(2, 200)) * [[12], [120]]
    field = np.cos(sites @ rates + rng.uniform(0, 7, 200)).sum(axis=1) / 10
    values = (
        1.0 * (3 * field > rng.logistic(size=20_000))
        if kind == "binary"
        else np.maximum(field - 0.5, 0) ** 3
    )
    lengths = hpipe.prepare((sites, values))._store.manifest.header.shape.lengths
    assert 4 < lengths[0] / lengths[1] < 25


def test_a_cluster_gives_the_same_answers(client, rng):
    model = Model(KERNEL, 0.05, family="binomial")
    sites, y, size = observed(model, rng, 500)
    obs = prepared(model, sites, y, size, method=TREE)

    def answers():
        value, gradient = hpipe.loglik(model, obs, gradient=True)
        return [value, *gradient.values(), *hpipe.krige(model, obs, sites[:9]).prediction.values]

    found = answers()
    assert hpipe.submit(model, obs).result() == pytest.approx(found[0], abs=1e-6)
    with dask.config.set(scheduler="threads"):
        assert_allclose(found, answers(), rtol=1e-9)
