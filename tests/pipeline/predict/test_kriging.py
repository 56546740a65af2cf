"""Kriging and simulation as users meet them: lazy, labelled, and calibrated."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.predict import kriging
from tests.examples import MODEL, SEPARATORS

SPHERE = hpipe.Model(hpipe.Matern(1, 3000, 1.5), 0.01)


@pytest.fixture(scope="module")
def winds():
    coords = {
        "lon": np.arange(0.0, 360, 12),
        "time": pd.date_range("2001", periods=3),
        "lat": np.arange(80.0, -81, -10),
    }
    values = np.random.default_rng(0).standard_normal((30, 3, 17))
    values[4:9, :, 3:8] = np.nan
    return xr.DataArray(values, coords, name="u", attrs={"units": "m/s"})


def test_the_sources_grid_comes_back_with_its_gaps_filled(winds):
    kriged = hpipe.krige(SPHERE, hpipe.prepare(winds, replicates="time"))
    assert kriged.prediction.dims == winds.dims and kriged.sd.attrs["units"] == "m/s"
    xr.align(kriged, winds, join="exact")
    assert kriged.sd.where(winds.isnull()).min() > kriged.sd.where(winds.notnull()).max()


def test_nothing_is_computed_until_asked(winds):
    obs = hpipe.prepare(winds, replicates="time", method=SEPARATORS)

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        kriged = hpipe.krige(SPHERE, obs, hpipe.grid(lon=(0, 360, 0.05), lat=(-90, 90, 0.05)))
    assert kriged.sd.shape == (3, 7200, 3600)
    assert np.isfinite(kriged.sd[0, :5, :5]).all()


def test_grid_tiles_agree_with_scattered_targets(winds, monkeypatch):
    obs, grid = (
        hpipe.prepare(winds.isel(time=0), method=SEPARATORS),
        hpipe.grid(lat=(-90, 90.1, 3), lon=(-200, 200, 7)),
    )
    table = hpipe.krige(SPHERE, obs, grid.coords.to_index().to_frame(index=False)).compute()
    monkeypatch.setattr(kriging, "_TILE_RESULTS", 1)
    tiled = hpipe.krige(SPHERE, obs, grid)
    assert tiled.sd.data.npartitions > 8
    assert_allclose(tiled.prediction.values.ravel(), table.prediction, atol=1e-10)


def test_noise_adds_the_nugget(winds):
    obs = hpipe.prepare(winds.isel(time=0))
    assert_allclose(
        hpipe.krige(SPHERE, obs, noise=True).sd ** 2 - hpipe.krige(SPHERE, obs).sd ** 2, 0.01
    )
    noisy, clean = (
        hpipe.simulate(SPHERE, winds, draws=20, seed=1, noise=noise) for noise in (True, False)
    )
    assert float((noisy - clean).var()) == pytest.approx(0.01, rel=0.05)


def test_a_lazy_result_outlives_its_temporary_observations(rng, tmp_path):
    kriged = hpipe.krige(
        MODEL,
        hpipe.prepare((rng.random((30, 2)), rng.random(30))),
        hpipe.grid(x=(0, 1, 0.1), y=(0, 1, 0.3)),
    )
    kriged.to_zarr(tmp_path / "out.zarr", consolidated=False)
    xr.testing.assert_identical(
        xr.open_zarr(tmp_path / "out.zarr", consolidated=False).compute(), kriged.compute()
    )
    assert kriged.sd.shape == (10, 4)


def test_conditional_draws_of_replicates_have_the_kriged_moments(winds):
    obs, targets = (
        hpipe.prepare(winds, replicates="time"),
        np.array([[70.0, 30], [200, -5], [70, 30]]),
    )
    draws, kriged = (
        hpipe.simulate(SPHERE, targets, given=obs, draws=1500, seed=0).compute(),
        hpipe.krige(SPHERE, obs, targets),
    )
    assert draws.dims == ("draw", "time", "site")
    assert (abs(draws.mean("draw") - kriged.prediction) < 4 * kriged.sd / np.sqrt(1500)).all()
    assert_allclose(draws.std("draw"), kriged.sd, rtol=0.07)
    assert_allclose(draws[..., 0], draws[..., 2])


def test_the_competition_field_is_kriged_as_well_as_exactly(data):
    field = xr.open_dataset(data / "heaton" / "simulated.nc")
    model = hpipe.Model(hpipe.Exponential(16.40771, 1 / 0.75), 0.05, 44.49105)
    kriged = hpipe.krige(
        model, hpipe.prepare(field.MaskTemp, geometry="plane"), noise=True
    ).compute()
    score = hpipe.scores(kriged, field.TrueTemp.where(field.MaskTemp.isnull()))
    assert score["n"] == 44_431 and score["rmse"] <= 0.825 and 0.94 <= score["coverage"] <= 0.965
    # Deep inside the clouds the exact maps are smooth, so a seam would be a large second
    # difference.
    deep = field.MaskTemp.isnull().rolling(lat=15, lon=15, center=True).min() == 1
    for name, most in [("prediction", 0.05), ("sd", 0.02)]:
        for dim in ("lat", "lon"):
            bend = kriged[name].shift({dim: 1}) - 2 * kriged[name] + kriged[name].shift({dim: -1})
            assert abs(bend).where(deep).max() < most
