"""The main job on GIS files, from the command line to a map that GDAL places."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import hpipe

MODEL = hpipe.Model(hpipe.Matern(1.0, 300.0, 1.5), 0.05)
UTM = Affine(100, 0, 500_000, 0, -80, 5_758_000)


def raster(name, crs, transform, rng):
    values = rng.normal(size=(9, 12)).astype("float32")
    values[2:4, 3:6] = -9999
    shape = {"height": 9, "width": 12, "count": 1, "dtype": "float32", "nodata": -9999}
    with rasterio.open(name, "w", driver="GTiff", crs=crs, transform=transform, **shape) as file:
        file.write(values, 1)
    rows, columns = np.indices(values.shape).reshape(2, -1)
    return np.column_stack(rasterio.transform.xy(transform, rows, columns)), values.ravel()


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32632", UTM),
        ("EPSG:4326", Affine(1 / 3, 0, 5.1, 0, -1 / 3, 50.3)),
        ("EPSG:2263", Affine(100, 0, 1e6, 0, 100, 2e5)),
        ("EPSG:32632", Affine(80, 60, 500_000, 60, -80, 5_758_000)),
    ],
    ids=["utm", "degrees", "feet and south-up", "turned"],
)
def test_a_geotiff_is_kriged_onto_its_own_cells(run, rng, crs, transform):
    sites, values = raster("field.tif", crs, transform, rng)
    MODEL.save("model.json")
    run("prepare field.tif field.zarr")
    run("krige field.zarr model.json --out map.tif")
    seen, geometry = values != -9999, "sphere" if crs == "EPSG:4326" else "plane"
    twin = hpipe.prepare((sites[seen], values[seen]), geometry=geometry)
    with rasterio.open("map.tif") as found:
        assert found.crs == rasterio.CRS.from_string(crs)
        assert_allclose(found.transform[:6], transform[:6], rtol=1e-12 * bool(transform.b))
        expected = hpipe.krige(MODEL, twin, sites).to_array()
        assert_allclose(found.read().reshape(2, -1), expected, atol=1e-6)


def test_a_geopackage_of_stations_is_kriged_within_polygons_in_any_system(run, rng):
    cells, _ = raster("cells.tif", "EPSG:32632", UTM, rng)
    lon, lat = rng.uniform([9, 51.96], [9.02, 51.98], (40, 2)).T
    table = pd.DataFrame({"lon": lon, "lat": lat, "v": rng.normal(size=40)})
    points = geopandas.points_from_xy(lon, lat, crs=4326)
    geopandas.GeoDataFrame(table[["v"]], geometry=points).to_file("stations.gpkg")
    west = geopandas.GeoSeries([shapely.box(499_000, 5.75e6, 500_600, 5.76e6)], crs=32632)
    west.to_crs(3857).to_file("west.gpkg")
    model = hpipe.Model(hpipe.Matern(1.0, 0.3, 1.5), 0.05)
    model.save("model.json")
    degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*cells.T)
    expected = hpipe.krige(model, hpipe.prepare(table), np.column_stack(degrees)).to_array().values
    expected[:, cells[:, 0] > 500_600] = np.nan

    Path("w.toml").write_text(
        'steps = ["krige"]\nsource.path = "stations.gpkg"\nmodel.path = "model.json"\n'
        'targets.path = "cells.tif"\nkrige.within = "west.gpkg"\noutputs.format = "tif"'
    )
    run("run w.toml --out .")
    krige = "krige observations.zarr model.json"
    grid = "--at x=500050:501200:100,y=5757320:5758000:80 --crs EPSG:32632"
    run(f"{krige} {grid} --within west.gpkg --out grid.tif")
    for name in ("kriged.tif", "grid.tif"):
        with rasterio.open(name) as found:
            assert found.transform == UTM and found.crs.to_epsg() == 32632
            assert_allclose(found.read().reshape(2, -1), expected, atol=1e-6)

    pd.DataFrame(cells, columns=["x", "y"]).to_csv("cells.csv", index=False)
    run(f"{krige} --at cells.csv --crs EPSG:32632 --within west.gpkg --out cells.gpkg")
    found = geopandas.read_file("cells.gpkg")
    assert found.crs.to_epsg() == 32632
    assert_allclose(found.get_coordinates(), cells)
    assert_allclose(found[["prediction", "sd"]].T, expected, atol=1e-6)

    west.translate(200).to_file("west.gpkg")
    assert "already exists" in run("run w.toml --out .", 2)
    other = grid.replace("32632", "25832")
    assert "already exists" in run(f"{krige} {other} --within west.gpkg --out grid.tif", 2)


def test_a_table_is_told_its_system(run):
    run("prepare rain.csv rain.zarr --crs EPSG:27700")
    run("krige rain.zarr model.json --at x=0:1:0.5,y=0:1:0.5 --out map.tif")
    with rasterio.open("map.tif") as found:
        assert found.crs.to_epsg() == 27700


def test_a_map_in_netcdf_says_that_its_axes_are_degrees(run):
    pd.read_csv("rain.csv").rename(columns={"x": "lon", "y": "lat"}).to_csv("a.csv", index=False)
    run("prepare a.csv a.zarr")
    for out in ("map.nc", "map.tif"):
        run(f"krige a.zarr model.json --at lon=0:1:0.5,lat=0:1:0.5 --out {out}")
    result = xr.load_dataset("map.nc")
    assert [result.lon.units, result.lat.units] == ["degrees_east", "degrees_north"]
    with rasterio.open("map.tif") as found:
        assert found.crs.to_epsg() == 4326
