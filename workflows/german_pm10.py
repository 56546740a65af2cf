"""Predict each German station's daily PM10 of 2005 from all the other stations.

The data are the European Environment Agency's, as the R package gstat has them. The separable
model is that of Gräler, Pebesma and Heuvelink, in gstat's vignette on space-time kriging.

`hpipe.cross_validate(MODEL, obs, by="station", folds=69)` takes a pass over the year for each
station. Here one exact inverse for each few days serves every station at once.

python workflows/german_pm10.py pm10.csv.gz
"""

import sys

import numpy as np
import pandas as pd

import hpipe

#: In metres. The second term is a station's own part, which lasts in time as the first does.
SPACE = hpipe.Exponential(0.86 * 124, 558e3, axes=("x", "y")) + hpipe.Exponential(
    0.14 * 124, 1.0, axes=("x", "y")
)
MODEL = hpipe.Model(SPACE * hpipe.Spherical(range=5.6, axes="date"), nugget=0.0)
#: Days are predicted so many at a time, from those and one more on either side.
DAYS = 5


def held_out_errors(rows):
    """Return the errors of ordinary kriging, where each station is left out in turn."""
    obs = hpipe.prepare(rows, coords=["x", "y", "date"], value="PM10", method="exact")
    precision = hpipe.covariance(MODEL, obs).solve(np.eye(len(rows)))
    on_mean = precision.sum(axis=1)
    precision -= np.outer(on_mean, on_mean) / on_mean.sum()
    weights, errors = precision @ rows.PM10.to_numpy(), np.empty(len(rows))
    for own in rows.groupby("station").indices.values():
        errors[own] = np.linalg.solve(precision[np.ix_(own, own)], weights[own])
    return errors


def held_out_rmse(path):
    table = pd.read_csv(path, parse_dates=["date"])
    day, errors = table.date.dt.day_of_year, []
    for first in range(1, day.max() + 1, DAYS):
        near = day.between(first - 1, first + DAYS)
        errors.append(held_out_errors(table[near])[day[near].between(first, first + DAYS - 1)])
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


if __name__ == "__main__":
    print(f"RMSE {held_out_rmse(sys.argv[1]):.3f}")
