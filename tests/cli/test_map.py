"""`hpipe map`: what it chooses, and that its workflow repeats it."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.mapping.grids import targets_for_map
from hpipe.cli.mapping.models import model_for_map
from hpipe.cli.mapping.toml import toml_of
from hpipe.cli.parser import make_parser
from hpipe.cli.steps import read_result
from hpipe.pipeline.observations import store_of

pytestmark = pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")


def test_a_file_becomes_a_map_that_its_workflow_repeats(run):
    printed = run("map rain.csv --crs 32632 --step 0.1 --out maps/rain.tif")
    assert "The model: a Matérn" in printed and "11 × 11 cells of 0.1 m" in printed
    model = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1)), obs := hpipe.open("store.zarr")).model
    expected = hpipe.krige(model, obs, hpipe.grid(y=(1, -0.05, -0.1), x=(0, 1.05, 0.1)))
    with rasterio.open("maps/rain.tif") as raster:
        assert raster.crs.to_epsg() == 32632
        assert_allclose(raster.read(), expected.to_array(), atol=1e-6)
    stamp = Path("maps/rain.tif").stat().st_mtime_ns
    assert printed.partition("Maximum")[2].startswith(
        run("run maps/rain.toml").partition("Maximum")[2]
    )
    assert Path("maps/rain.tif").stat().st_mtime_ns == stamp
    assert "--overwrite" in run("map rain.csv --crs 32632 --step 0.2 --out maps/rain.tif", 2)
    assert "is the input" in run("map rain.csv --out rain.csv --overwrite", 2)


def test_a_mistake_in_the_output_comes_before_the_fit_and_leaves_no_workflow(run):
    assert "regular grid" in run("map rain.csv --at rain.csv --out a.tif", 2)
    Path("a.nc").write_text("mine")
    assert "already exists" in run("map rain.csv --out a.nc", 2)
    assert not Path("a.toml").exists() and not Path("a-hpipe/model.json").exists()


@pytest.mark.parametrize(
    ("draw", "options", "family", "transform"),
    [
        (lambda rng: rng.normal(9, 1, 200), "", "gaussian", None),
        (lambda rng: rng.lognormal(0, 1, 200), "", "gaussian", "log"),
        (lambda rng: rng.lognormal(0, 1, 200), "--family gaussian", "gaussian", None),
        (lambda rng: rng.integers(0, 2, 200), "", "binomial", None),
        (lambda rng: rng.poisson(1, 200), "", "poisson", None),
        (lambda rng: rng.normal(0, 1, 200).clip(0), "", "tweedie", None),
    ],
)
def test_the_model_suits_the_values(rng, draw, options, family, transform):
    store = store_of(hpipe.prepare((rng.random((200, 2)), draw(rng))))
    model = model_for_map(make_parser().parse_args(f"map a --out b {options}".split()), store)[0]
    assert (model.family, model.transform) == (family, transform)


def test_the_grid_holds_the_sites_across_the_date_line_and_on_their_days(rng):
    lon, lat = rng.uniform([170, -20], [190, -10], (60, 2)).T
    days = pd.date_range("2020", periods=4)
    table = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "time": days.repeat(15)})
    obs = hpipe.prepare(table.assign(v=lat), coords="lon,lat,time")
    grid = hpipe.grid(**targets_for_map(store_of(obs), None, ".nc")[0]["grid"])
    assert list(grid.dims) == ["time", "lat", "lon"] and (grid.time.values == days).all()
    for axis, values in ((grid.lon, lon), (grid.lat, lat)):
        assert 0 <= values.min() - axis[0] < 0.1 and 0 <= axis[-1] - values.max() < 0.1


def test_any_name_survives_the_workflow():
    document = {
        "title": 'a"\\\n\x7f🌧',
        "source": {"select": {"p (hPa)": "5"}, "missing": [-np.inf]},
    }
    assert tomllib.loads(toml_of(document, ["one\nsteps = 2"])) == document


@pytest.mark.slow
def test_days_and_variables_are_mapped_and_read_back_by_name(run):
    table = pd.read_csv("rain.csv")[:40].merge(
        pd.DataFrame({"date": ["2020-01-01", "2020-01-02"]}), "cross"
    )
    noise = np.random.default_rng(1).normal(size=(2, 80))
    table.assign(rain=table.rain + noise[0], snow=noise[1] - table.rain).to_csv(
        "two.csv", index=False
    )
    assert "--coords x,y,date" in run("map two.csv --values snow,rain --step 0.25 --out two.tif")
    model, obs = hpipe.Model.load("two-hpipe/model.json"), hpipe.open("two-hpipe/observations.zarr")
    found = read_result("two.tif").sel(variable="rain", date="2020-01-02")
    expected = hpipe.krige(model, obs, found.sd).sel(variable="rain", date="2020-01-02")
    assert_allclose(found.prediction, expected.prediction)
    assert "Data of rain, date = 2020-01-02" in Path("two-hpipe/report.html").read_text("utf-8")
