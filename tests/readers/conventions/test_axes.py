import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.readers.observed import read_observed
from tests.surveys import MODEL, kriged, region, stations, survey

DAYS = pd.date_range("2021-05-01", periods=60)


@pytest.mark.parametrize("name", ["z", "Depth (m)", "sample_depth", "PRES", "altitude"])
def test_a_depth_along_which_sites_repeat_is_not_ignored(name):
    table = survey(10).merge(pd.DataFrame({name: [0.0, 100, 200]}), how="cross")
    in_time = table.merge(pd.DataFrame({"time": DAYS[:2]}), how="cross")
    for source, options in [(table, {}), (in_time, {"replicates": "time"})]:
        with pytest.raises(hpipe.HpipeError, match=f"recur at different values of '{name[:4]}"):
            read_observed(source, value="v", **options)
    with pytest.raises(hpipe.HpipeError, match="recur"):
        hpipe.simulate(MODEL, table)
    assert read_observed(table, value="v", coords="x,y").size == 30
    assert read_observed(table, value="v", selection={name: 100}).size == 10


def test_one_borehole_among_surface_samples_is_seen():
    table = survey(200).assign(depth=0.0)
    hole = table.iloc[[0] * 5].assign(depth=[1.0, 2, 3, 4, 5])
    with pytest.raises(hpipe.HpipeError, match="depth"):
        read_observed(pd.concat([table, hole], ignore_index=True), value="v")


def test_an_elevation_is_no_axis_and_an_unused_depth_is_told():
    table = stations().assign(elevation=np.arange(60) + 0.5)
    table.loc[1, ["lon", "lat"]] = table.loc[0, ["lon", "lat"]]
    sites = read_observed(table, value="v")
    assert (sites.geometry.axes, sites.notes) == (("lon", "lat"), "")
    quakes = hpipe.prepare(table.rename(columns={"elevation": "depth"}), value="v")
    assert "depth: not used as an axis" in repr(quakes)


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        ({"x": "utm_x", "y": "utm_y"}, DAYS),
        ({"x": "GridEast", "y": "GridNorth"}, DAYS),
        ({"x": "rechts", "y": "hoch"}, DAYS[np.arange(60) // 6]),
        ({"y": "hoch"}, None),
    ],
)
def test_no_axis_is_left_alone_beside_unusual_names(names, dates):
    table = survey().rename(columns=names)
    with pytest.raises(hpipe.HpipeError, match=f"{names['y']}.*coords"):
        read_observed(table if dates is None else table.assign(date=dates), value="v")


def test_a_stations_number_is_no_axis_but_a_series_has_its_time():
    numbered = survey().rename(columns={"x": "utm_x", "y": "utm_y"}).rename_axis("id").to_xarray()
    with pytest.raises(hpipe.HpipeError, match="utm_x, utm_y"):
        read_observed(numbered, value="v")
    series = survey().set_axis(["flux", "background", "v"], axis=1).assign(date=DAYS)
    assert read_observed(series, value="v").geometry.axes == ("date",)
    assert read_observed(survey()[["x", "v"]].rename(columns={"x": "t"})).values.name == "v"


def test_a_variable_called_t_is_not_passed_over():
    for source in (xr.Dataset({"t": region(), "q": region()}), stations().assign(t=280.0)):
        with pytest.raises(hpipe.HpipeError, match=r"which variable.*\bt\b"):
            read_observed(source)


def test_arrays_of_targets_follow_the_order_of_coords():
    table, targets = stations(), stations(8, seed=1)[["lat", "lon"]]
    expected = kriged(hpipe.prepare(table), targets)
    obs = hpipe.prepare(table, coords=["lat", "lon"])
    assert_allclose(kriged(obs, targets.to_numpy()), expected, atol=1e-9)
    predictor = hpipe.point_predictor(MODEL, obs, method="tree")
    for points in (targets, targets.to_numpy()):
        assert_allclose(predictor.predict(points)[0], expected[0], atol=1e-8)
    by_name = hpipe.prepare((table[["lat", "lon"]], table.v), coords=["lon", "lat"])
    assert_allclose(kriged(by_name, targets), expected, atol=1e-9)


def test_a_repeated_site_is_named_with_all_its_digits():
    table = survey()
    table.loc[[3, 40], ["x", "y"]] = 500_321.25, 5_757_013.0
    with pytest.raises(hpipe.HpipeError, match=r"x=500321\.25, y=5757013 "):
        hpipe.loglik(hpipe.Model(hpipe.Exponential(1.0, 300.0), 0.0), hpipe.prepare(table))


def test_an_axis_of_a_grid_that_the_observations_lack_is_told():
    with pytest.warns(hpipe.HpipeWarning, match="depth is left out"):
        hpipe.krige(
            MODEL,
            hpipe.prepare(stations()),
            hpipe.grid(lon=(5, 7, 1), lat=(45, 47, 1), depth=(0, 2, 1)),
        )


MLS = "MLS-Aura_L2GP-IWC_v02-21-c02_2007d210.he5"


@pytest.mark.parametrize(
    ("name", "value", "message", "options", "count"),
    [
        ("om-1dy11.nc", "temperature", "along 'z'", {"coords": "longitude,latitude,z"}, 2376),
        ("cr-single.nc", "temperature", "recur", {"coords": "longitude,latitude,depth"}, 3189),
        ("2902696_prof.nc", "TEMP", "LATITUDE,PRES", {"select": {"N_LEVELS": 3}}, 51),
        ("triangular_grid_ICON.nc", "S", "along 'depth'", {"select": {"depth": 10}}, 20480),
        (MLS, "IWC/L2gpValue", "also varies", {"select": {"Pressure": 100}}, 3495),
    ],
)
def test_real_profiles_never_lose_their_depth(name, value, message, options, count, data):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.prepare(data / "formats" / name, value=value)
    obs = hpipe.prepare(data / "formats" / name, value=value, method="fast", **options)
    assert obs.n_sites == count and "sphere" in repr(obs)
