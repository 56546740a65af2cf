"""How often the 95% intervals of a fit hold the truth, over 200 simulated data sets.

    python -m benchmarks.coverage

The data are drawn by dense algebra, and fitted by REML with the "balanced" method. Intervals for
positive parameters are symmetric in the logarithm.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import hpipe
from benchmarks.fields import matern
from benchmarks.timing import CORES, verdict

TRUE = {"variance": 1.0, "range": 0.06, "nu": 1.0, "nugget": 0.1, "mean": 3.0, "mean[height]": -0.5}
SITES = 1000


def covered(seed: int) -> list[bool]:
    rng = np.random.default_rng(seed)
    sites, height = rng.random((SITES, 2)), rng.standard_normal(SITES)
    k = matern(cdist(sites, sites), TRUE["nu"], TRUE["range"]) + TRUE["nugget"] * np.eye(SITES)
    values = (
        TRUE["mean"]
        + TRUE["mean[height]"] * height
        + np.linalg.cholesky(k) @ rng.standard_normal(SITES)
    )
    obs = hpipe.prepare((sites, values), covariates={"height": height}, method="balanced")
    with warnings.catch_warnings(action="ignore", category=hpipe.HpipeWarning):
        fit = hpipe.fit(hpipe.Model(hpipe.Matern()), obs, reml=True)
    misses = {
        name: found - TRUE[name] if "mean" in name else found * np.log(found / TRUE[name])
        for name, found in fit.estimates.items()
    }
    return [abs(misses[name]) < 1.96 * fit.stderr[name] for name in TRUE]


if __name__ == "__main__":
    with ProcessPoolExecutor(CORES, initializer=threadpool_limits, initargs=(1,)) as pool:
        shares = np.mean(list(pool.map(covered, range(200))), axis=0)
    for name, share in zip(TRUE, shares, strict=True):
        verdict(f"coverage of {name}", share, "0.90 to 0.98", 0.9 <= share <= 0.98)
