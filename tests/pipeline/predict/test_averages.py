import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.predict import averages
from hpipe.runtime import spilling
from tests import oracle
from tests.examples import CHEN_STEIN, MODEL, cloudy
from tests.tree_oracle import from_conditionals, read_plan

LINEAR = hpipe.Model(MODEL.kernel, 0.05, "linear")
GRID = hpipe.grid(x=(0, 1, 0.05), y=(0, 1, 0.1))
POINTS = np.stack(np.meshgrid(GRID.x, GRID.y, indexing="ij"), -1).reshape(-1, 2)


@pytest.mark.parametrize("method", ["exact", CHEN_STEIN], ids=str)
def test_blocks_and_regions_match_dense_algebra(method, rng, monkeypatch):
    monkeypatch.setattr(averages, "_BATCH", 5)
    monkeypatch.setattr(spilling, "BUDGET", 0)
    sites = cloudy(rng, 400)
    y = oracle.draw(MODEL, sites, rng, 2)
    obs = hpipe.prepare((sites, y), method=method)
    k = from_conditionals(read_plan(obs._store), MODEL.kernel, sites, POINTS)
    dense = oracle.dense(LINEAR, sites, y, k[:400, :400])
    mean, covariance = dense.posterior(
        k[:400, 400:], k[400:, 400:], oracle.regressors("linear", POINTS), 1
    )

    def check(found, weights):
        weights = weights / weights.sum(axis=1, keepdims=True)
        found = found.isel(replicate=1)
        assert_allclose(found.prediction.values.ravel(), weights @ mean, atol=1e-6)
        assert_allclose(
            found.sd.values.ravel() ** 2, np.diag(weights @ covariance @ weights.T), rtol=2e-6
        )

    i, j = np.divmod(np.arange(200), 10)
    blocks = hpipe.average(LINEAR, obs, GRID, blocks={"x": 5, "y": 4})
    assert_allclose(blocks.x, [0.1, 0.35, 0.6, 0.85])
    check(blocks, 1.0 * (i // 5 * 3 + j // 4 == np.arange(12)[:, None]))

    names, weights = np.where(i < 7, "west", np.where(j < 5, "south", "")), rng.random(200)
    regions = hpipe.average(LINEAR, obs, POINTS, regions=names, weights=weights)
    assert list(regions.region.values) == ["south", "west"]
    check(regions, weights * (names == regions.region.values[:, None]))
    check(hpipe.average(LINEAR, obs, regions=(GRID.y > 0.45) & (GRID.x > -1)), 1.0 * (j >= 5)[None])


def test_separators_give_nearly_the_exact_variance(rng):
    sites = cloudy(rng, 500)
    source = (sites, oracle.draw(MODEL, sites, rng))
    exact, tree = (
        hpipe.average(MODEL, hpipe.prepare(source, method=method), GRID, blocks={"x": 10, "y": 5})
        for method in ("exact", hpipe.Separators(3, 200, subtree=150))
    )
    assert_allclose(tree.sd, exact.sd, rtol=0.01)
    assert (abs(tree.prediction - exact.prediction) < 0.1 * exact.sd).all()


def test_a_global_mean_is_weighted_by_area(rng):
    field = xr.DataArray(
        rng.random((6, 9)), {"lat": np.linspace(-75, 75, 6), "lon": np.arange(0, 360, 40)}
    )
    model, obs = hpipe.Model(hpipe.Exponential(1.0, 3000.0), 0.1), hpipe.prepare(field)
    expected = hpipe.krige(model, obs).prediction.weighted(np.cos(np.radians(field.lat))).mean()
    assert float(hpipe.average(model, obs).prediction) == pytest.approx(float(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": {"z": 2}}, "no dimension 'z'"),
        ({"regions": np.zeros(3)}, "does not match"),
        ({"regions": np.zeros((20, 10), bool)}, "No target"),
        ({"weights": -1.0}, "negative"),
        ({"regions": True, "blocks": {}}, "both"),
    ],
)
def test_bad_regions_are_refused(options, message, rng):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.average(MODEL, hpipe.prepare((rng.random((9, 2)), rng.random(9))), GRID, **options)
