"""A plan follows the field's shape, and says so when it does not suit a model."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hpipe
from tests import oracle
from tests.shapes import TURNED, records, rough_field

RNG = np.random.default_rng(0)
WELLS = records(50, 0.5 * np.arange(40))
IN_WELLS = hpipe.Model(hpipe.Matern(1.0, (300.0, 300.0, 2.0), 1.5), 0.01, 0.0)
LOGS, BETWEEN = rough_field(WELLS / [300, 300, 2]), RNG.random((100, 3)) * [1000, 1000, 19.5]
SQUARE = RNG.random((2000, 2))
AT_AN_ANGLE = hpipe.Model(hpipe.Matern(1.0, (0.6, 0.03), 1.5, angle=30.0), 0.01, 0.0)
STREAKS = rough_field(SQUARE @ TURNED.T)


@pytest.fixture(scope="module")
def misplanned():
    return hpipe.prepare((WELLS, LOGS), method="balanced", scales=(1, 1, 1))


def error_in_sds(model, obs, exact, targets):
    found, truth = (hpipe.krige(model, one, targets).compute() for one in (obs, exact))
    return float(np.sqrt((((found.prediction - truth.prediction) / truth.sd) ** 2).mean()))


CALLS = {
    "loglik": lambda obs: hpipe.loglik(IN_WELLS, obs),
    "krige": lambda obs: hpipe.krige(IN_WELLS, obs, BETWEEN),
    "simulate": lambda obs: hpipe.simulate(IN_WELLS, BETWEEN, given=obs),
    "average": lambda obs: hpipe.average(IN_WELLS, obs, BETWEEN),
    "cross_validate": lambda obs: hpipe.cross_validate(IN_WELLS, obs),
    "sweep": lambda obs: hpipe.sweep([IN_WELLS] * 3, obs),
    "covariance": lambda obs: hpipe.covariance(IN_WELLS, obs),
    "point_predictor": lambda obs: hpipe.point_predictor(IN_WELLS, obs),
    "LogLikelihood": lambda obs: list(
        map(hpipe.LogLikelihood(hpipe.Model(IN_WELLS.kernel), obs), [[0.01], [0.02]])
    ),
    "fit": lambda obs: hpipe.fit(hpipe.Model(IN_WELLS.kernel), obs),
}


@pytest.mark.parametrize("call", CALLS)
def test_each_call_warns_once_of_a_plan_that_does_not_suit(call, misplanned):
    with pytest.warns(hpipe.HpipeWarning, match="another shape") as caught:
        CALLS[call](misplanned)
    assert len(caught) == 1


def test_the_remedy_works(misplanned):
    exact = hpipe.prepare((WELLS, LOGS), method="exact")
    with pytest.warns(hpipe.HpipeWarning) as caught:
        assert error_in_sds(IN_WELLS, misplanned, exact, BETWEEN) > 0.3
    scales = ast.literal_eval(re.search(r"scales=(\{.*\})", str(caught[0].message))[1])
    mended = hpipe.prepare((WELLS, LOGS), method="balanced", scales=scales)
    assert error_in_sds(IN_WELLS, mended, exact, BETWEEN) < 0.15


def test_a_turned_model_is_its_own_remedy():
    plain = hpipe.prepare((SQUARE, STREAKS), method="fast", scales=(1, 1))
    with pytest.warns(hpipe.HpipeWarning, match="scales=model"):
        before = hpipe.loglik(AT_AN_ANGLE, plain)
    mended = hpipe.prepare((SQUARE, STREAKS), method="fast", scales=AT_AN_ANGLE)
    assert hpipe.loglik(AT_AN_ANGLE, mended) > before + 10


@pytest.mark.parametrize(
    "kernel",
    [
        hpipe.Matern(1.0, (0.2, 0.1), 1.5),
        hpipe.Matern(1.0, (1e-4, 1e-6), 1.5),
        hpipe.Matern(1.0, 0.1, 0.5) + hpipe.Matern(0.3, (1.0, 0.02), 1.5),
    ],
    ids=["near", "too short to matter", "several metrics"],
)
def test_no_warning_where_the_shape_hardly_matters(kernel):
    obs = hpipe.prepare((SQUARE, STREAKS), method="balanced", scales=(1, 1))
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(hpipe.loglik(hpipe.Model(kernel, 0.01), obs))


def test_a_neighbouring_subtree_is_looked_at():
    """Each subtree is one day's map, in which the plan is as good as any."""
    sites = records(400, np.arange(4.0))
    model = hpipe.Model(hpipe.Matern(1.0, (100.0, 100.0, 20.0), 1.5), 0.01)
    method = hpipe.Separators(subtree=400)
    obs = hpipe.prepare((sites, 0 * sites[:, 0]), method=method, scales=(1, 1, 1e-4))
    with pytest.warns(hpipe.HpipeWarning, match="another shape"):
        hpipe.loglik(model, obs)


def test_a_fit_reports_its_loss_and_warns_of_a_large_one():
    model, source = hpipe.Model(hpipe.Matern(nu=1.5, anisotropic=True)), (SQUARE, STREAKS)
    fit = hpipe.fit(model, hpipe.prepare(source, method="balanced"))
    exact = hpipe.loglik(fit.model, hpipe.prepare(source, method="exact"))
    assert fit.converged and fit.n_evaluations <= 15
    assert 0 <= fit.loss < 5 and abs(exact - fit.loglik) < 5
    assert "the approximation loses about" in repr(fit)
    with pytest.warns(hpipe.HpipeWarning, match="could change the estimates"):
        poor = hpipe.fit(
            hpipe.Model(fit.model.kernel), hpipe.prepare(source, method=hpipe.Separators(0.3, 1))
        )
    assert poor.loss == pytest.approx(exact - poor.loglik, rel=0.5)


def test_a_sheared_plan_serves_every_way_of_predicting(tmp_path):
    obs = hpipe.prepare((SQUARE, STREAKS), method=hpipe.Separators(subtree=300))
    exact = hpipe.prepare((SQUARE, STREAKS), method="exact")
    grid = hpipe.grid(x=(0, 1, 0.05), y=(0, 1, 0.05))
    assert obs._store.manifest.header.shape.shear
    assert error_in_sds(AT_AN_ANGLE, obs, exact, grid) < 0.1
    hpipe.point_predictor(AT_AN_ANGLE, obs).save(tmp_path / "p.npz")
    targets = RNG.random((200, 2))
    kriged = hpipe.krige(AT_AN_ANGLE, exact, targets).compute()
    errors = hpipe.PointPredictor.load(tmp_path / "p.npz").predict(targets)[0] - kriged.prediction
    assert float(np.sqrt(((errors / kriged.sd) ** 2).mean())) < 0.1
    held = [hpipe.cross_validate(AT_AN_ANGLE, one, blocks=0.1).compute() for one in (obs, exact)]
    assert_allclose(held[0].sd, held[1].sd, rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_stretching_an_axis_and_its_range_together_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    sites, targets = rng.random((2000, 3)), rng.random((50, 3))
    values, answers = rough_field(sites / 0.4, seed=seed), []
    for stretch in (np.ones(3), 10 ** rng.uniform(-6, 6, 3)):
        model = hpipe.Model(hpipe.Matern(1.0, tuple(0.4 * stretch), 1.5), 0.01)
        obs = hpipe.prepare((sites * stretch, values), method="balanced")
        drawn = hpipe.simulate(model, sites * stretch, method="fast", seed=0).values
        answers.append(
            (hpipe.loglik(model, obs), hpipe.krige(model, obs, targets * stretch), drawn)
        )
    (one, kriged, drawn), (other, again, redrawn) = answers
    assert one == pytest.approx(other, abs=10)
    assert float(np.sqrt((((kriged.prediction - again.prediction) / kriged.sd) ** 2).mean())) < 0.15
    assert_allclose(drawn, redrawn, atol=1e-6)


def test_the_sphere_with_depth_and_time(rng):
    axes, low, high = ["lon", "lat", "depth", "time"], [0, 0, 0, 0], [40, 40, 1000, 100]
    sites, targets = (rng.uniform(low, high, (n, 4)) for n in (1500, 100))
    ranges = np.array([3000.0, 3000.0, 3000.0, 300.0, 200.0])
    points, places = (oracle.on_sphere(x) / ranges for x in (sites, targets))
    round_model = hpipe.Model(hpipe.Exponential(1.0, 1.0), 0.05, 0.0)
    model = hpipe.Model(hpipe.Exponential(1.0, tuple(ranges[2:])), 0.05, 0.0)
    values = oracle.draw(round_model, points, rng)
    dense = oracle.dense(round_model, points, values)
    cross, prior = (oracle.covariance(round_model.kernel, x, places) for x in (points, places))
    mean, spread = dense.posterior(cross, prior, np.empty((100, 0)))
    table = pd.DataFrame(sites, columns=axes).assign(v=values)

    obs = hpipe.prepare(table, coords=axes, method=hpipe.Separators(subtree=400))
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), abs=10)
    kriged = hpipe.krige(model, obs, pd.DataFrame(targets, columns=axes)).compute()
    assert np.sqrt(np.mean((kriged.prediction.values - mean) ** 2 / np.diag(spread))) < 0.15
    assert_allclose(kriged.sd, np.sqrt(np.diag(spread)), rtol=0.05)
    assert np.isfinite(hpipe.cross_validate(model, obs, blocks=1000.0).prediction).all()


def test_a_periodic_factor_that_separators_cannot_screen_is_reported(rng):
    sites = records(15, np.arange(40.0))
    table = pd.DataFrame(sites, columns=["x", "y", "time"]).assign(v=rng.normal(size=len(sites)))
    space = hpipe.Matern(1.0, 500.0, 2.5, axes=("x", "y"))
    model = hpipe.Model(space * hpipe.Periodic(period=7.0, gamma=1.0, axes="time"), 0.001)
    options = {"coords": ["x", "y", "time"], "scales": (500, 500, 2)}
    with pytest.warns(hpipe.HpipeWarning, match="do not screen a periodic kernel"):
        hpipe.loglik(model, hpipe.prepare(table, method="balanced", **options))
    assert np.isfinite(hpipe.loglik(model, hpipe.prepare(table, method="exact", **options)))
