"""A simulated season: 60 days of a 0.25° ocean field, of which moving clouds hide 60%.

The field is a sum of random waves whose covariance is a Matérn in space and time. It shares no
code with hpipe. A smaller size is a smaller part of the globe, at the same resolution.
"""

from __future__ import annotations

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.fields import unit_vectors

DAYS, STEP, OCEAN, SEEN = 60, 0.25, 0.68, 0.4
#: The field has a variance of 1. Its ranges are in km and in days.
NU, RANGE, TIME_RANGE, NUGGET = 1.0, 250.0, 8.0, 0.01
_EARTH_KM, _WAVES, _ROWS = 6371.0, 2048, 16


def _matern_waves(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies in (x, y, z, time), spread evenly in log size, and their amplitudes."""
    sizes = np.geomspace(0.1, 300, _WAVES)
    power = sizes**4 * (2 * NU + sizes**2) ** -(NU + 2)
    directions = rng.standard_normal((_WAVES, 4))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ranges = [RANGE / _EARTH_KM] * 3 + [TIME_RANGE]
    return sizes[:, None] * directions / ranges, np.sqrt(2 * power / power.sum())


def _sum_of_waves(places, frequencies, amplitudes, phases, days: int = DAYS) -> np.ndarray:
    """Return (days, places). The last of each frequency is that in time."""
    angles = np.column_stack([places, np.ones(len(places))]).astype("f4")
    angles = np.column_stack([frequencies[:, :-1], phases]).astype("f4") @ angles.T
    turns = amplitudes * np.exp(1j * np.outer(np.arange(days), frequencies[:, -1]))
    return turns.real.astype("f4") @ np.cos(angles) - turns.imag.astype("f4") @ np.sin(angles)


def write_season(folder: Path, size: float) -> int:
    """Write sst.zarr, truth.zarr and ocean.nc, and return the number of observations."""
    rng, side = np.random.default_rng(0), np.sqrt(size)
    lon = np.arange(round(360 * side / STEP)) * STEP + STEP / 2
    lat = (np.arange(count := round(180 * side / STEP)) - (count - 1) / 2) * STEP
    field = (*_matern_waves(rng), rng.uniform(0, 2 * np.pi, _WAVES))
    # Clouds are some 5° across, drift east by 3° a day, and change within a few days.
    clouds = rng.standard_normal((128, 3)) * np.geomspace(0.1, 1.5, 128)[:, None]
    clouds[:, 2] = -3 * clouds[:, 0] + 0.5 * rng.standard_normal(128)
    cloud = (clouds, np.geomspace(1, 0.3, 128), rng.uniform(0, 2 * np.pi, 128))
    coasts = rng.standard_normal((64, 4)) * np.geomspace(2, 40, 64)[:, None] / side
    land = (coasts, np.geomspace(1, 0.05, 64), rng.uniform(0, 2 * np.pi, 64))

    truth, cover = (np.empty((DAYS, len(lat), len(lon)), "f4") for _ in range(2))
    height = np.empty((len(lat), len(lon)))
    for first in range(0, len(lat), _ROWS):
        rows = slice(first, first + _ROWS)
        cells = np.stack(np.meshgrid(lon, lat[rows]), axis=-1).reshape(-1, 2)
        values = _sum_of_waves(unit_vectors(cells), *field)
        values += np.sqrt(NUGGET) * rng.standard_normal(values.shape, "f4")
        truth[:, rows] = values.reshape(DAYS, -1, len(lon))
        cover[:, rows] = _sum_of_waves(cells, *cloud).reshape(DAYS, -1, len(lon))
        height[rows] = _sum_of_waves(unit_vectors(cells), *land, 1).reshape(-1, len(lon))
    height[np.abs(lat) > 80] = np.inf  # ice
    ocean = height < np.quantile(height, OCEAN)
    truth[:, ~ocean] = np.nan
    seen = ocean & (cover < np.quantile(cover[::7, ocean], SEEN))

    coords = {"time": pd.date_range("2024-06-01", periods=DAYS), "lat": lat, "lon": lon}
    for name, values in {"truth": truth, "sst": np.where(seen, truth, np.nan)}.items():
        by_day = da.from_array(values, (1, -1, -1), name=False)
        cube = xr.DataArray(by_day, coords, name="sst", attrs={"units": "K"})
        cube.to_zarr(folder / f"{name}.zarr", mode="w", consolidated=False)
    mask = xr.DataArray(ocean.astype("i1"), {"lat": lat, "lon": lon}, name="ocean")
    mask.to_netcdf(folder / "ocean.nc")
    return int(seen.sum())
