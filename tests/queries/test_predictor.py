"""The "tree" method, and what all predictors share."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from tests import oracle, tree_oracle
from tests.examples import CHEN_STEIN, METHODS, MODEL, SEPARATORS, TURNED_SUM, cloudy

SHORT = hpipe.Model(hpipe.Wendland(1.0, 0.1), 0.2)


def check_against_krige(model, obs, targets):
    mean, variance = hpipe.point_predictor(model, obs, method="tree").predict(targets)
    kriged = hpipe.krige(model, obs, targets, noise=True).compute()
    assert_allclose(mean, kriged.prediction.transpose("site", ...), atol=1e-9, rtol=0)
    assert_allclose(variance, (kriged.sd**2).isel(replicate=0, missing_dims="ignore"), rtol=1e-9)


@pytest.mark.parametrize("method", [*METHODS, "hodlr"], ids=repr)
def test_the_tree_equals_krige(method, rng):
    sites, heights = cloudy(rng, 600), rng.random((600, 1))
    sites[:20] = sites[20:40]
    obs = hpipe.prepare((sites, rng.normal(9, 1, (600, 2))), covariates=heights, method=method)
    model = hpipe.Model(
        TURNED_SUM, 0.1, "linear", log_sd={obs._store.manifest.header.covariates[0]: 0.4}
    )
    check_against_krige(model, obs, rng.uniform(-0.1, 1.1, (80, 3)))


def test_the_tree_on_a_globe_in_time_with_named_columns(rng):
    def table(n):
        days = pd.Timestamp("2020") + pd.to_timedelta(rng.uniform(0, 9, n), "D")
        return pd.DataFrame(
            {"time": days, "lat": rng.uniform(-90, 90, n), "lon": rng.uniform(-180, 360, n)}
        )

    options = {"coords": "lon,lat,time", "covariates": "lat", "method": SEPARATORS}
    obs = hpipe.prepare(table(500).assign(v=rng.random(500)), **options)
    check_against_krige(hpipe.Model(hpipe.Matern(1.0, (4000, 5), 0.8), 0.1), obs, table(40))


def test_the_tree_with_a_kernel_in_python(rng):
    obs = hpipe.prepare((rng.random(400), rng.random(400)), method=SEPARATORS)
    kernel = hpipe.QuasiPeriodic(1.0, 0.3, 0.1, 2.0) + hpipe.Exponential(0.3, 0.1)
    check_against_krige(hpipe.Model(kernel, 0.1), obs, rng.random(30))


@pytest.mark.parametrize("method", [SEPARATORS, CHEN_STEIN], ids=repr)
def test_covariances_across_leaves_are_those_of_the_trees_own_law(method, rng):
    sites, targets = cloudy(rng, 500), rng.random((30, 2))
    values = oracle.draw(MODEL, sites, rng)
    obs = hpipe.prepare((sites, values), method=method)
    dense = oracle.dense(MODEL, sites, values, tree_oracle.implied(obs._store, MODEL.kernel, sites))
    law = tree_oracle.with_targets(obs._store, MODEL.kernel, sites, targets, MODEL.nugget)
    spread = dense.posterior(*law, np.ones((30, 1)))[1]
    predictor = hpipe.point_predictor(MODEL, obs, method="tree")
    assert_allclose([predictor.covariance(one, targets) for one in targets], spread, atol=1e-7)


@pytest.fixture(params=["tree", "product-tree", "hybrid-dense"])
def predictor(request, rng):
    obs = hpipe.prepare((rng.random((500, 2)), rng.random(500)), method=SEPARATORS)
    return hpipe.point_predictor(SHORT, obs, tol=1e-5, method=request.param)


def test_threads_and_any_layout_give_the_same_answers(predictor, rng):
    batches = rng.random((16, 400, 2)).astype(np.float32).astype(float)
    expected = [predictor.predict(batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(predictor.predict, batches)), expected)
    wide, frozen = np.repeat(batches[0], 2, axis=1), batches[0].copy()
    frozen.flags.writeable = False
    for form in (
        wide[:, ::2],
        frozen,
        frozen.astype("f4"),
        np.asfortranarray(frozen),
        frozen.tolist(),
    ):
        assert_array_equal(predictor.predict(form), expected[0])
    assert_array_equal(predictor.predict(frozen[3]), np.array(expected[0])[:, 3:4])
    assert predictor.predict(np.zeros((0, 2)))[1].shape == (0,)


def test_a_saved_predictor_gives_the_same_answers(predictor, rng, tmp_path):
    path, points = tmp_path / "p.npz", rng.random((50, 2))
    predictor.save(path)
    predictor.save(path)
    loaded = hpipe.PointPredictor.load(path)
    assert repr(loaded) == repr(predictor) and loaded.model == SHORT
    assert_array_equal(loaded.predict(points), predictor.predict(points))
    with np.load(path, allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind in "biuf" for name in arrays)
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    for content in (raw, raw[:900], b"notes"):
        path.write_bytes(content)
        with pytest.raises(hpipe.HpipeError, match="damaged"):
            hpipe.PointPredictor.load(path)
    with pytest.raises(hpipe.HpipeError, match="overwrite=True"):
        predictor.save(path)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.1, 0.2], [np.nan, 0.1]], "row 1"),
        ([np.inf, 0.1], "finite numbers"),
        (np.zeros((4, 3)), "2 columns x, y"),
        (["a", "b"], "numbers"),
    ],
)
def test_bad_points_are_refused(predictor, points, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        predictor.predict(points)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SHORT, {"method": "product tree"}, "Did you mean 'product-tree'"),
        (SHORT, {"tol": 0}, "positive"),
        (SHORT, {"tol": 1e-17, "method": "direct"}, "Give a tol above"),
        (hpipe.Model(hpipe.Wendland()), {}, "incomplete"),
        (hpipe.Model(hpipe.FIC(MODEL.kernel, [[0, 0]]), 0.1), {"method": "direct"}, "tree"),
        (hpipe.Model(hpipe.FIC(MODEL.kernel, [0, 1]), 0.1), {}, "one column for each axis"),
    ],
)
def test_bad_requests_are_refused(model, options, message, rng):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.point_predictor(
            model, hpipe.prepare((rng.random((50, 2)), rng.random(50))), **options
        )


def test_a_large_tree_is_read_from_disk(rng, tmp_path, monkeypatch):
    obs = hpipe.prepare((rng.random((400, 2)), rng.random(400)), method=SEPARATORS)
    points = rng.random((50, 2))
    held = hpipe.point_predictor(MODEL, obs, method="tree")
    monkeypatch.setattr("hpipe.queries.shelf.HELD_BYTES", 1000)
    monkeypatch.setattr("hpipe.queries.archive._STRETCH", 1000)
    built = hpipe.point_predictor(MODEL, obs, method="tree")
    built.save(path := tmp_path / "tree.npz")
    loaded = hpipe.PointPredictor.load(path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    for one in (built, loaded):
        assert "on disk" in repr(one) and sys.getsizeof(one) < sys.getsizeof(held) / 4
        assert np.array_equal(one.predict(points), held.predict(points))
        assert np.array_equal(one.covariance(points, points[0]), held.covariance(points, points[0]))
    with pytest.raises(hpipe.HpipeError, match="damaged"):
        hpipe.PointPredictor.load(path)
