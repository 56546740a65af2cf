"""Forty days of a 200 by 200 grid as replicates, with the same gaps or with their own.

python -m benchmarks.replicates
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import hpipe
from benchmarks.timing import CORES, at_most, fresh, machine, side_by_side

SHAPE = (40, 200, 200)


def likelihoods(*stores: hpipe.Observations) -> float:
    model = hpipe.Model(hpipe.Matern(1.0, 15 * fresh(), 1.5), 0.01)
    return sum(hpipe.loglik(model, obs) for obs in stores)


def main() -> None:
    rng = np.random.default_rng(0)
    coords = {name: np.arange(size) for name, size in zip(("day", "y", "x"), SHAPE, strict=True)}
    cube = xr.DataArray(gaussian_filter(rng.standard_normal(SHAPE), (0, 5, 5)), coords, name="v")
    cloudy = cube.where(gaussian_filter(rng.standard_normal(SHAPE), (0, 10, 10), mode="wrap") > 0)
    holed = cube.where(rng.random(SHAPE) > 0.01)
    with hpipe.cluster(CORES):
        stores = {
            "complete": [hpipe.prepare(cube, replicates="day")],
            "dropouts": [hpipe.prepare(holed, replicates="day")],
            "clouds": [hpipe.prepare(cloudy, replicates="day")],
            "separate": [hpipe.prepare(day.drop_vars("day")) for day in cloudy],
        }
        calls = {name: lambda some=some: likelihoods(*some) for name, some in stores.items()}
        side_by_side(calls, 1)
        seconds = side_by_side(calls)
    print({name: round(value, 2) for name, value in seconds.items()})
    at_most("own clouds / separate fields", seconds["clouds"] / seconds["separate"], 1)
    at_most("1% missing at random / complete", seconds["dropouts"] / seconds["complete"], 8)


if __name__ == "__main__":
    print(machine())
    main()
