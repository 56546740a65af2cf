import subprocess
import sys

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.predict.targets import targets_for
from hpipe.readers.observed import read_observed
from tests.surveys import (
    EAST,
    MODEL,
    NORTH,
    kriged,
    likelihood,
    near,
    plot,
    raster,
    region,
    stations,
    survey,
)

TO_DEGREES = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
TO_UTM = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform


def by_hand(transform, x, y):
    return np.column_stack([one.ravel() for one in transform(*np.meshgrid(x, y))])


def system_of(result):
    return pyproj.CRS(result[result.prediction.attrs["grid_mapping"]].attrs["crs_wkt"])


def in_km(field):
    return field.assign_coords({n: (field[n] / 1000).assign_attrs(units="km") for n in "xy"})


def test_a_raster_in_degrees_is_on_the_sphere():
    assert likelihood(raster(region(), 4326)) == near(likelihood(region()))
    assert likelihood(raster(region(), 4326), coords="y,x") == near(likelihood(region()))
    assert not read_observed(raster(region(), 4326), geometry="plane").geometry.sphere
    obs = hpipe.prepare(stations())
    assert_allclose(kriged(obs, raster(region(), 4326)), kriged(obs, region()), atol=1e-9)


def test_stations_in_degrees_krige_onto_a_projected_raster():
    obs, targets = hpipe.prepare(stations()), raster(plot(), 32632)
    expected = kriged(obs, by_hand(TO_DEGREES, targets.x, targets.y))
    for one in (targets, in_km(targets)):
        result = hpipe.krige(MODEL, obs, one)
        assert_allclose(result.prediction.values.ravel(), expected[0], atol=1e-9)
        assert result.prediction.dims == ("y", "x") and (result.x == one.x).all()
        back = pyproj.Transformer.from_crs(system_of(result), 32632, always_xy=True)
        assert_allclose(back.transform(result.x[0], result.y[-1]), [EAST, NORTH])
    assert result.x.attrs == {
        "standard_name": "projection_x_coordinate",
        "axis": "X",
        "units": "km",
    }


@pytest.mark.parametrize("order", ["x,y", "y,x"])
def test_projected_samples_krige_onto_degrees(order):
    lon, lat = np.linspace(9.002, 9.012, 4), np.linspace(51.971, 51.965, 3)
    expected = kriged(hpipe.prepare(survey()), by_hand(TO_UTM, lon, lat))
    obs = hpipe.prepare(survey(), coords=order, crs=32632)
    plain = xr.DataArray(np.ones((3, 4)), {"lat": lat, "lon": lon})
    for targets in (plain, raster(plain, 4326)):
        assert_allclose(kriged(obs, targets), expected, atol=1e-9)
        assert system_of(hpipe.krige(MODEL, obs, targets)).to_epsg() == 4326
    assert "UTM zone 32N (EPSG:32632)" in repr(obs)
    assert system_of(hpipe.krige(MODEL, obs, plot())).to_epsg() == 32632
    with pytest.raises(hpipe.HpipeError, match="state no reference system"):
        hpipe.krige(MODEL, hpipe.prepare(survey()), raster(plain, 4326))


def test_a_large_grid_is_transformed_lazily():
    targets = hpipe.grid(x=(4e5, 6e5, 10), y=(5e6, 5.2e6, 10), crs=32632)
    lon, lat = targets_for(hpipe.prepare(stations())._store, targets).coordinates
    assert lon.chunks and lon.size == 20_000**2
    corner = {"x": 700, "y": -1}
    assert_allclose([lon[corner], lat[corner]], TO_DEGREES(407_000, 5_199_990))


def test_a_projected_source_with_longitudes_stays_on_the_sphere():
    lon, lat = TO_DEGREES(*np.meshgrid(plot().x, plot().y))
    source = raster(plot(), 32632).assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    obs, model = hpipe.prepare(source), hpipe.Model(hpipe.Matern(1.0, 0.3, 1.5), 0.05)
    assert "sphere (lon, lat)" in repr(obs)
    assert_allclose(kriged(obs, plot(), model), kriged(obs, None, model), atol=1e-8)
    for targets in (None, plot()):
        assert system_of(hpipe.krige(model, obs, targets)).to_epsg() == 32632


@pytest.mark.parametrize(
    ("source", "crs", "message"),
    [
        (raster(plot(), 32632), 32633, "states the reference system"),
        (survey(), "nowhere", "no reference system"),
        (survey(), 4326, "beyond"),
        (stations(), 32632, "projected"),
        (survey()[["x", "v"]], 32632, "two axes"),
    ],
)
def test_a_crs_that_does_not_fit(source, crs, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.prepare(source, crs=crs)


def test_units_are_converted():
    metres = plot().assign_coords({n: plot()[n].assign_attrs(units="metres") for n in "xy"})
    obs = hpipe.prepare(metres)
    assert_allclose(kriged(obs, in_km(plot())), kriged(obs), atol=1e-8)
    named = hpipe.prepare(survey().rename(columns={"x": "x_m", "y": "y_m"}))
    targets = (survey()[["x", "y"]] / 1000).set_axis(["x (km)", "y (km)"], axis=1)
    assert_allclose(kriged(named, targets), kriged(named), atol=1e-8)
    with pytest.raises(hpipe.HpipeError, match="in degrees"):
        kriged(obs, plot().assign_coords(x=plot().x.assign_attrs(units="degrees")))


@pytest.mark.parametrize(
    ("names", "options"),
    [(["clon", "clat"], {}), (["a", "b"], {"coords": "a,b", "geometry": "sphere"})],
)
def test_radians_are_converted_whatever_the_names(names, options):
    table = stations()
    angles = zip(names, (table.lon, table.lat), strict=True)
    coords = {name: ("cell", np.radians(one), {"units": "radians"}) for name, one in angles}
    obs = hpipe.prepare(xr.DataArray(table.v.values, coords, "cell"), **options)
    assert_allclose(kriged(obs), kriged(hpipe.prepare(table)), atol=1e-8)


def test_a_transform_is_kept_only_while_it_is_right():
    axes = {"y": NORTH + 950 - 100.0 * np.arange(4), "x": EAST + 50 + 100.0 * np.arange(4)}
    field = raster(
        xr.DataArray(np.eye(4), axes), 32632, GeoTransform=f"{EAST} 100 0 {NORTH + 1000} 0 -100"
    )
    obs = hpipe.prepare(field)
    assert "GeoTransform" in hpipe.krige(MODEL, obs).spatial_ref.attrs
    assert "GeoTransform" not in hpipe.krige(MODEL, obs, field[1:, ::2]).spatial_ref.attrs
    assert "GeoTransform" not in hpipe.average(MODEL, obs, blocks={"x": 2}).spatial_ref.attrs
    assert field.spatial_ref.attrs.keys() == {"crs_wkt", "GeoTransform"} and not field.x.attrs


def test_a_map_in_degrees_says_so():
    result = hpipe.krige(
        MODEL, hpipe.prepare(stations()), hpipe.grid(lon=(5, 9, 2), lat=(45, 49, 2))
    )
    assert result.lon.attrs == {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
    assert result.lat.attrs["units"] == "degrees_north" and system_of(result).to_epsg() == 4326
    assert "spatial_ref" not in hpipe.krige(MODEL, hpipe.prepare(stations(), geometry="plane"))


@pytest.mark.slow
def test_plain_inputs_do_not_import_pyproj():
    code = """import sys, hpipe
obs = hpipe.prepare(([[1, 2], [3, 4]], [5, 6]), geometry="sphere")
hpipe.krige(hpipe.Model(hpipe.Matern(1, 1, 1.5), 1), obs)
print("pyproj" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
