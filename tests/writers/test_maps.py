"""GeoTIFF and GeoPackage, and labels in every format, read back by the field's own libraries."""

import datetime
import decimal
import sys
from pathlib import Path
from unittest import mock

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.steps import read_result
from hpipe.writers import geotiff, rows
from hpipe.writers.output import Output
from tests.examples import MODEL

KRIGE = "krige store.zarr model.json"


def test_a_geotiff_is_north_up_and_written_in_pieces(run, monkeypatch):
    monkeypatch.setattr(geotiff, "_BLOCK", 16)
    monkeypatch.setattr(geotiff, "_NUMBERS_AT_ONCE", 300)
    run(f"{KRIGE} --at x=1:0:-0.025,y=0:1:0.05 --out map.tif")
    grid = hpipe.grid(y=(0.95, -0.01, -0.05), x=(0.025, 1.01, 0.025))
    expected = hpipe.krige(MODEL, hpipe.open("store.zarr"), grid)
    with rasterio.open("map.tif") as raster:
        assert raster.descriptions == ("prediction", "sd") and np.isnan(raster.nodata)
        assert raster.profile["tiled"] and raster.crs is None
        assert_allclose(raster.transform[:6], [0.025, 0, 0.0125, 0, -0.05, 0.975])
        assert_allclose(raster.read(), expected.to_array(), atol=1e-9)
    Path("map.tif.ovr").write_text("overviews of the old map")
    run(f"{KRIGE} --at x=0:1:0.5,y=0:1:0.5 --out map.tif --overwrite")
    assert not Path("map.tif.ovr").exists()


def test_draws_and_times_are_further_bands(tmp_path, rng):
    coords = {"lon": [170.0, 180, -170], "time": pd.date_range("2020", periods=2), "lat": [5, 4]}
    field = xr.DataArray(rng.random((3, 2, 2)), coords)
    Output(tmp_path / "a.tif", "0", False).write(xr.Dataset({"a": field, "b": -field}), "write")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions[1:3] == ("b time=2020-01-01", "a time=2020-01-02")
        assert_allclose(raster.read(4), -field.isel(time=1).T)
        assert raster.bounds == (165, 3.5, 195, 5.5)


@pytest.mark.parametrize("suffix", ["tif", "gpkg"])
def test_a_map_is_skipped_and_plotted_like_any_output(run, suffix):
    Path("w.toml").write_text(
        'steps = ["krige", "simulate"]\nsource.path = "rain.csv"\nmodel.path = "model.json"\n'
        f'targets.grid = {{ x = [0, 1, 0.25], y = [0, 1, 0.5] }}\noutputs.format = "{suffix}"'
    )
    run("run w.toml --out .")
    assert Path("report.html").read_text().count("<img") == 7
    stamp = Path(f"kriged.{suffix}").stat().st_mtime_ns
    run(f"{KRIGE} --at x=0:1:0.25,y=0:1:0.5 --out kriged.{suffix}")
    assert "already exists" in run(f"{KRIGE} --at x=0:1:0.2,y=0:1:0.5 --out kriged.{suffix}", 2)
    assert Path(f"kriged.{suffix}").stat().st_mtime_ns == stamp and not list(Path().glob(".*"))
    assert not list(Path().glob("*.xml"))


@pytest.mark.parametrize("suffix", ["tif", "gpkg"])
def test_a_map_that_was_stopped_goes_on(run, suffix, monkeypatch):
    line = f"{KRIGE} --at x=0:1:0.25,y=0:1:0.5 --out map.{suffix}"
    with monkeypatch.context() as stopped:
        stopped.setattr(Output, "_publish_file", mock.Mock(side_effect=KeyboardInterrupt))
        run(line, 130)
    assert not Path(f"map.{suffix}").exists()
    monkeypatch.setattr("hpipe.writers.draft._write", None)  # no chunk is computed again
    run(line)
    assert read_result(f"map.{suffix}").sd.count() == 8


def test_what_a_format_cannot_hold_is_refused_before_any_work(run, monkeypatch):
    xr.Dataset(coords={"x": [0, 0.1, 0.3], "y": [0, 1.0]}).to_netcdf("uneven.nc")
    monkeypatch.setattr(hpipe, "krige", None)
    assert "regular grid" in run(f"{KRIGE} --out map.tif", 2)
    assert "even steps" in run(f"{KRIGE} --at uneven.nc --out map.tif", 2)
    assert "not a map" in run("sweep store.zarr model.json --out map.gpkg", 2)
    for module, library, out, extra in (
        ("geotiff", "rasterio", "map.tif", "hpipe[raster]"),
        ("geopackage", "pyogrio", "map.gpkg", "hpipe[vector]"),
    ):
        monkeypatch.delitem(sys.modules, f"hpipe.writers.{module}", raising=False)
        monkeypatch.setitem(sys.modules, library, None)
        assert extra in run(f"{KRIGE} --out {out}", 2)
    assert not list(Path().glob("*map*"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv", "parquet", "gpkg"])
def test_odd_labels_reach_every_format(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(rows, "_ROWS", 2)
    labels = {
        "x": [1.0, 2, 3],
        "y": [4.0, 5, 6],
        "station name": np.array([None, "b", 7], dtype=object),
        "wind m/s": [decimal.Decimal("1.5"), None, decimal.Decimal(2)],
        "fid": [9, 9, 2],
        "SD": [True, False, True],
        "soil": pd.Categorical(["clay", "sand", "clay"]),
        "day": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        "seen": pd.date_range("2020", periods=3, tz="Asia/Tokyo"),
    }
    result = xr.Dataset(
        {"sd": ("site", [0.1, 0.2, 0.3])}, {name: ("site", one) for name, one in labels.items()}
    )
    result["x"].attrs = {"checked": True, "by": None}
    path = tmp_path / f"out.{suffix}"
    Output(path, "0", False).write(result.assign(sd=result.sd.variable.chunk(2)), "write")
    readers = {"csv": pd.read_csv, "parquet": pd.read_parquet, "gpkg": geopandas.read_file}
    found = readers.get(suffix, lambda path: xr.load_dataset(path).to_dataframe())(path)
    assert list(found["station name"][1:]) == ["b", "7"] and list(found.sd) == [0.1, 0.2, 0.3]
    assert_allclose(found.filter(regex="wind m.s").iloc[:, 0], [1.5, np.nan, 2])
    assert list(found.fid) == [9, 9, 2] and list(found.soil) == ["clay", "sand", "clay"]
    assert list(found.filter(regex="SD").iloc[:, 0]) == [True, False, True]
    assert list(pd.to_datetime(found.day).dt.day) == [1, 2, 3]
    assert list(pd.to_datetime(found.seen, utc=True)) == list(labels["seen"])
    assert suffix != "gpkg" or list(found.geometry.y) == [4, 5, 6]
