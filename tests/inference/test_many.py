import pickle
import warnings

import arviz
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import hpipe
from hpipe.inference.bayes.diagnostics import effective_size, r_hat
from hpipe.pipeline.solvers import walk
from tests import oracle
from tests.examples import MODEL, SEPARATORS

OVER = {"range": [0.1, 0.2, 0.4], "nugget": [0.01, 0.1]}


@pytest.fixture
def source(rng):
    sites = rng.random((300, 2))
    return sites, oracle.draw(MODEL, sites, rng)


@pytest.fixture
def passes(monkeypatch):
    """Counts the likelihoods that are computed, and stops the run at the `limit`."""
    count = {"done": 0, "limit": np.inf}

    def counted(*arguments, solve=walk.solve):
        if count["done"] >= count["limit"]:
            raise KeyboardInterrupt
        count["done"] += 1
        return solve(*arguments)

    monkeypatch.setattr(walk, "solve", counted)
    return count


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


def test_a_stopped_sweep_repeats_nothing_and_is_never_stale(source, tmp_path, passes):
    obs, passes["limit"] = hpipe.prepare(source), 4
    with pytest.raises(KeyboardInterrupt):
        hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep")
    passes["limit"], kept = np.inf, len(list((tmp_path / "sweep").iterdir())) - 1
    found = hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep")
    assert kept == 4 and passes["done"] == 6
    assert found.equals(hpipe.sweep(MODEL, obs, over=OVER))
    other = hpipe.prepare((source[0], 2 * source[1]))
    assert hpipe.sweep([MODEL], other, store=tmp_path / "sweep").loglik[0] == hpipe.loglik(
        MODEL, other
    )
    for path in (tmp_path / "sweep").glob("[0-9a-f]*.json"):
        path.write_text(path.read_text().replace('"logdet": -', '"logdet": '))
    assert hpipe.sweep(MODEL, obs, over=OVER, store=tmp_path / "sweep").equals(found)
    with pytest.raises(hpipe.HpipeError, match="left as it is"):
        hpipe.sweep([MODEL], obs, store=tmp_path)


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


def test_fits_and_chains_resume(source, tmp_path, passes):
    obs, model = hpipe.prepare(source), hpipe.Model(hpipe.Matern(nu=0.8), 0.05)
    for name, run in {
        "fit": lambda store: hpipe.fit(model, obs, store=store).estimates,
        "mcmc": lambda store: hpipe.mcmc(
            model, obs, draws=9, warmup=3, seed=1, store=store
        ).to_dict(),
    }.items():
        with warnings.catch_warnings(action="ignore"):
            passes.update(done=0, limit=np.inf)
            expected, whole = run(tmp_path / f"whole-{name}"), passes["done"]
            passes.update(done=0, limit=whole // 2)
            with pytest.raises(KeyboardInterrupt):
                run(tmp_path / name)
            passes["limit"] = np.inf
            assert run(tmp_path / name) == expected and passes["done"] == whole


def test_mcmc_and_evidence_match_dense_quadrature(source):
    sites, y = source[0][:40], source[1][:40]
    priors = {"variance": stats.invgamma(3, scale=2), "range": stats.uniform(0.02, 0.5)}
    variances, ranges = np.geomspace(0.1, 30, 60), 0.02 + (np.arange(80) + 0.5) / 160
    dense = [
        [oracle.dense(hpipe.Model(hpipe.Exponential(v, r), 0.05), sites, y) for r in ranges]
        for v in variances
    ]
    cells = priors["variance"].pdf(variances) * variances * np.log(variances[1] / variances[0]) / 80
    logs = (
        np.array([[one.loglik(reml=True) for one in row] for row in dense]) + np.log(cells)[:, None]
    )
    weights = np.exp(logs - logsumexp(logs))

    model, obs = hpipe.Model(hpipe.Exponential(), 0.05), hpipe.prepare((sites, y))
    assert hpipe.evidence(model, obs, priors=priors) == pytest.approx(logsumexp(logs), abs=0.005)
    found = hpipe.mcmc(model, obs, priors=priors, draws=700, warmup=150, seed=0)
    summary = arviz.summary(found, round_to=8)
    means = np.array([[one.beta[0] for one in row] for row in dense])
    blur = np.array([[1 / one.information[0, 0] for one in row] for row in dense])
    for name, values, extra in [
        ("variance", variances[:, None], 0),
        ("range", ranges, 0),
        ("mean", means, blur),
    ]:
        mean = (weights * values).sum()
        assert abs(summary["mean"][name] - mean) < 3.5 * summary["mcse_mean"][name]
        assert (
            abs(summary["sd"][name] - np.sqrt((weights * ((values - mean) ** 2 + extra)).sum()))
            < 3.5 * summary["mcse_sd"][name]
        )
        assert found[name].attrs["ess"] > 300


def test_diagnostics_agree_with_arviz(rng):
    chains = np.cumsum(rng.standard_normal((4, 500)), axis=1) * 0.05 + rng.standard_normal((4, 500))
    assert r_hat(chains) == pytest.approx(arviz.rhat(chains), rel=1e-6)
    smooth = np.apply_along_axis(np.convolve, 1, rng.standard_normal((4, 2000)), np.ones(8))
    assert effective_size(smooth) == pytest.approx(arviz.ess(smooth), rel=0.05)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rnage": stats.lognorm(1)}, "Did you mean 'range'"),
        ({"range": 3}, "not a proper"),
        ({"range": stats.norm()}, "cannot take"),
        ({"range": stats.gamma(-1)}, "not a proper"),
    ],
)
def test_bad_priors_are_refused(priors, message, source):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.mcmc(hpipe.Model(hpipe.Matern()), hpipe.prepare(source), priors=priors)


def test_on_a_cluster(source, client):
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
