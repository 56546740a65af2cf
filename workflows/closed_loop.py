"""Chen and Stein's tables 1 and 2: estimates from simulated data, against exact algebra's.

    python workflows/closed_loop.py

A Matérn field (variance 1, range 0.2, ν = 2.5, no nugget) is drawn on a 40 by 50 grid, and a
random half is observed. α is the base-10 logarithm of the variance.
"""

import warnings

import numpy as np
import pandas as pd

import hpipe

TRUE = hpipe.Model(hpipe.Matern(1.0, 0.2, 2.5), 0.0, 0.0)
METHODS = ("exact", "chen-stein", "balanced")
REPEATS = 10


def one_repeat(seed: int) -> pd.DataFrame:
    sites = np.stack(np.meshgrid(np.linspace(-0.8, 0.8, 40), np.linspace(-1, 1, 50)), -1).reshape(
        -1, 2
    )
    values = hpipe.simulate(TRUE, sites, seed=seed, method="exact").values[0]
    half = np.random.default_rng(seed).permutation(len(sites))[:1000]
    exact, rows = hpipe.prepare((sites[half], values[half]), method="exact"), {}
    for method in METHODS:
        obs = hpipe.prepare((sites[half], values[half]), method=method)
        fit = hpipe.fit(hpipe.Model(hpipe.Matern(), 0.0, 0.0), obs)
        found, stderr = fit.estimates, fit.stderr
        rows[method] = {
            "α": np.log10(found["variance"]),
            "range": found["range"],
            "ν": found["nu"],
            "exact loglik": hpipe.loglik(fit.model, exact),
            "se α": stderr["variance"] / found["variance"] / np.log(10),
            "se range": stderr["range"],
            "se ν": stderr["nu"],
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", hpipe.HpipeWarning)
    repeats = [one_repeat(seed) for seed in range(REPEATS)]
    print("Table 1: the first repeat", repeats[0].round(4).to_string(), sep="\n")
    differences = pd.concat([(one - one.loc["exact"]).abs().iloc[1:, :4] for one in repeats])
    print("Table 2: absolute differences from the exact estimate")
    print(differences.groupby(level=0).agg(["mean", "std"]).round(4).to_string())
