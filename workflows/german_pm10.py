"""Predict each German station's daily PM10 of 2005 from all the other stations.

The data are the European Environment Agency's, as the R package gstat has them. The separable
model is that of Gräler, Pebesma and Heuvelink, in gstat's vignette on space-time kriging.

python workflows/german_pm10.py pm10.csv.gz
"""

import sys

import pandas as pd

import hpipe

#: In metres. The second term is a station's own part, which lasts in time as the first does.
SPACE = hpipe.Exponential(0.86 * 124, 558e3, axes=("x", "y")) + hpipe.Exponential(
    0.14 * 124, 1.0, axes=("x", "y")
)
MODEL = hpipe.Model(SPACE * hpipe.Spherical(range=5.6, axes="date"), nugget=0.0)


def held_out_scores(path):
    table = pd.read_csv(path, parse_dates=["date"])
    obs = hpipe.prepare(table, coords=["x", "y", "date"], value="PM10")
    stations = table.station.nunique()
    return hpipe.scores(hpipe.cross_validate(MODEL, obs, by="station", folds=stations))


if __name__ == "__main__":
    print(held_out_scores(sys.argv[1]))
