"""Families at full scale: speed, calibration, two real data sets, and five million sites.

    python -m benchmarks.families [race] [cost] [bands] [bias] [clouds] [rain] [scale]

`clouds` and `rain` need HPIPE_DATA. `race` takes some minutes, nearly all of them GPBoost's.
"""

from __future__ import annotations

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import hpipe
from benchmarks import fields
from benchmarks.fields import CLEAN
from benchmarks.timing import (
    CORES,
    at_least,
    at_most,
    fresh,
    machine,
    once,
    peak_bytes,
    side_by_side,
    verdict,
)


def binary(n: int, level: float = 0.0, sd: float = 1.0) -> tuple[np.ndarray, ...]:
    """Return sites, outcomes and logits, which are the clean field's."""
    sites, _, truth = fields.scattered(CLEAN, n)
    logits = level + sd * truth
    return sites, 1.0 * (np.random.default_rng(5).random(n) < expit(logits)), logits


def true_model(stretch: float = 1.0, mean: float | str = 0.0) -> hpipe.Model:
    return hpipe.Model(hpipe.Matern(1.0, CLEAN.range * stretch, 1.5), 0.0, mean, family="binomial")


def race(sizes: tuple[int, ...] = (50_000, 100_000)) -> None:
    import gpboost

    for n in sizes:
        sites, y, _ = binary(n)
        obs = hpipe.prepare((sites, y))
        rival = gpboost.GPModel(
            gp_coords=sites,
            cov_function="matern",
            cov_fct_shape=1.5,
            likelihood="bernoulli_logit",
            gp_approx="vecchia",
            num_neighbors=30,
            matrix_inversion_method="iterative",
            num_parallel_threads=CORES,
        )
        calls = {
            "hpipe": lambda obs=obs: hpipe.loglik(true_model(fresh()), obs),
            "GPBoost": lambda rival=rival, y=y: (
                -rival.neg_log_likelihood(np.array([1.0, CLEAN.range * fresh()]), y)
            ),
        }
        ours, theirs = (call() for call in calls.values())  # which also warms both up
        seconds = side_by_side(calls, 2)
        print(f"{n:,} sites: {seconds}; {ours:.2f} and {theirs:.2f}")
        at_least(
            f"{n:,} sites: speed-up over GPBoost-30", seconds["GPBoost"] / seconds["hpipe"], 20
        )
        at_least(f"{n:,} sites: log-likelihood above it", ours - theirs, 0)


def cost() -> None:
    """Inside a fit, each model differs from the last by a hundredth, and a gradient is taken."""
    from hpipe.inference.resuming import Recall
    from hpipe.pipeline.solvers.objective import Objective

    sites, y, _ = binary(100_000)
    obs = hpipe.prepare((sites, y))

    def gaussian(gradient: bool) -> object:
        return hpipe.loglik(hpipe.Model(true_model(fresh()).kernel, 4.0, 0.0), obs, gradient)

    def warm(mean: float | str, gradient: bool) -> object:
        recall = Recall(obs._store, None)
        stretches = iter(np.tile([1.0, 1.01], 50))
        return lambda: recall.evaluate(true_model(next(stretches), mean), Objective(), gradient)

    calls = {
        "Gaussian": lambda: gaussian(False),
        "cold": lambda: hpipe.loglik(true_model(fresh()), obs),
        "cold, estimated mean": lambda: hpipe.loglik(true_model(fresh(), "constant"), obs),
        "warm": warm(0.0, False),
        "Gaussian gradient": lambda: gaussian(True),
        "warm gradient": warm("constant", True),
    }
    side_by_side(calls, 1)
    seconds = side_by_side(calls, 3)
    print({name: round(one, 3) for name, one in seconds.items()})
    for name, most in (("cold", 6), ("cold, estimated mean", 6), ("warm", 3)):
        at_most(f"{name} / a Gaussian likelihood", seconds[name] / seconds["Gaussian"], most)
    at_most(
        "a fit's pass / a Gaussian one", seconds["warm gradient"] / seconds["Gaussian gradient"], 3
    )


def bands() -> None:
    sites, y, logits = binary(120_000)
    obs = hpipe.prepare((sites[:100_000], y[:100_000]))
    seconds, fit = once(lambda: hpipe.fit(hpipe.Model(hpipe.Matern(), 0.0, family="binomial"), obs))
    print(f"{fit}\n{seconds:.0f} s")
    found = hpipe.krige(fit.model, obs, sites[100_000:]).compute()
    share = float((abs(found.latent - logits[100_000:]) < 1.96 * found.latent_sd).mean())
    verdict("the latent field's 95% bands", share, "0.93 to 0.97", 0.93 <= share <= 0.97)


def bias() -> None:
    """The fitted variance and range over the true ones, with ever fewer sites to a range."""
    side, rng = 1024, np.random.default_rng(0)
    print("| sites in a square of one range | share of ones | variance | range |")
    for length, level in ((0.05, 0.0), (0.05, -3.0), (0.016, 0.0), (0.016, -3.0), (0.008, 0.0)):
        lattice, found = fields.on_lattice(1.5, length, side), []
        for _ in range(2):
            cells = np.unravel_index(rng.choice(side**2, 16_000, replace=False), (side, side))
            y = 1.0 * (rng.random(16_000) < expit(level + 1.5 * lattice[cells]))
            obs = hpipe.prepare((np.column_stack(cells) / side, y))
            model = hpipe.Model(hpipe.Matern(nu=1.5), 0.0, family="binomial")
            fit = hpipe.fit(model, obs, start={"variance": 2.25, "range": length}).estimates
            found.append([y.mean(), fit["variance"] / 2.25 / lattice.var(), fit["range"] / length])
        print(f"| {16_000 * length**2:.0f} | {' | '.join(f'{x:.2f}' for x in np.mean(found, 0))} |")


def clouds() -> None:
    table = pd.read_csv(Path(os.environ["HPIPE_DATA"], "modis_cloud", "modis_cloud.csv.gz"))
    for split, brier, auc in (("train_random", 0.08, 0.96), ("train_block", 0.19, 0.77)):
        train, test = (table[table[split] == flag] for flag in (1, 0))

        def run(train: pd.DataFrame = train, test: pd.DataFrame = test) -> dict[str, float]:
            obs = hpipe.prepare(train, value="z", coords=["x", "y"])
            print(
                fit := hpipe.fit(
                    hpipe.Model(hpipe.Matern(anisotropic=True), 0.0, family="binomial"), obs
                )
            )
            return hpipe.scores(hpipe.krige(fit.model, obs, test[["x", "y"]]), test.z.to_numpy())

        seconds, found = once(run)
        print(found)
        at_most(f"{split}: Brier", round(found["brier"], 2), brier)
        at_least(f"{split}: AUC", round(found["auc"], 2), auc)
        at_most(f"{split}: seconds", seconds, 60)


def rain() -> None:
    """A fifth of the cube is held out, in blocks of 12 by 12 cells and 3 hours."""
    cube = xr.open_dataset(Path(os.environ["HPIPE_DATA"], "stage4_rain", "stageiv_xyt.nc"))
    cube = cube["Total_precipitation_surface_1_Hour_Accumulation"].load()
    blocks = np.ix_(
        *(np.arange(n) // step for n, step in zip(cube.shape, (3, 12, 12), strict=True))
    )
    hidden = (np.random.default_rng(0).random((12, 12, 12)) < 0.2)[blocks]
    obs, found = hpipe.prepare(cube.where(~hidden), coords=["lon", "lat", "time"]), {}
    for family in ("gaussian", "tweedie"):
        model = hpipe.Model(hpipe.Matern(nu=1.5), 0.0, family=family)
        model = hpipe.Model(hpipe.Matern()) if family == "gaussian" else model
        share = None if family == "gaussian" else 0.15
        seconds, fit = once(lambda model=model, share=share: hpipe.fit(model, obs, sample=share))
        kriged = hpipe.krige(fit.model, obs, noise=True, exceeds=0, within=hidden).compute()
        found[family] = hpipe.scores(kriged, cube.values)
        negative, dry = float((kriged.prediction < 0).sum()), 1 - float(kriged.exceedance.mean())
        print(f"{fit}\n{seconds:.0f} s, {negative:.0f} negative, {dry:.3f} dry, {found[family]}")
    at_most("negative amounts", negative, 0)
    at_most("CRPS / Gaussian kriging's", found["tweedie"]["crps"] / found["gaussian"]["crps"], 1)
    at_most(
        "error in the dry share, in points", 100 * abs(dry - (cube.values[hidden] == 0).mean()), 3
    )


def scale(n: int = 5_000_000) -> None:
    sites, y, _ = binary(n)
    with tempfile.TemporaryDirectory() as folder, hpipe.cluster(CORES, "1.5GB") as client:
        obs = hpipe.prepare((sites, y), Path(folder, "store.zarr"), method="fast")
        model = hpipe.Model(hpipe.Matern(nu=1.5), 0.0, family="binomial")
        seconds, fit = once(lambda: hpipe.fit(model, obs, sample=0.02))
        print(f"{fit}\n{seconds:.0f} s", flush=True)
        grid = hpipe.grid(x=(0, 1, 1 / 1024), y=(0, 1, 1 / 1024))
        seconds, found = once(lambda: hpipe.krige(fit.model, obs, grid).compute())
        peaks = client.run(peak_bytes)
    truth = fields.on_lattice(CLEAN.nu, CLEAN.range)[::4, ::4]
    found = found.transpose("x", "y").isel(x=slice(1024), y=slice(1024))
    share = float((abs(found.latent - truth) < 1.96 * found.latent_sd).mean())
    print(f"map: {seconds:.0f} s, and its bands cover {share:.3f}")
    at_most("a worker's peak, GB", max(peaks.values()) / 1e9, 1.5)


def main(names: list[str]) -> None:
    print(machine())
    warnings.simplefilter("ignore", hpipe.HpipeWarning)  # each fit prints its own
    for name in names or ("race", "cost", "bands", "bias", "clouds", "rain", "scale"):
        globals()[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
