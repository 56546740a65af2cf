"""Point queries, on the experiments of Moore and Russell and beside scikit-learn.

    python -m benchmarks.queries [sizes clumps real million]

Times are microseconds for a mean and variance, from one Python call for each point unless they
are marked as batched. `tol` is 0.1% of the nugget, as in the paper. `real` needs HPIPE_DATA.
"""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

import hpipe
from benchmarks.cases import scattered
from benchmarks.fields import NOISY
from benchmarks.timing import at_least, at_most, machine, once, peak_bytes, side_by_side

METHODS = ("product-tree", "hybrid-dense", "hybrid-sparse", "direct")


def predictors(model: hpipe.Model, obs: hpipe.Observations) -> dict:
    tol = 1e-3 * model.nugget
    return {name: hpipe.point_predictor(model, obs, tol=tol, method=name) for name in METHODS}


def timed(predict: dict, points: np.ndarray, batched: bool = False) -> pd.Series:
    """The slow direct method gets a tenth of the points."""
    shares = {name: points[:: 10 if "direct" in name else 1] for name in predict}
    pieces = {name: [some] if batched else list(some[:, None]) for name, some in shares.items()}
    calls = {
        name: lambda name=name: [predict[name].predict(x) for x in pieces[name]] for name in predict
    }
    side_by_side(calls, 1)
    return pd.Series(
        {name: 1e6 * t / len(shares[name]) for name, t in side_by_side(calls, 5).items()}
    )


def sizes() -> None:
    """Figure 3b: uniform sites, five to a ball of one range."""
    rng, built = np.random.default_rng(0), {}
    for n in (10_000, 40_000, 160_000):
        obs = hpipe.prepare((rng.random((n, 2)), rng.standard_normal(n)), method="fast")
        model = hpipe.Model(hpipe.Wendland(1.0, np.sqrt(5 / np.pi / n)), 1.0, 0.0)
        seconds, each = once(lambda model=model, obs=obs: predictors(model, obs))
        print(f"n = {n}: {seconds / 4:.1f} s to build {each['product-tree']}")
        built |= {(n, name): one for name, one in each.items()}
    points = rng.random((1000, 2))
    table = timed(built, points).unstack()
    print(table.round(1), "batched", timed(built, points, True).unstack().round(1), sep="\n")
    for name in METHODS[:2]:
        at_most(f"{name}, 160,000 / 10,000", table[name][160_000] / table[name][10_000], 2)
        at_least(f"direct / {name} at 160,000", table["direct"][160_000] / table[name][160_000], 20)


def clumps() -> None:
    """Figure 4b: 5,000 sites from 50 Gaussians, queried at further draws from them."""
    model, rows = hpipe.Model(hpipe.Wendland(1.0, (10 * np.pi) ** -0.5), 1.0, 0.0), {}
    for sd in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
        rng = np.random.default_rng(0)
        sites = rng.choice(rng.random((50, 2)), 5500) + rng.normal(0, sd, (5500, 2))
        obs = hpipe.prepare((sites[:5000], rng.standard_normal(5000)), method="fast")
        two = {
            name: hpipe.point_predictor(model, obs, tol=1e-3, method=name) for name in METHODS[:2]
        }
        rows[sd] = timed(two, sites[5000:])
    print(pd.DataFrame(rows).T.round(1))


def real_sets() -> dict[str, tuple[np.ndarray, np.ndarray, int]]:
    """Return inputs, values and the size of the training set."""
    folder = Path(os.environ["HPIPE_DATA"])
    rain = pd.read_csv(folder / "us_precip/usprecip_1948_04.csv.gz")
    rain = rain[rain.infill == 1]  # which marks the stations that did report
    homes = pd.read_csv(folder / "california_housing/housing.csv.gz")
    ages_and_values = homes[["housing_median_age", "median_house_value"]].to_numpy()
    return {
        "precipitation": (rain[["lon", "lat"]].to_numpy(), rain.raw.to_numpy(), 5000),
        "housing": (
            ages_and_values / ages_and_values.std(axis=0),
            homes.median_income.to_numpy(),
            18_000,
        ),
    }


def real() -> None:
    """Tables 3 and 4. Parameters are fitted to 2,000 of the training points, exactly."""
    for name, (x, y, n) in real_sets().items():
        order = np.random.default_rng(0).permutation(len(y))
        train, test, y = order[:n], order[n:][:2000], (y - y.mean()) / y.std()
        few, obs = (
            hpipe.prepare((x[rows], y[rows]), method=how)
            for rows, how in ((train[:2000], "exact"), (train, "precise"))
        )
        short = np.linalg.norm(x.std(axis=0)) / {"precipitation": 10, "housing": 50}[name]
        inducing = kmeans2(x[train], 20, minit="++", seed=0)[0]
        kernels = {
            "SE": hpipe.SquaredExponential(),
            "CS+FIC": hpipe.Wendland(range=short) + hpipe.FIC(hpipe.SquaredExponential(), inducing),
        }
        for label, kernel in kernels.items():
            model = hpipe.fit(hpipe.Model(kernel), few).model
            each = predictors(model, obs) if label != "SE" else {}
            each["tree"] = hpipe.point_predictor(model, obs, method="tree")
            mean, variance = next(iter(each.values())).predict(x[test])
            squares, plain = (y[test] - mean) ** 2, (y[test] - y[train].mean()) ** 2
            loss = np.log(variance / y[train].var()) + squares / variance - plain / y[train].var()
            print(
                f"{name}, {label}: SMSE {squares.mean() / plain.mean():.3f}, MSLL "
                f"{loss.mean() / 2:.3f}",
                model,
            )
        filled = (
            2 * len(each["direct"]._index.rows.values) / len(each["direct"]._index.weights) ** 2
        )
        times = {"single": timed(each, x[test]), "batched": timed(each, x[test], True)}
        print(f"K⁻¹ is {filled:.1%} full", pd.DataFrame(times).T.round(1), sep="\n", flush=True)


def million() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    case = scattered(NOISY, 1_000_000)
    obs = case.prepare(None, "balanced")
    peak_bytes()
    seconds, ours = once(lambda: hpipe.point_predictor(case.model(), obs, method="tree"))
    print(f"the process peaked at {peak_bytes() / 1e9:.2f} GB")
    at_most("GB that it holds", sys.getsizeof(ours) / 1e9, 1)
    rival = GaussianProcessRegressor(
        kernels.Matern(case.range, nu=case.nu), alpha=case.nugget, optimizer=None
    )
    rival.fit(case.sites[:1000], case.values[:1000])
    points = list(np.random.default_rng(0).random((1000, 1, 2)))
    calls = {
        "hpipe": lambda: [ours.predict(x) for x in points],
        "scikit-learn": lambda: [rival.predict(x, return_std=True) for x in points],
        "covariance": lambda: [ours.covariance(x, 1 - x) for x in points],
    }
    times = {name: round(1e3 * t, 1) for name, t in side_by_side(calls, 5).items()}
    print(f"{seconds:.0f} s to build {ours}", times)
    at_most("a million sites / scikit-learn on 1,000", times["hpipe"] / times["scikit-learn"], 0.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hpipe.HpipeWarning)
    print(machine())
    for name in sys.argv[1:] or ["sizes", "clumps", "real", "million"]:
        globals()[name]()
