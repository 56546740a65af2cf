"""A cloudy cube through the commands and workflows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.cli.main import main
from hpipe.cli.steps import read_result

IN_TIME = hpipe.Model(hpipe.Matern(1.0, (3.0, 3.0, 2.0), 1.5), 0.05)
WORKFLOW = """
version = 1
steps = ["validate", "fill"]
source = { path = "cube.nc", coords = "x,y,time" }
model = { path = "in_time.json" }
validate = { future = 2024-03-06 }
fill = { within = "sea.nc" }
"""


@pytest.fixture
def cube(run, rng):
    coords = {"time": pd.date_range("2024-03-01", periods=7), "y": range(4), "x": range(5)}
    cube = xr.DataArray(rng.normal(size=(7, 4, 5)), coords, name="v")
    cube = cube.where(rng.random(cube.shape) < 0.6)
    cube.to_netcdf("cube.nc")
    (cube.x + cube.y > 1).rename("sea").to_netcdf("sea.nc")
    IN_TIME.save("in_time.json")
    return cube


def test_the_commands_give_what_python_gives(run, cube):
    run("prepare cube.nc cube.zarr --coords x,y,time")
    run("fill cube.zarr in_time.json --out filled.nc")
    expected = cube.hpipe.fill(IN_TIME, coords="x,y,time")
    assert_allclose(xr.load_dataset("filled.nc")[["filled", "sd"]].to_array(), expected.to_array())
    run("fill cube.zarr in_time.json --out filled.nc")
    assert "exists" in run("fill cube.zarr in_time.json --out filled.nc --within sea.nc", 2)
    run("plot filled.nc --out filled.png")
    for option, given in (("by", "station"), ("by", "day"), ("future", "2024-03-06")):
        held = hpipe.cross_validate(IN_TIME, hpipe.open("cube.zarr"), **{option: given})
        printed = run(f"validate cube.zarr in_time.json --{option} {given}")
        assert f"{hpipe.scores(held)['rmse']:.6g}" in printed


def test_a_workflow_fills_forecasts_and_draws(run, cube):
    Path("cube.toml").write_text(WORKFLOW)
    assert f"n         {int(cube[5:].count())}" in run("run cube.toml --out out")
    filled = read_result("out/filled.zarr")
    assert_array_equal(filled.filled.notnull(), (cube.x + cube.y > 1).broadcast_like(cube))
    assert "no picture" not in Path("out/report.html").read_text()
    maps = [ax for ax in hpipe.plots.field(filled).axes if ax.get_title()]
    assert [ax.get_title() for ax in maps[-3:]] == [
        f"{name} at time = 2024-03-07" for name in ("data", "filled", "sd")
    ]
    assert len(maps) == 15 and len({ax.collections[0].get_clim() for ax in maps}) == 2
    Path("cube.toml").write_text(WORKFLOW.replace("future = 2024-03-06", 'by = "week"'))
    assert "'week'" in run("run cube.toml --out out", 2)


@pytest.mark.parametrize("at, told", [("x=0:1:1,y=0:2:1", True), ("y=0:2:1,x=0:1:1", False)])
def test_a_netcdf_map_that_gdal_would_transpose_is_pointed_out(at, told, run, capsys):
    run("prepare rain.csv placed.zarr --crs EPSG:32632")
    assert main(f"krige placed.zarr model.json --at {at} --out map.nc".split()) == 0
    assert ("GDAL" in capsys.readouterr().err) == told


def test_the_chlorophyll_cube_is_filled(data, tmp_path):
    source, workflow = data / "awkward/olci_north_sea.zarr", Path(__file__).parents[2] / "workflows"
    arguments = [workflow / "olci.toml", "--source", source, "--out", tmp_path]
    assert main(["run", *map(str, arguments)]) == 0
    found = read_result(tmp_path / "filled.zarr").compute()
    cube = xr.open_zarr(source).conc_chl.compute()
    assert found.filled.dims == cube.dims and np.isfinite(found.to_array()).all()
    assert_array_equal(found.filled.where(found.sd == 0), cube)
    beside_data = cube.isnull() & cube.shift(lon=1).notnull()
    assert found.sd.where(beside_data).median() < 0.7 * found.sd.max()
