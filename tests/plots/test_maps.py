import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.pipeline.predict import kriging
from hpipe.plots import layers

LANDS_END, SUVA = (-5.71, 50.07), (178.43, -18.14)
MODEL = hpipe.Model(hpipe.Matern(1.0, 300.0, 1.5), 0.1)


def stations(rng, west, south, count=40):
    lon, lat = rng.uniform([west, south], [west + 10, south + 6], (count, 2)).T
    return pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "v": rng.normal(size=count)})


def distance_to_coast(ax, place):
    return np.nanmin(np.hypot(*(ax.lines[0].get_xydata() - place).T))


@pytest.mark.parametrize("turn", [0, 360])
def test_a_map_on_the_sphere_has_its_coast_its_aspect_and_its_data(rng, turn):
    obs = hpipe.prepare(table := stations(rng, -8, 47))
    grid = hpipe.grid(lon=(turn - 8, turn + 2.1, 0.5), lat=(47, 53.1, 0.5))
    data, prediction, _ = hpipe.plots.field(hpipe.krige(MODEL, obs, grid), obs).axes
    assert distance_to_coast(prediction, np.add(LANDS_END, (turn, 0))) < 0.05
    assert prediction.get_aspect() == pytest.approx(1 / np.cos(np.radians(50)))
    assert_allclose(data.collections[0].get_offsets()[::-1], np.c_[table.lon + turn, table.lat])
    assert_allclose(data.collections[0].get_array()[::-1], table.v)


def test_a_projected_map_has_its_coast_in_its_own_units(rng):
    grid = hpipe.grid(x=(200, 600, 20), y=(5400, 5700, 20), crs=32630)
    grid.x.attrs["units"] = grid.y.attrs["units"] = "km"
    ax = hpipe.plots.field(hpipe.krige(MODEL, hpipe.prepare(stations(rng, -8, 47)), grid)).axes[0]
    place = pyproj.Transformer.from_crs(4326, 32630, always_xy=True).transform(*LANDS_END)
    assert distance_to_coast(ax, np.divide(place, 1000)) < 4 and ax.get_aspect() == 1


def test_sites_across_the_date_line_stay_together(rng):
    ax = hpipe.plots.field(hpipe.krige(MODEL, hpipe.prepare(stations(rng, 175, -21)))).axes[0]
    assert np.ptp(ax.get_xlim()) < 11 and distance_to_coast(ax, SUVA) < 0.1
    x = ax.lines[0].get_xdata()
    assert not ((x[1:] == 180) & (x[:-1] == 180) & (np.diff(ax.lines[0].get_ydata()) != 0)).any()


def test_a_plain_plane_has_no_coast():
    field = xr.DataArray(np.eye(4, 6), {"y": np.arange(4.0), "x": np.arange(6.0)})
    (ax,) = hpipe.plots.field(field).axes
    assert not ax.lines and ax.get_aspect() == 1


def test_a_series_at_one_place_is_a_curve():
    series = xr.DataArray([1.0, 3, 2], {"time": pd.date_range("2020", periods=3)})
    (ax,) = hpipe.plots.field(series.assign_coords(lon=5.0, lat=50.0)).axes
    assert_array_equal(ax.lines[0].get_ydata(), series)


def test_only_the_sites_of_a_huge_map_that_are_shown_are_kriged(rng, monkeypatch):
    obs, counts, real = hpipe.prepare(stations(rng, -8, 47)), [], kriging.krige_points
    monkeypatch.setattr(layers, "_MOST_SITES", 2000)
    monkeypatch.setattr(
        kriging, "krige_points", lambda *given: counts.append(len(given[2])) or real(*given)
    )
    huge = hpipe.krige(MODEL, obs, hpipe.grid(lon=(-8, 2, 0.004), lat=(47, 53, 0.004)), exceeds=1)
    shown = {
        one.name: one.field for one in layers.rows_of(layers.shown_of(huge), None, 1)[0].layers
    }
    assert sum(counts) == shown["sd"].size and 1500 < sum(counts) <= 2000
    direct = hpipe.krige(MODEL, obs, shown["sd"], exceeds=1)
    assert_allclose(list(shown.values()), direct.to_array())


def test_a_thinned_map_keeps_its_mask(rng, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_SITES", 20)
    grid = hpipe.grid(lon=(-8, 2, 1), lat=(47, 53, 1))
    inside = grid.lon + grid.lat > 46
    result = hpipe.krige(MODEL, hpipe.prepare(stations(rng, -8, 47)), grid, within=inside)
    shown = layers.rows_of(result, None, 1)[0].main.field
    assert 0 < shown.count() < shown.size <= 20
    assert_allclose(shown, result.prediction.sel(lon=shown.lon, lat=shown.lat))


def test_a_result_that_was_changed_is_drawn_as_it_is(rng, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_SITES", 20)
    grid = hpipe.grid(lon=(-8, 2, 1), lat=(47, 53, 1))
    result = hpipe.krige(MODEL, hpipe.prepare(stations(rng, -8, 47)), grid)
    result["sd"].data[:] = 7.0
    assert_array_equal(layers.rows_of(result, None, 1)[0].layers[1].field, 7.0)


@pytest.mark.parametrize("as_table", [False, True])
def test_each_variable_and_day_lies_beside_its_own_data(rng, as_table):
    coords = {"time": pd.date_range("2020", periods=4), "y": np.arange(3.0), "x": np.arange(4.0)}
    cube = xr.Dataset({name: (tuple(coords), rng.normal(size=(4, 3, 4))) for name in "ba"}, coords)
    source = cube.to_dataframe().reset_index() if as_table else cube
    obs = hpipe.prepare(source, value=["b", "a"], coords=["x", "y", "time"])
    kernel = hpipe.Coregional(hpipe.Exponential(range=(2.0, 1.0)), variance=1.0, correlation=0.5)
    model = hpipe.Model(kernel, [0.1, 0.1])
    result = hpipe.krige(model, obs, cube.drop_vars(["a", "b"])).compute()
    drawn = {ax.get_title(): ax.collections[0] for ax in hpipe.plots.field(result, obs).axes}
    assert len(drawn) == 12
    last = "of a at time = 2020-01-04"
    assert_allclose(drawn[f"data {last}"].get_array(), cube.a[-1])
    assert_allclose(drawn[f"sd {last}"].get_array(), result.sd.sel(variable="a")[-1])
    titles = [
        ax.get_title() for ax in hpipe.plots.calibration(hpipe.cross_validate(model, obs)).axes
    ]
    assert titles == ["b", "b", "a", "a"]
