"""Several variables and instruments at scale.

    python -m benchmarks.fusion [pair] [aerosol] [satellite]

`aerosol` needs HPIPE_DATA.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import rioxarray
import xarray as xr

import hpipe
from benchmarks import fields
from benchmarks.fields import NOISY, SIDE
from benchmarks.timing import at_most, fresh, machine, once, side_by_side, verdict

CORRELATION, TARGETS = 0.8, 20_000


def pair() -> None:
    """Two correlated copies of the noisy field. The second is mixed from the first, turned."""
    first, rng = fields.on_lattice(NOISY.nu, NOISY.range), np.random.default_rng(0)
    second = CORRELATION * first + np.sqrt(1 - CORRELATION**2) * first[::-1].T
    cells = np.unravel_index(rng.choice(SIDE**2, 200_000 + TARGETS, replace=False), first.shape)
    sites, truth = np.column_stack(cells) / SIDE, np.column_stack([first[cells], second[cells]])
    values = truth + np.sqrt(NOISY.nugget) * rng.standard_normal(truth.shape)

    def model(several: bool) -> hpipe.Model:
        kernel = hpipe.Matern(1.0, NOISY.range * fresh(), NOISY.nu)
        both = hpipe.MultiMatern(1.0, kernel.range, NOISY.nu, CORRELATION)
        return hpipe.Model(both if several else kernel, NOISY.nugget, 0.0)

    for name, start, stop in (
        ("shared", 0, 100_000),
        ("apart", 100_000, 200_000),
        ("sparse", 100_000, 101_000),
    ):
        seen = np.full((200_000, 2), np.nan)
        seen[:100_000, 0], seen[start:stop, 1] = values[:100_000, 0], values[start:stop, 1]
        source, n = (sites[:200_000], seen), 100_000 + stop - start
        obs = hpipe.prepare(source, value=["a", "b"])
        one = hpipe.prepare((sites[:n], values[:n, 0]))
        calls = {
            "two": lambda o=obs: hpipe.loglik(model(True), o),
            "one": lambda o=one: hpipe.loglik(model(False), o),
        }
        side_by_side(calls, 1)
        seconds = side_by_side(calls, 9)
        at_most(f"{name}: a likelihood / one variable's", seconds["two"] / seconds["one"], 2.5)
        errors = []
        for its in (obs, hpipe.prepare(source, value=["a", "b"], method="precise")):
            kriged = hpipe.krige(model(True), its, sites[-TARGETS:]).compute()
            errors.append(
                np.sqrt(((kriged.prediction.values.T - truth[-TARGETS:]) ** 2).mean(axis=0))
            )
        covered = (
            abs(kriged.prediction.values.T - truth[-TARGETS:]) < 1.96 * kriged.sd.values.T
        ).mean(axis=0)
        print(f"RMSE {errors[0].round(5)}, precise {errors[1].round(5)}, covering {covered}")
        at_most(f"{name}: RMSE / that of precise", max(errors[0] / errors[1]), 1.01)


def aerosol() -> None:
    """A fifth of the fine grid is held out at a time, in blocks of 10 by 10 cells."""
    folder = Path(os.environ["HPIPE_DATA"], "modis_aod_two_supports")
    fine, coarse = (
        rioxarray.open_rasterio(folder / f"MOD04_{size}_A2017042.tif", masked=True)[0].rename("aod")
        for size in ("3K", "L2")
    )
    blocks = np.ix_(*(np.arange(n) // 10 for n in fine.shape))
    folds, errors = np.random.default_rng(0).integers(5, size=(8, 8))[blocks], defaultdict(list)
    for fold in range(5):
        both, kernel = {"fine": fine.where(folds != fold), "coarse": coarse}, hpipe.Exponential()
        for name, source, variable, its in (
            ("alone", both["fine"], None, kernel),
            ("instruments", both, None, kernel),
            ("variables", both, "source", hpipe.Coregional(kernel)),
        ):
            obs = hpipe.prepare(source, footprint="cell", variable=variable)
            kriged = hpipe.krige(hpipe.fit(hpipe.Model(its), obs).model, obs, fine).prediction
            kriged = kriged.isel(variable=0, missing_dims="ignore")
            errors[name].append((kriged - fine).values[folds == fold])
    rmse = {name: np.nanmean(np.concatenate(each) ** 2) ** 0.5 for name, each in errors.items()}
    print(rmse)
    for name in ("instruments", "variables"):
        at_most(f"as {name}: RMSE / that of the fine grid alone", rmse[name] / rmse["alone"], 1)


def satellite(side: int = 1448, buoys: int = 2000, bias: float = 0.3) -> None:
    """Every second cell of the lattice, with noise of sd 0.3, and buoys with noise of sd 0.05."""
    lattice, rng = fields.on_lattice(NOISY.nu, NOISY.range), np.random.default_rng(0)
    axis = np.arange(0, 2 * side, 2)
    cells = lattice[np.ix_(axis, axis)] + bias + 0.3 * rng.standard_normal((side, side))
    grid = xr.DataArray(cells, {"x": axis / SIDE, "y": axis / SIDE}, name="v")
    at = rng.integers(2 * side - 2, size=(2, buoys + TARGETS))
    table = pd.DataFrame({"x": at[0] / SIDE, "y": at[1] / SIDE, "v": lattice[tuple(at)]})
    moored = table[:buoys].assign(v=table.v[:buoys] + 0.05 * rng.standard_normal(buoys))
    seconds, obs = once(lambda: hpipe.prepare({"buoys": moored, "satellite": grid}))
    more, fit = once(lambda: hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5)), obs, sample=0.1))
    print(f"{obs}\n{fit}\n{seconds:.0f} s to prepare, and {more:.0f} s to fit")
    off = abs(fit.estimates["bias[satellite]"] - bias) / fit.stderr["bias[satellite]"]
    at_most("the bias's error, in standard errors", off, 3)
    kriged = hpipe.krige(fit.model, obs, table[buoys:][["x", "y"]])
    share = hpipe.scores(kriged, table.v[buoys:].to_numpy())["coverage"]
    verdict("coverage", share, "0.93 to 0.97", 0.93 <= share <= 0.97)


def main(names: list[str]) -> None:
    print(machine())
    warnings.simplefilter("ignore", hpipe.HpipeWarning)  # each fit prints its own
    for name in names or ("pair", "aerosol", "satellite"):
        globals()[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
