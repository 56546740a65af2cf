import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hpipe
from hpipe.errors import NumericalError
from hpipe.inference import resuming
from hpipe.inference.fitting import pilot, search
from tests import oracle

TRUTH = hpipe.Model(hpipe.Matern(2.0, 0.12, 1.2), 0.1)
FREE = hpipe.Model(hpipe.Matern())


def simulated(model, n, seed=0, replicates=None, **options):
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    values = 10 + oracle.draw(model, sites, rng, replicates)
    return sites, values, hpipe.prepare((sites, values), **options)


def hessian(function, at, step=1e-3):
    moves = step * np.diag(at)
    return np.array(
        [
            [
                sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1))
                for a in moves
            ]
            for b in moves
        ]
    ) / np.outer(2 * step * at, 2 * step * at)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("error", [None, 0.1], ids=["profiled", "not profiled"])
def test_estimates_and_errors_match_dense_algebra(reml, error):
    sites, values, obs = simulated(TRUTH, 130, replicates=3, error=error)
    fit = hpipe.fit(hpipe.Model(hpipe.Matern(), mean="linear"), obs, reml=reml)

    def dense(p):
        return oracle.dense(
            hpipe.Model(hpipe.Matern(*p[:3]), p[3], "linear"), sites, values, error=error or 0
        )

    found, errors = (np.array(list(table.values())) for table in (fit.estimates, fit.stderr))
    best = minimize(lambda t: -dense(np.exp(t)).loglik(reml), np.log(found[:4]), method="L-BFGS-B")
    assert fit.converged and fit.loglik == pytest.approx(dense(found).loglik(reml), rel=1e-9)
    assert -best.fun - fit.loglik < 0.01
    covariance = np.linalg.inv(-hessian(lambda p: dense(p).loglik(reml), found[:4]))
    assert_allclose(errors[:4], np.sqrt(np.diag(covariance)), rtol=0.03)
    assert_allclose(
        fit.correlation.values[:4, :4], covariance / np.outer(errors[:4], errors[:4]), atol=0.05
    )
    assert list(fit.estimates)[4:] == ["mean", "mean[x]", "mean[y]"]
    assert_allclose(found[4:], dense(found).beta, rtol=1e-6)
    assert_allclose(
        errors[4:], np.sqrt(np.diag(np.linalg.inv(dense(found).information))), rtol=1e-6
    )
    assert fit.aic == pytest.approx(2 * (4 if reml else 7) - 2 * fit.loglik)


@pytest.mark.slow
def test_a_tree_fit_takes_few_passes_and_ignores_units():
    sites = np.random.default_rng(0).random((15_000, 2))
    values = hpipe.simulate(TRUTH, sites, seed=0, noise=True).values[0]
    fast = hpipe.Separators(1.0, 128, subtree=6000)
    obs = hpipe.prepare((sites, values), method=fast)
    fit = hpipe.fit(FREE, obs)
    assert fit.converged and fit.n_evaluations <= 25
    assert hpipe.fit(FREE, obs, start=fit.model).loglik - fit.loglik < 0.1
    other = hpipe.fit(FREE, hpipe.prepare((sites * 1e6, values * 1e-6), method=fast))
    for name, truth, unit in [
        ("variance", 2, 1e-12),
        ("range", 0.12, 1e6),
        ("nu", 1.2, 1),
        ("nugget", 0.1, 1e-12),
    ]:
        assert abs(fit.estimates[name] - truth) < 3 * fit.stderr[name]
        assert other.estimates[name] / unit == pytest.approx(fit.estimates[name], rel=1e-4)


def test_given_parameters_stay_fixed():
    fit = hpipe.fit(
        hpipe.Model(hpipe.Matern(variance=1.5, nu=1.5), mean=10), simulated(TRUTH, 300)[2]
    )
    assert (fit.model.kernel.variance, fit.model.kernel.nu, fit.model.mean) == (1.5, 1.5, 10)
    assert list(fit.stderr) == ["range", "nugget"] and "range" in repr(fit)


@pytest.mark.parametrize("angle", [-70.0, 45.0])
def test_anisotropy(angle):
    obs = simulated(hpipe.Model(hpipe.Matern(1, (0.25, 0.06), 1.5, angle=angle), 0.02), 700)[2]
    fit = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5, anisotropic=True)), obs)
    assert fit.converged and not fit.model.kernel.anisotropic
    for name, truth in [("angle", angle), ("range[0]", 0.25), ("range[1]", 0.06)]:
        assert abs(fit.estimates[name] - truth) < 3 * fit.stderr[name] < abs(truth)


def test_a_sum_of_kernels():
    truth = hpipe.Model(hpipe.SquaredExponential(2, 0.2) + hpipe.Matern(0.5, 0.03, 1.5), 0.03)
    obs = simulated(truth, 700, replicates=4)[2]
    fit = hpipe.fit(hpipe.Model(hpipe.SquaredExponential() + hpipe.Matern(nu=1.5)), obs)
    assert fit.converged and 0 < fit.loglik - hpipe.loglik(truth, obs) < 8


def test_a_standard_deviation_that_varies(rng):
    sites = rng.random((600, 2))
    values = np.exp(1.5 * sites[:, 0]) * oracle.draw(
        hpipe.Model(TRUTH.kernel, 0), sites, rng
    ) + 0.3 * rng.standard_normal(600)
    obs = hpipe.prepare((sites, values), covariates={"east": sites[:, 0]})
    fit = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.2), log_sd="east"), obs)
    assert abs(fit.estimates["log_sd[east]"] - 1.5) < 3 * fit.stderr["log_sd[east]"] < 0.6


def test_a_bound_is_reported():
    obs = simulated(hpipe.Model(hpipe.Matern(1, 0.2, 2.5), 0), 300)[2]
    with pytest.warns(hpipe.HpipeWarning) as caught:
        fit = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5)), obs)
    assert "nugget ended on its lower bound" in str(caught[0].message)
    assert fit.converged and np.isnan(fit.stderr["nugget"]) and fit.model.nugget < 1e-6


def test_the_ridge_of_variance_and_range_is_reported():
    obs = simulated(hpipe.Model(hpipe.Exponential(1, 3.0), 0), 400, seed=1)[2]
    with pytest.warns(hpipe.HpipeWarning, match="variance and range are not identified separately"):
        assert (
            hpipe.fit(hpipe.Model(hpipe.Exponential(), 0), obs).correlation.at["variance", "range"]
            > 0.95
        )


def test_a_failed_step_is_rejected(monkeypatch):
    obs = simulated(TRUTH, 200)[2]
    expected, real, calls = hpipe.fit(FREE, obs), resuming.evaluate, iter(range(999))

    def flaky(*arguments, **options):
        if next(calls) in (1, 2, 5):
            raise NumericalError("singular")
        return real(*arguments, **options)

    monkeypatch.setattr(resuming, "evaluate", flaky)
    fit = hpipe.fit(FREE, obs, start=hpipe.Model(hpipe.Matern(5, 0.9, 0.3), 2))
    assert fit.converged and fit.loglik == pytest.approx(expected.loglik, abs=0.02)


def test_stopping_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(search, "_MOST_PASSES", 2)
    with pytest.warns(hpipe.HpipeWarning) as caught:
        fit = hpipe.fit(
            FREE, simulated(TRUTH, 300)[2], start=hpipe.Model(hpipe.Matern(5, 0.9, 0.3), 2)
        )
    assert not fit.converged and "did not converge" in str(caught[0].message) and "NOT" in repr(fit)


@pytest.mark.parametrize(
    ("values", "message"), [([3.0] * 9, "Every value is the same"), ([1.0, 2.0], "too few")]
)
def test_data_that_cannot_be_fitted(values, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.fit(FREE, hpipe.prepare((np.arange(len(values)), values)))


@pytest.mark.filterwarnings("ignore::hpipe.errors.HpipeWarning")
@pytest.mark.parametrize(
    "kind",
    [
        "Exponential",
        "SquaredExponential",
        "PoweredExponential",
        "RationalQuadratic",
        "Spherical",
        "Wendland",
        "Matern",
    ],
)
@pytest.mark.parametrize("field", ["noise", "smooth", "usual"])
def test_every_kernel_reaches_a_maximum_on_any_field(kind, field):
    sites, values, _ = simulated(TRUTH, 150, seed=3)
    values = {
        "noise": np.random.default_rng(1).standard_normal(150),
        "smooth": np.sin(4 * sites).sum(axis=1),
        "usual": values,
    }[field]
    obs, model = hpipe.prepare((sites, values)), hpipe.Model(getattr(hpipe, kind)())
    fit = hpipe.fit(model, obs)
    assert fit.converged and hpipe.fit(model, obs, start=fit.model).loglik - fit.loglik < 0.1


@pytest.mark.parametrize("separators", [None, hpipe.Separators(0.3, 2)], ids=["wide", "useless"])
def test_a_tree_leads_an_exact_fit_to_the_same_top(separators, monkeypatch):
    obs = simulated(TRUTH, 900)[2]
    expected = hpipe.fit(FREE, obs)
    monkeypatch.setattr(pilot, "_QUICK_SITES", 0)
    if separators:
        monkeypatch.setitem(pilot.PRESETS, "precise", separators)
    fit = hpipe.fit(FREE, obs)
    assert (fit.n_evaluations <= 2) == (separators is None)
    assert fit.converged and fit.loglik == pytest.approx(hpipe.loglik(fit.model, obs), rel=1e-9)
    assert fit.loglik == pytest.approx(expected.loglik, abs=0.01)
    assert fit.stderr == pytest.approx(expected.stderr, rel=0.03)
