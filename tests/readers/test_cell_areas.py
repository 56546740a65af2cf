"""Averages over a grid in another system than the observations' weigh by area among those."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose

import hpipe

MERCATOR, EQUAL_AREA = 3857, 3035


def stations(rng, crs):
    lon, lat = rng.uniform(0, 20, 40), rng.uniform(35, 70, 40)
    if crs is None:
        return hpipe.prepare(pd.DataFrame({"lon": lon, "lat": lat, "v": lat}))
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    return hpipe.prepare(pd.DataFrame({"x": x, "y": y, "v": lat}), crs=crs)


@pytest.mark.parametrize(
    "observed, targets, power",
    [(None, MERCATOR, 2), (EQUAL_AREA, MERCATOR, 2), (EQUAL_AREA, 4326, 1), (MERCATOR, 4326, -1)],
)
def test_cells_weigh_by_their_area(observed, targets, power, rng):
    """A cell's area is the cosine of its latitude to some power."""
    if targets == MERCATOR:
        grid = hpipe.grid(x=(0, 2e6, 4e5), y=(4.5e6, 10.5e6, 2e5), crs=targets)
        latitudes = np.arctan(np.sinh(grid.y / 6378137))
    else:
        grid = hpipe.grid(lon=(0, 20, 4), lat=(36, 68, 1), crs=targets)
        latitudes = np.radians(grid.lat)
    model = hpipe.Model(hpipe.Matern(100.0, 2e6 if observed else 2e3, 1.5), 0.01)
    obs = stations(rng, observed)
    field = hpipe.krige(model, obs, grid).prediction.compute()
    expected = field.weighted(np.cos(latitudes) ** power).mean()
    assert abs(expected - field.mean()) > 1
    assert_allclose(hpipe.average(model, obs, grid).prediction, expected, atol=0.05)
