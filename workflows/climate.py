"""Chen and Stein's climate analysis (tables 5 and 6), on simulated and on real fields.

    python -m workflows.climate             SIMULATED from their table 5, 180 × 360 × 32
    python -m workflows.climate hgt.nc      real 500 mb heights, 21 × 73 × 144, as anomalies

Each method fits a Matérn (ν = 1.5) on the sphere to a coarse grid, and kriges the points of the
grid that is twice as fine. The exact answers come from a Fourier transform over longitude.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import hpipe
from benchmarks.globe import Globe

RADIUS = 6371.0


def simulated() -> xr.DataArray:
    """The noise is part of the field here, as it is in the model output that the paper used."""
    globe = Globe(np.arange(-89.75, 90, 0.5), 720, 10**-0.2875, 0.1562, 1.5, 10**-4.936)
    coords = {"time": np.arange(32), "lat": globe.lats, "lon": np.arange(0, 360, 0.5)}
    return xr.DataArray(globe.draw(32, seed=0), coords, name="simulated")


def real(path: str) -> xr.DataArray:
    heights = xr.open_dataset(path, decode_times=False)["HGT"].astype(float)
    return (heights - heights.mean("time")).isel(lat=slice(1, -1))


def analyse(fine: xr.DataArray) -> pd.DataFrame:
    coarse = fine[:, ::2, ::2]
    hidden = np.ones(fine.shape, dtype=bool)
    hidden[:, ::2, ::2] = False
    stores = {
        name: hpipe.prepare(coarse, replicates="time", method=name)
        for name in ("chen-stein", "balanced")
    }
    fits = {
        name: hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5), mean=0.0), obs)
        for name, obs in stores.items()
    }

    def globe(found: dict[str, float]) -> Globe:
        parameters = (found["variance"], found["range"] / RADIUS, 1.5, found["nugget"])
        return Globe(coarse.lat.values.astype(float), len(coarse.lon), *parameters)

    def rmse(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - fine.values)[hidden] ** 2)))

    best = globe(fits["balanced"].estimates).fitted(coarse.values)
    exact = best.loglik(coarse.values)
    predicted = np.empty(fine.shape)
    for offset in (0, 1):
        predicted[..., offset::2] = best.krige(
            coarse.values, fine.lat.values.astype(float), offset * 360 / len(fine.lon)
        )
    rows = {"exact": [best.variance, best.range, best.nugget, exact, 0.0, rmse(predicted)]}
    for name, fit in fits.items():
        its = globe(fit.estimates)
        kriged = hpipe.krige(fit.model, stores[name], fine.isel(time=0, drop=True))
        rows[name] = [
            its.variance,
            its.range,
            its.nugget,
            fit.loglik,
            exact - fit.loglik,
            rmse(kriged.prediction.values),
        ]
    table = pd.DataFrame(rows, ["α", "range", "τ", "loglik", "lost", "RMSE"]).T
    table[["α", "τ"]] = np.log10(table[["α", "τ"]])
    return table.assign(excess=table.RMSE / table.RMSE["exact"] - 1)


if __name__ == "__main__":
    print(analyse(real(sys.argv[1]) if len(sys.argv) > 1 else simulated()).to_string())
