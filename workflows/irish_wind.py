"""Forecast the Irish winds a day ahead, with Gneiting's kernel and with its separable case.

The data are Haslett and Raftery's, as the R package gstat has them. The protocol and the
parameters are those of the R package mcgf, after Gneiting, Genton and Guttorp.

python workflows/irish_wind.py FOLDER    # which holds wind.csv.gz and stations.csv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hpipe

KNOT, LAST_TRAINING_YEAR, DAYS_BEFORE = 1852 / 3600, 70, 3
#: The correlation is [(1 - N) exp(-C h / ψ^(BETA/2)) + N 1{h = 0}] / ψ, ψ = 1 + A |u|^(2 ALPHA).
N, C, A, ALPHA, BETA = 0.049136042, 0.001326192, 0.977415717, 0.805336266, 0.623245823


def anomalies(folder):
    """Return the test years less the training years' seasons and levels, and the training sds."""
    table = pd.read_csv(folder / "wind.csv.gz", index_col=["year", "month", "day"])
    leap_days = [date[1:] == (2, 29) for date in table.index]
    wind = np.sqrt(KNOT * table.drop(index=table.index[leap_days], columns="ROS"))
    training = wind.index.get_level_values("year") <= LAST_TRAINING_YEAR
    seasons = wind[training].groupby(["month", "day"]).mean().mean(axis=1)
    wind = wind.sub(seasons[wind.index.droplevel("year")].to_numpy(), axis=0)
    return wind[~training] - wind[training].mean(), wind[training].std()


def places(folder, codes):
    """Return the stations' x and y in km."""
    stations = pd.read_csv(folder / "stations.csv", index_col="Code").loc[codes]
    lon, lat = np.radians(stations[["lon", "lat"]].to_numpy()).T
    return {"x": 6371 * np.cos(lat.mean()) * lon, "y": 6371 * lat}


def model_with(interaction):
    """The nugget lasts in time at its station, so it is a second term with a range of a metre."""
    in_time = {"time_range": A ** (-0.5 / ALPHA), "time_power": 2 * ALPHA}
    shared = hpipe.Gneiting(1 - N, 1 / C, nu=0.5, interaction=interaction, **in_time)
    own = hpipe.Gneiting(N, 0.001, nu=0.5, interaction=0.0, **in_time)
    return hpipe.Model(shared + own, nugget=0.0, mean=0.0)


def forecast_errors(folder):
    """Return each model's RMSE, averaged over the stations. Each forecast is one replicate."""
    wind, sds = anomalies(folder)
    stations = places(folder, wind.columns)
    past = np.lib.stride_tricks.sliding_window_view((wind / sds)[:-1], DAYS_BEFORE, axis=0)
    coords = {name: ("station", values) for name, values in stations.items()}
    coords["time"] = np.arange(-DAYS_BEFORE, 0.0)
    windows = xr.DataArray(past, coords, ["forecast", "station", "time"], "wind")
    obs = hpipe.prepare(windows, coords=["x", "y", "time"], replicates="forecast")
    errors = {}
    for name, interaction in {"separable": 0.0, "gneiting": BETA}.items():
        kriged = hpipe.krige(model_with(interaction), obs, pd.DataFrame(stations).assign(time=0.0))
        forecasts = kriged.prediction.transpose("forecast", ...).to_numpy() * sds.to_numpy()
        errors[name] = float(np.sqrt(((forecasts - wind[DAYS_BEFORE:]) ** 2).mean()).mean())
    return errors


if __name__ == "__main__":
    for name, error in forecast_errors(Path(sys.argv[1])).items():
        print(f"{name}: RMSE {error:.5f}")
