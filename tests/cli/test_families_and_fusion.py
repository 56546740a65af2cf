"""Families, several variables and several sources, from the command line and a workflow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.main import main

WORKFLOWS = Path(__file__).parents[2] / "workflows"
pytestmark = pytest.mark.filterwarnings("ignore::hpipe.errors.HpipeWarning")


def run(*lines):
    for line in lines:
        assert main(line.split()) == 0, line


@pytest.fixture
def table(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"x": rng.random(60), "y": rng.random(60), "n": rng.integers(1, 6, 60)})
    table["a"], table["b"] = rng.binomial(table.n, table.x), table.x + rng.normal(size=60) / 5
    table.to_csv("table.csv", index=False)
    return table


def test_a_family_from_the_command_line(table, capsys):
    run(
        "prepare table.csv s.zarr --value a --trials n",
        "fit s.zarr --family binomial --nu 1.5 --range 0.5 --nugget 0 --out m.json",
        "krige s.zarr m.json --quantiles 0.1,0.9 --exceeds 0.5 --out k.csv",
        "krige s.zarr m.json --exceeds 0.5,0.7 --at x=0:1:0.25,y=0:1:0.25 --out k.tif",
        "validate s.zarr m.json --out v.csv",
    )
    assert "brier" in capsys.readouterr().out
    expected = hpipe.krige(
        hpipe.Model.load("m.json"), hpipe.open("s.zarr"), quantiles=0.9, exceeds=0.5
    )
    found = pd.read_csv("k.csv")
    assert_allclose(
        [found["quantile_0.9"], found.exceedance], [expected.quantiles[0], expected.exceedance]
    )


@pytest.mark.slow
def test_variables_and_sources_from_the_command_line(table, capsys):
    table[:30].to_csv("one.csv", index=False)
    table[30:].rename(columns={"b": "c"}).to_csv("two.csv", index=False)
    run(
        "prepare table.csv s.zarr --values a,b",
        "fit s.zarr --kernel exponential --range 0.5 --out m.json",
        "krige s.zarr m.json --at x=0:1:0.25,y=0:1:0.25 --out k.tif",
        "fill s.zarr m.json --out f.csv",
        "simulate s.zarr m.json --draws 2 --out d.nc",
        "simulate s.zarr m.json --unconditional --out u.zarr",
        "validate s.zarr m.json --out v.zarr",
        "plot d.nc --out d.png",
        "prepare one=one.csv,two=two.csv t.zarr --value one=b,two=c --footprint two=0.1",
        "fit t.zarr --kernel exponential --range 0.5 --out n.json",
        "validate t.zarr n.json --by instrument --only two",
    )
    said = capsys.readouterr().out
    assert "correlation[a,b]" in said and "bias[two]" in said and "n         30" in said
    assert xr.load_dataset("d.nc").simulation.dims == ("draw", "variable", "site")
    assert_allclose(pd.read_csv("f.csv").filled, table[["a", "b"]].values.T.ravel())


def test_the_workflow_that_fuses_aerosols(data, tmp_path):
    run(f"run {WORKFLOWS}/aerosol.toml --source {data}/modis_aod_two_supports --out {tmp_path}")
    kriged = hpipe.cli.steps.read_result(tmp_path / "kriged.tif")
    assert kriged.prediction.shape[-2:] == (71, 71) and np.isfinite(kriged.sd).all()


def test_the_workflow_that_maps_rain(data, tmp_path):
    with xr.open_dataset(data / "stage4_rain/stageiv_xyt.nc") as cube:
        part = cube.isel(time=slice(8, 14), x=slice(0, None, 4), y=slice(0, None, 4)).load()
    part.to_netcdf(tmp_path / "rain.nc")
    run(f"run {WORKFLOWS}/rain.toml --source {tmp_path}/rain.nc --out {tmp_path}/out")
    kriged = xr.open_zarr(tmp_path / "out/kriged.zarr")
    wet = float((part["Total_precipitation_surface_1_Hour_Accumulation"] > 0).mean())
    assert kriged.prediction.min() > 0 and float(kriged.exceedance.mean()) == pytest.approx(
        wet, abs=0.03
    )
