"""Kriging within polygons or a mask, and averages over polygons and uneven cells."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.predict import kriging
from tests.examples import MODEL

GRID = hpipe.grid(x=(0.05, 1, 0.1), y=(0.05, 1, 0.1))
GLOBE = hpipe.grid(lon=(2.5, 360, 5), lat=(-87.5, 90, 5))
WIDE = hpipe.Model(hpipe.Matern(1.0, 3000.0, 1.5), 0.05)


@pytest.fixture(scope="module")
def plane():
    rng = np.random.default_rng(0)
    return hpipe.prepare((rng.random((40, 2)), rng.normal(size=40)), coords=["x", "y"])


@pytest.fixture(scope="module")
def sphere():
    a, b, v = np.random.default_rng(0).random((3, 40))
    return hpipe.prepare(pd.DataFrame({"lon": 360 * a, "lat": 160 * b - 80, "v": v}))


def test_targets_outside_are_nan_and_are_not_computed(plane, monkeypatch):
    ring = shapely.box(0.1, 0.1, 0.7, 0.6) - shapely.box(0.3, 0.3, 0.5, 0.4)
    mask = (abs(GRID.x - 0.4) < 0.3) & (abs(GRID.y - 0.35) < 0.25)
    mask &= ~((abs(GRID.x - 0.4) < 0.1) & (abs(GRID.y - 0.35) < 0.05))
    expected, counts = hpipe.krige(MODEL, plane, GRID).where(mask).compute(), []
    krige_points = kriging.krige_points
    monkeypatch.setattr(
        kriging,
        "krige_points",
        lambda *given: counts.append(len(given[2])) or krige_points(*given),
    )
    for within in (ring, geopandas.GeoSeries([ring, None]), mask.T, mask.values, mask.where(mask)):
        xr.testing.assert_allclose(hpipe.krige(MODEL, plane, GRID, within=within), expected)
    assert set(counts) == {28}


def test_only_gaps_inside_are_reported(rng):
    table = pd.DataFrame(rng.random((30, 4)), columns=["x", "y", "h", "v"])
    obs = hpipe.prepare(table, value="v", covariates=["h"])
    targets = table.assign(h=table.h.where(table.x < 0.5))
    found = hpipe.krige(MODEL, obs, targets, within=shapely.box(0, 0, 0.5, 1))
    assert list(found.sd.notnull().values) == list(table.x < 0.5)
    with pytest.warns(hpipe.HpipeWarning, match=f"NaN at {(table.x >= 0.5).sum()} targets"):
        hpipe.krige(MODEL, obs, targets, within=shapely.box(0, 0, 1, 1))
    with pytest.warns(hpipe.HpipeWarning, match="No target lies within"):
        assert hpipe.krige(MODEL, obs, table, within=shapely.box(5, 5, 6, 6)).sd.isnull().all()


def test_polygons_cross_the_date_line_and_the_prime_meridian(sphere):
    def inside(within):
        return hpipe.krige(WIDE, sphere, GLOBE, within=within).sd.notnull()

    band = abs(GLOBE.lat) < 10
    pacific = (abs(GLOBE.lon - 180) < 10) & band
    halves = geopandas.GeoSeries([shapely.box(170, -10, 180, 10), shapely.box(-180, -10, -170, 10)])
    for within in (shapely.box(170, -10, 190, 10), halves.set_crs(4326)):
        assert (inside(within) == pacific).all()
    with pytest.warns(hpipe.HpipeWarning, match="short way"):
        assert (inside(shapely.box(170, -10, -170, 10)) == pacific).all()
    assert (inside(shapely.box(-10, -10, 10, 10)) == (abs(GLOBE.lon - 180) > 170) & band).all()
    assert (inside(shapely.box(-180, -10, 180, 10)) == band).all()


def test_polygons_in_a_file_may_be_in_any_system(sphere, tmp_path):
    radius = np.hypot(*pyproj.Transformer.from_crs(4326, 3031, always_xy=True).transform(0, -70))
    geopandas.GeoSeries([shapely.Point(0, 0).buffer(radius)], crs=3031).to_file(tmp_path / "a.gpkg")
    found = hpipe.krige(WIDE, sphere, GLOBE, within=tmp_path / "a.gpkg")
    assert (found.sd.notnull() == (GLOBE.lat < -70)).all()


@pytest.mark.parametrize(
    ("within", "message"),
    [
        (shapely.Point(0, 0), "found Point"),
        (shapely.box(5e5, 5e6, 6e5, 6e6), "reference system"),
        (np.ones(3, bool), "does not match"),
        (GLOBE.lon + GLOBE.lat, "neither polygons nor a mask"),
        ("lost.gpkg", "lost.gpkg"),
    ],
)
def test_what_is_no_polygon_or_mask_is_refused(sphere, within, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.krige(WIDE, sphere, GLOBE, within=within)


def test_regions_may_be_polygons_that_overlap(plane):
    boxes = [shapely.box(0, 0, 0.6, 1), shapely.box(0.4, 0, 1, 1)]
    frame = geopandas.GeoDataFrame({"name": ["west", "east"]}, index=[7, 3], geometry=boxes)
    found = hpipe.average(MODEL, plane, GRID, regions=frame)
    assert list(found.region) == [7, 3] and list(found["name"]) == ["west", "east"]
    for region, mask in ((7, GRID.x < 0.6), (3, GRID.x > 0.4)):
        expected = hpipe.average(MODEL, plane, GRID, regions=mask)
        assert_allclose(found.sel(region=region).to_array(), expected.to_array(), atol=1e-7)
    with pytest.raises(hpipe.HpipeError, match="1 of the 3 polygons: 2"):
        hpipe.average(MODEL, plane, GRID, regions=[*boxes, shapely.box(0, 0, 0.01, 0.01)])


def test_an_average_on_uneven_latitudes_is_weighted_by_area():
    lat, lon = np.arange(-82.5, 90, 15), np.arange(0.0, 360, 30)
    warmth = np.repeat(30 * np.cos(np.radians(lat))[:, None] ** 2, len(lon), axis=1)
    obs = hpipe.prepare(xr.DataArray(warmth, {"lat": lat, "lon": lon}))
    model = hpipe.Model(hpipe.Matern(100.0, 6000.0, 1.5), 0.05)
    even = np.linspace(-1, 1, 61)[:-1] + 1 / 60
    rows = xr.Dataset(coords={"lat": 90 * (0.3 * even + 0.7 * even**3), "lon": lon})
    east, north = np.meshgrid(lon + 1, 90 * even[1:-1])
    curved = xr.Dataset(coords={"lon": (("j", "i"), east), "lat": (("j", "i"), north)})
    for targets in (rows, curved):
        assert float(hpipe.average(model, obs, targets).prediction) == pytest.approx(20, abs=0.1)


def test_uneven_cells_on_the_plane_and_a_repeated_meridian(plane, sphere):
    for model, obs, axes, widths in (
        (MODEL, plane, {"x": [0.9, 0.1, 0.2], "y": [0.3, 0.4]}, [0.7, 0.1, 0.4]),
        (WIDE, sphere, {"lon": [0.0, 90, 180, 270, 360], "lat": [-5.0, 5]}, [1, 2, 2, 2, 1]),
        (WIDE, sphere, {"lon": [350.0, 0, 30], "lat": [-5.0, 5]}, [10, 20, 30]),
    ):
        targets = xr.Dataset(coords=axes)
        kriged = hpipe.krige(model, obs, targets).prediction.values.mean(axis=1)
        found = float(hpipe.average(model, obs, targets).prediction)
        assert found == pytest.approx(np.average(kriged, weights=widths), abs=1e-7)
