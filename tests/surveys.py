"""Small surveys and grids, and short ways to compare an input with its clean twin."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import hpipe

#: The range is in metres for `survey` and `plot`, and in km for `stations` and `region`.
MODEL = hpipe.Model(hpipe.Matern(1.0, 300.0, 1.5), 0.05)
EAST, NORTH = 500_000.0, 5_757_000.0


def likelihood(source, model=MODEL, **options):
    return hpipe.loglik(model, hpipe.prepare(source, **options))


def near(value):
    return pytest.approx(value, rel=1e-8)


def kriged(obs, targets=None, model=MODEL):
    """Return the prediction and the sd, as two rows."""
    result = hpipe.krige(model, obs, targets).compute()
    return np.stack([result.prediction.values.ravel(), result.sd.values.ravel()])


def wave(a, b, seed=0):
    smooth = np.sin(5 * a) + np.cos(4 * b)
    return 10 + smooth + np.random.default_rng(seed).normal(0, 0.2, smooth.shape)


def survey(n=60, seed=0):
    """Return a table of x, y and v, over a square kilometre of UTM zone 32."""
    a, b = np.random.default_rng(seed).random((2, n))
    return pd.DataFrame({"x": EAST + 1000 * a, "y": NORTH + 1000 * b, "v": wave(a, b, seed)})


def stations(n=60, seed=0):
    a, b = np.random.default_rng(seed).random((2, n))
    return pd.DataFrame({"lon": 5 + 10 * a, "lat": 45 + 10 * b, "v": wave(a, b, seed)})


def plot():
    """Return a grid over the square of `survey`."""
    a, b = np.linspace(0, 1, 8), np.linspace(1, 0, 6)
    coords = {"y": NORTH + 1000 * b, "x": EAST + 1000 * a}
    return xr.DataArray(wave(a, b[:, None]), coords, name="v")


def region():
    """Return a grid over the region of `stations`."""
    a, b = np.linspace(0, 1, 8), np.linspace(1, 0, 6)
    return xr.DataArray(wave(a, b[:, None]), {"lat": 45 + 10 * b, "lon": 5 + 10 * a}, name="v")


def holes(field):
    """Return a mask of about a fifth of the field's cells."""
    return field.copy(data=np.random.default_rng(1).random(field.shape) < 0.2)


def raster(field, crs, **mapping):
    """Return the field as rioxarray would open it."""
    field = field.rename(dict(zip(field.dims, ("y", "x"), strict=True)))
    return field.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()} | mapping))
