"""Choose the model of heaton.toml by hiding training cells under copies of the real clouds.

python workflows/heaton_choice.py satellite_train.nc [MODEL ...]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import hpipe
from hpipe import Exponential, Matern, Model

SMOOTH, ROUGH = Matern(nu=1.5, anisotropic=True), Exponential(anisotropic=True)
KERNELS = {
    "exponential": Exponential(),
    "smooth + rough": SMOOTH + ROUGH,
    "smooth + 2 rough": SMOOTH + ROUGH + ROUGH,
    "2 smooth + rough": SMOOTH + ROUGH + SMOOTH,
}


def hold_outs(scene):
    """Yield observations, and the cells that the clouds hide when mirrored or moved."""
    clouds = scene.isnull().values
    for moved in (clouds[::-1], clouds[::-1, ::-1], np.roll(clouds, len(clouds) // 3, axis=0)):
        hidden = scene.where(moved).to_dataframe("value").dropna().reset_index()
        yield hpipe.prepare(scene.where(~moved), geometry="plane"), hidden


def held_out(model, splits):
    """Return the mean of each score over the splits."""
    found = []
    for obs, hidden in splits:
        kriged = hpipe.krige(model, obs, hidden[["lon", "lat"]], noise=True).compute()
        found.append(hpipe.scores(kriged, hidden["value"].values))
    return pd.DataFrame(found).mean()


if __name__ == "__main__":
    scene = xr.open_dataset(sys.argv[1])["MaskTemp"].load()
    obs, splits, rows = hpipe.prepare(scene, geometry="plane"), list(hold_outs(scene)), {}
    for name in sys.argv[2:] or KERNELS:
        fit = hpipe.fit(Model(KERNELS[name], 0.0, "linear"), obs)
        rows[name] = {"loglik": fit.loglik, **held_out(fit.model, splits)}
        print(name, fit, pd.Series(rows[name]).round(3).to_dict(), sep="\n", flush=True)
    print(pd.DataFrame(rows).T.round(3).to_string())
