"""Varying parameters against stationary ones: scores on held-out data, and times.

python -m benchmarks.varying relief temperature rain stationary varying [--sites N] [--splits N]

The real cases need HPIPE_DATA.
"""

from __future__ import annotations

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hpipe

VARY = hpipe.Varying()


def models(mean="constant", **options):
    """Return a stationary Matérn model, and one in which everything varies."""
    return {
        "stationary": hpipe.Model(hpipe.Matern(**options), mean=mean),
        "varying": hpipe.Model(hpipe.Matern(VARY, VARY, **options), VARY, mean),
    }


def predicted(model, obs, test):
    return hpipe.krige(model, obs, test.drop(columns="value"), noise=True).compute()


def likelihood_seconds(model, obs):
    def once():
        start = time.perf_counter()
        hpipe.loglik(model, obs)
        return time.perf_counter() - start

    return min(once() for _ in range(4))


def compare(obs, test):
    """Fit both models, print how they did, and return their predictions."""
    found, rows = {}, {}
    for name, model in models().items():
        start = time.perf_counter()
        fit = hpipe.fit(model, obs)
        seconds = {"fit": time.perf_counter() - start, "loglik": likelihood_seconds(fit.model, obs)}
        found[name] = predicted(fit.model, obs, test)
        rows[name] = hpipe.scores(found[name], test["value"].values) | seconds
        print(fit)
    table = pd.DataFrame(rows)
    print(table.assign(ratio=table["varying"] / table["stationary"]).round(4))
    return found


def relief(options):
    """ETOPO5 from 20 to 60°N and 220 to 290°E: random cells to fit, and a fifth as many to test."""
    (path,) = (Path(os.environ["HPIPE_DATA"]) / "etopo5").iterdir()
    heights = xr.open_dataset(path)["ROSE"]
    lat, lon = heights.dims
    region = heights.sel({lat: slice(20, 60), lon: slice(220, 290)}).to_dataframe().reset_index()
    region = region.rename(columns={lat: "lat", lon: "lon", "ROSE": "value"})
    sites = options.sites or 100_000
    cells = region.sample(sites + sites // 5, random_state=0)
    train, test = cells[:sites], cells[sites:]
    for name, one in compare(hpipe.prepare(train, value="value"), test).items():
        inside = np.abs(one["prediction"].values - test["value"]) <= 1.96 * one["sd"].values
        blocks = inside.groupby([test["lon"] // 5, test["lat"] // 5]).agg(["mean", "size"])
        worst = blocks["mean"][blocks["size"] >= sites / 1000].min()
        print(f"{name}: coverage in the worst 5° block {worst:.3f}")


def temperature(options):
    """Heaton's satellite scene: random training cells to fit, and as many to test."""
    scene = xr.open_dataset(Path(os.environ["HPIPE_DATA"]) / "heaton" / "satellite_train.nc")
    cells = scene["MaskTemp"].to_dataframe("value").dropna().reset_index()
    sites = options.sites or 10_000
    cells = cells.sample(2 * sites, random_state=0)
    compare(hpipe.prepare(cells[:sites], value="value", geometry="plane"), cells[sites:])


def rain(options):
    """Western US precipitation in 1997, with a linear mean, holding out 254 of 1,270 stations."""
    table = pd.read_csv(Path(os.environ["HPIPE_DATA"]) / "western_precip_1997" / "precip.csv")
    table = table.rename(columns={"log.annual.ppt": "value"})[["longitude", "latitude", "value"]]
    rows = []
    for split in range(options.splits):
        mixed = table.sample(frac=1, random_state=split)
        obs, test = hpipe.prepare(mixed[254:], value="value", geometry="plane"), mixed[:254]
        rows.append({})
        for name, model in models("linear", anisotropic=True).items():
            found = predicted(hpipe.fit(model, obs).model, obs, test)
            rows[-1][name] = hpipe.scores(found, test["value"].values)["crps"]
        print(f"split {split}: CRPS", *(f"{one:.4f}" for one in rows[-1].values()), flush=True)
    crps = pd.DataFrame(rows)
    wins = (crps["varying"] < crps["stationary"]).sum()
    print(f"mean CRPS\n{crps.mean().to_string()}\nvarying is better in {wins} of {len(crps)}")


def simulated(options, strength):
    """A Matérn field whose variance, range and nugget follow three waves of this strength."""
    sites, rng = options.sites or 20_000, np.random.default_rng(1)
    table = pd.DataFrame(rng.random((sites + 4000, 2)), columns=["x", "y"])
    x, y = table["x"], table["y"]
    table["a"] = np.sin(7 * x) * np.cos(5 * y)
    table["b"] = np.cos(4 * x + 6 * y)
    table["c"] = np.sin(9 * y - 2 * x)
    truth = true_model(table, strength)
    table = table[["x", "y"]]
    table["value"] = hpipe.simulate(truth, table, seed=1, noise=True, method="precise").values[0]
    obs, test = hpipe.prepare(table[:sites], value="value"), table[sites:]
    found = compare(obs, test) | {"true": predicted(truth, obs, test)}
    crps = {name: hpipe.scores(one, test["value"].values)["crps"] for name, one in found.items()}
    print(f"CRPS over the true model's: {crps['varying'] / crps['true']:.4f}")


def true_model(table, strength):
    """Return a model whose fields are the least-squares splines of the waves."""
    from scipy.sparse.linalg import lsqr

    from hpipe.model.varying.chart import Chart
    from hpipe.model.varying.lattice import Lattice, SmoothField

    points = table[["x", "y"]].values
    lattice = Lattice.around(points, np.full(2, 1 / 23), Chart(("x", "y"), sphere=False))
    basis = lattice.basis(points)

    def varying(level, wave):
        coefficients = lsqr(basis.finest @ basis.refinement, strength * wave, damp=0.01)[0]
        return hpipe.Varying(level=level, field=SmoothField(lattice, coefficients))

    kernel = hpipe.Matern(varying(1.0, 1.5 * table["a"]), varying(0.05, 0.7 * table["b"]), 1.0)
    return hpipe.Model(kernel, varying(0.03, 1.5 * table["c"]), 0.0)


CASES = {
    "relief": relief,
    "temperature": temperature,
    "rain": rain,
    "stationary": lambda options: simulated(options, 0.0),
    "varying": lambda options: simulated(options, 1.0),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--sites", type=int)
    parser.add_argument("--splits", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hpipe.HpipeWarning)
    for case in options.cases:
        print(f"\n{case}")
        CASES[case](options)


if __name__ == "__main__":
    main()
