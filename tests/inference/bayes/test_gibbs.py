import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import hpipe
from hpipe.hodlr.matrix import matrix_of
from hpipe.hodlr.posterior import conditioned
from hpipe.inference.bayes.gibbs import chain, gibbs
from hpipe.inference.bayes.gibbs.design import setting_of
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.solvers.hodlr import HodlrSolver
from hpipe.pipeline.solvers.problems import Pass, pose
from tests import oracle

KERNEL = hpipe.Matern(1.5, 0.2, 1.5)
PRIORS = {
    "variance": stats.invgamma(4, scale=3),
    "range": stats.lognorm(0.5, scale=0.2),
    "nugget": stats.invgamma(4, scale=0.6),
}


@pytest.mark.parametrize("kind", ["equal", "unequal", "repeated"])
def test_with_fixed_parameters_the_draws_have_the_dense_posterior(kind, rng):
    x, new, count = rng.random((150, 1)), np.linspace(-0.1, 1.1, 25)[:, None], 3500
    x = x.round(1) if kind == "repeated" else x
    model, error = hpipe.Model(KERNEL, 0.1, "linear"), rng.random(150) * (kind == "unequal")
    y = oracle.draw(model, x, rng)
    found = hpipe.gibbs(
        model,
        hpipe.prepare((x, y), error=error),
        targets=new,
        draws=count,
        warmup=0,
        seed=1,
        chains=1,
    )
    mean, covariance = oracle.dense(model, x, y, error=error).posterior(
        oracle.covariance(KERNEL, x, new),
        oracle.covariance(KERNEL, new),
        oracle.regressors("linear", new),
    )
    draws, sd = found.f.values[0], np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.11


def test_the_divergence_from_the_dense_posterior_falls_with_the_tolerance(rng):
    """A draw is linear in its normals, so unit normals give its exact covariance."""
    x, noise, kernel = (
        np.sort(rng.random(300)),
        0.05 + rng.random(300),
        hpipe.Matern(1.0, 0.02, 0.8),
    )
    k = oracle.covariance(kernel, x[:, None]) + 1e-8 * np.eye(300)
    y, gain = rng.standard_normal((300, 1)), k @ np.linalg.inv(k + np.diag(noise))
    white, divergences = np.linalg.inv(np.linalg.cholesky(k - gain @ k)), []
    for tol in (1e-4, 1e-6, 1e-9):
        solver = HodlrSolver(hpipe.HODLR(tol))
        one = Pass(hpipe.Model(kernel, 0.1), (0,), solver)
        problem = solver.problem(pose(hpipe.prepare((x, y))._store.part(0), one))
        matrix = matrix_of(problem.sites()[0])
        root, noisy = matrix.factor(np.full(300, 1e-8)).factor, matrix.factor(noise + 1e-8).factor
        draws = conditioned(
            matrix, 1e-8, noisy, noise, root.apply(np.eye(300, 601)), y, np.eye(300, 601, 300)
        )
        spread = np.linalg.svd(white @ (draws[:, :-1] - draws[:, -1:]), compute_uv=False) ** 2
        divergences.append(
            (
                (spread - 1 - np.log(spread)).sum()
                + ((white @ (draws[:, -1:] - gain @ y)) ** 2).sum()
            )
            / 2
        )
    assert divergences[0] > 100 * divergences[1] > 1e4 * divergences[2] and divergences[2] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"marginal": True},
        {"marginal": False},
        {"marginal": True, "ranges": [0.1, 0.2, 0.3, 0.5]},
        {"marginal": False, "ranges": [0.1, 0.2, 0.3, 0.5]},
        {"marginal": True, "terms": [("x", "y"), "y"], "error": 0.3},
    ],
    ids=str,
)
def test_geweke(options, rng):
    """Sweeps that alternate with fresh data must leave the parameters with their prior."""
    sites = rng.random((7, 2 if "terms" in options else 1))
    sites[0] = sites[1]
    store = hpipe.prepare((sites, rng.random(7)), error=options.get("error"))._store
    priors = {
        name: law for name, law in PRIORS.items() if name != "range" or "ranges" not in options
    }
    model = hpipe.Model(hpipe.Exponential(), mean=0.0)
    setting = setting_of(
        model,
        store,
        targets_for(store, None),
        True,
        options.get("terms"),
        priors,
        options.get("ranges"),
    )
    grids = [[curve.shape(kernel) for kernel in curve.grid_kernels()] for curve in setting.curves]
    state, kept = chain.Chain(setting, grids, rng), []
    for step in range(-200, 1500 if "terms" in options else 2500):
        f = sum(
            np.prod([walker.f[walker.curve.inputs.of_rows] for walker in term], axis=0)
            for term in state.terms
        )
        setting.table[:, -1] = f + np.sqrt(state.nugget + setting.errors) * rng.standard_normal(7)
        state.sweep(rng, options["marginal"], step < 0, False)
        kept.append(state.parameters())
    for name, values in zip(setting.names, np.array(kept[200:]).T, strict=True):
        law = priors.get(name.rpartition(".")[2])
        ranks = (
            law.cdf(values)
            if law
            else (np.searchsorted(options["ranges"], values) + rng.random(len(values))) / 4
        )
        for moment, expected in ((ranks, 1 / 2), ((ranks - 0.5) ** 2, 1 / 12)):
            batches = moment.reshape(20, -1).mean(axis=1)
            assert abs(batches.mean() - expected) < 4 * stats.sem(batches) < 0.2, name


def test_the_parameters_match_dense_quadrature(rng):
    x = rng.random((100, 1))
    y = oracle.draw(hpipe.Model(KERNEL, 0.2), x, rng) + 5
    quantiles = (np.arange(30) + 0.5) / 30
    variances, ranges = PRIORS["variance"].ppf(quantiles), PRIORS["range"].ppf(quantiles)
    logs = np.array(
        [
            [
                oracle.dense(hpipe.Model(hpipe.Matern(v, r, 1.5), 0.2), x, y).loglik(reml=True)
                for r in ranges
            ]
            for v in variances
        ]
    )
    weights, priors = (
        np.exp(logs - logsumexp(logs)),
        {name: PRIORS[name] for name in ("variance", "range")},
    )
    found = hpipe.gibbs(
        hpipe.Model(hpipe.Matern(nu=1.5), 0.2),
        hpipe.prepare((x, y)),
        priors=priors,
        draws=600,
        warmup=100,
        seed=0,
    )
    for name, values in (("variance", variances[:, None]), ("range", ranges)):
        drawn = np.log(found[name])
        assert abs(drawn.mean() - (weights * np.log(values)).sum()) < 4 * drawn.std() / np.sqrt(
            found[name].attrs["ess"]
        )
    assert found.f.dims == ("chain", "draw", "site") and found.f.attrs["r_hat"] < 1.02


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_terms_multiply_back_to_the_function(rng):
    grid = hpipe.grid(x=(0, 4, 0.2), y=(0, 4, 0.25))
    truth = -np.sin(grid.x) * (1 + grid.y)
    obs = hpipe.prepare(truth + rng.normal(0, 0.2, truth.shape))
    found = hpipe.gibbs(
        hpipe.Model(hpipe.SquaredExponential(), mean=0.0),
        obs,
        terms=[("x", "y")],
        draws=40,
        warmup=40,
        seed=0,
    ).compute()
    along_x, along_y = found["term[0].x.f"], found["term[0].y.f"]
    assert_allclose(found["term[0].scale"] * along_x * along_y, found.f, atol=1e-12)
    assert_allclose((along_x**2).mean("x_input"), 1)
    assert (along_y > 0).all() and found["term[0].scale"].std() < 0.05
    assert abs(found.f.mean(["chain", "draw"]) - truth).max() < 0.25


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_stopped_run_resumes_to_the_same_draws(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(gibbs, "_SEGMENT_DRAWS", 10)
    x = rng.random(90)
    obs, model = (
        hpipe.prepare((x, np.sin(6 * x) + rng.normal(0, 0.1, 90))),
        hpipe.Model(hpipe.Matern(nu=2.5)),
    )
    options = {
        "draws": 25,
        "warmup": 24,
        "thin": 2,
        "seed": 3,
        "chains": 1,
        "ranges": np.geomspace(0.1, 2, 9),
    }
    expected, sweep, count = hpipe.gibbs(model, obs, **options).compute(), chain.Chain.sweep, [0]

    def counted(*arguments):
        count[0] += 1
        if count[0] == 50:
            raise InterruptedError
        sweep(*arguments)

    monkeypatch.setattr(chain.Chain, "sweep", counted)
    with pytest.raises(hpipe.HpipeError):
        hpipe.gibbs(model, obs, store=tmp_path / "draws.zarr", **options)
    assert not (tmp_path / "draws.zarr").exists()
    for _ in range(2):
        xr.testing.assert_equal(
            hpipe.gibbs(model, obs, store=tmp_path / "draws.zarr", **options), expected
        )
    assert count[0] == 50 + 30
    with pytest.raises(hpipe.HpipeError, match="already exists"):
        hpipe.gibbs(model, obs, store=tmp_path / "draws.zarr", **options | {"seed": 4})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"nugget": stats.norm()}}, "cannot take"),
        ({"priors": {"nu": stats.gamma(1)}}, "not sampled"),
        ({"priors": {"variance": (1, 2)}}, "not a proper"),
        ({"ranges": []}, "grid of ranges"),
        ({"ranges": [0.1, -1]}, "positive"),
        ({"targets": np.zeros((4, 3))}, "3 columns"),
        ({"terms": [("x", "z")]}, "terms has 'z'"),
        ({"update": "marginl"}, "Did you mean"),
    ],
)
def test_bad_requests_are_refused(options, message, rng):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.gibbs(
            hpipe.Model(hpipe.Exponential()),
            hpipe.prepare((rng.random((9, 2)), rng.random(9))),
            **options,
        )
