import subprocess
import sys
from pathlib import Path

import eccodes
import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.readers.files import as_dataset, paths_of
from hpipe.readers.formats.vector import read_shapes

CELLS = np.arange(12, dtype="int16").reshape(3, 4)
UPRIGHT = rasterio.Affine(10, 0, 500_000, 0, -10, 5_000_000)


def raster(count=1, **options):
    options = {"transform": UPRIGHT, "crs": "EPSG:32632", "dtype": "int16"} | options
    return rasterio.open("a.tif", "w", "GTiff", 4, 3, count, **options)


def system_of(dataset, name):
    return pyproj.CRS(dataset[dataset[name].attrs["grid_mapping"]].attrs["crs_wkt"]).to_epsg()


def test_bands_are_named_unpacked_and_masked():
    with raster(2, nodata=0) as file:
        file.write(np.stack([CELLS, CELLS + 1]))
        file.descriptions, file.scales, file.offsets = ("prediction", "sd"), (0.5, 1), (3, 0)
        file.write_mask(CELLS != 5)
    found = as_dataset("a.tif")
    assert_array_equal(found.prediction, np.where(np.isin(CELLS, [0, 5]), np.nan, CELLS / 2 + 3))
    assert_array_equal(found.sd, np.where(CELLS == 5, np.nan, CELLS + 1))
    assert found.sd.chunks and system_of(found, "sd") == 32632
    assert "0 in prediction" in found.attrs["hpipe_notes"]
    assert as_dataset("a.tif", "bands").bands.sizes == {"band": 2, "y": 3, "x": 4}


@pytest.mark.parametrize("transform", [UPRIGHT, rasterio.Affine(8, -6, 500, -6, -8, 900)])
def test_cells_stand_at_their_centres(transform):
    with raster(transform=transform) as file:
        file.write(CELLS, 1)
        expected = file.xy(2, 1)
    cell = as_dataset("a.tif").band_1[2, 1]
    assert_allclose([cell.x, cell.y, cell], [*expected, 9], rtol=1e-14)


def test_an_ascii_grid_is_a_raster():
    head = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value -9\n"
    Path("a.asc").write_text(head + "1 2\n-9 4\n")
    assert_array_equal(as_dataset("a.asc").band_1.sel(y=5), [np.nan, 4])


@pytest.fixture
def points(table):
    geometry = geopandas.points_from_xy(table.lon, table.lat)
    return geopandas.GeoDataFrame(table[["v"]], geometry=geometry, crs=4326)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.parquet", "a.shp.zip"])
def test_points_are_read_from_every_vector_format(name, points, table):
    points.to_parquet(name) if name.endswith("parquet") else points.to_file(name)
    before = set(Path.cwd().iterdir())
    found = as_dataset(name)
    assert_allclose([found.lon, found.lat, found.v], table.T, rtol=1e-14)
    assert pyproj.CRS(found.spatial_ref.crs_wkt).is_geographic and list(found) == ["v"]
    assert len(read_shapes(name)) == 12 and set(Path.cwd().iterdir()) == before
    assert set(map(Path, paths_of(Path(name).absolute()))) == before


def test_the_value_picks_the_layer(points):
    points.to_file("a.gpkg", layer="wells")
    points[:5].assign(w=1.0).to_file("a.gpkg", layer="springs")
    assert as_dataset("a.gpkg", "w").w.size == 5
    assert as_dataset("a.gpkg", "wells/v")["wells/v"].size == 12
    with pytest.raises(hpipe.HpipeError, match="wells/v, springs/v"):
        as_dataset("a.gpkg", "v")


def test_a_polygon_stands_inside_itself_and_an_empty_shape_nowhere():
    ring = shapely.box(0, 0, 9, 9).difference(shapely.box(1, 1, 8, 8))
    shapes = geopandas.GeoDataFrame({"v": [1, 2, 3]}, geometry=[ring, shapely.Point(), None])
    found = as_dataset(shapes)
    assert ring.contains(shapely.Point(found.x[0], found.y[0])) and found.x[1:].isnull().all()
    assert found.attrs["hpipe_notes"] == "each polygon stands at a point inside it"


def test_the_geometry_beats_stale_columns_but_not_the_value():
    shapes = geopandas.GeoDataFrame({"y": [7.0]}, geometry=[shapely.Point(1, 2, 3)], crs=32632)
    assert [as_dataset(shapes)[name].item() for name in ("x", "y", "z", "y_column")] == [1, 2, 3, 7]
    assert [as_dataset(shapes, "y")[name].item() for name in ("y", "geometry_y")] == [7, 2]


def grib(name, *messages):
    with open(name, "wb") as file:
        for keys in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, setting in (keys | {"bitmapPresent": 1}).items():
                eccodes.codes_set(message, key, setting)
            values = np.arange(float(eccodes.codes_get_size(message, "values")))
            eccodes.codes_set_values(message, np.where(values == 1, 9999, values))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def test_grib_hypercubes_gaps_and_several_files():
    aloft = {"typeOfLevel": "isobaricInhPa", "level": 500, "shortName": "t"}
    for day in (1, 2):
        grib(f"{day}.grib", {"shortName": "msl", "day": day}, aloft | {"day": day})
    assert_array_equal(as_dataset("1.grib", "t").t[0, :3], [0, np.nan, 2])
    assert list(as_dataset("*.grib", "msl").valid_time.dt.day) == [1, 2]
    assert len(list(Path.cwd().iterdir())) == 2
    with pytest.raises(hpipe.HpipeError, match="isobaricInhPa/t"):
        as_dataset("1.grib")
    Path("1.grib").write_bytes(Path("2.grib").read_bytes()[:-20])
    with pytest.raises(hpipe.HpipeError, match="cut short"):
        as_dataset("1.grib", "msl")


@pytest.mark.slow
@pytest.mark.parametrize("order", ["eccodes, pyproj, rasterio", "rasterio, pyproj, eccodes"])
def test_eccodes_and_proj_share_a_process(order):
    program = f"import {order}; print(pyproj.CRS(rasterio.CRS.from_epsg(32632)).to_epsg())"
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"32632"


def test_a_missing_library_names_its_extra(monkeypatch, points):
    points.to_file("a.gpkg")
    grib("a.grib", {})
    for library, name, extra in [("pyogrio", "a.gpkg", "vector"), ("cfgrib", "a.grib", "grib")]:
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(hpipe.HpipeError, match=rf"hpipe\[{extra}\]"):
            as_dataset(name)
