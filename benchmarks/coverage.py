"""How often the 95% intervals of a fit hold the truth, over simulated data sets.

    python -m benchmarks.coverage [whole sample]

The data are drawn by dense algebra, and fitted by REML. Intervals for positive parameters are
symmetric in the logarithm. `whole` fits 1,000 sites with the "balanced" method, 200 times. `sample`
fits a fifth of 6,000 sites with "fast" separators, in a store of four subtrees, 150 times.
"""

import functools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import hpipe
from benchmarks.fields import matern
from benchmarks.timing import CORES, verdict

TRUE = {"variance": 1.0, "range": 0.06, "nu": 1.0, "nugget": 0.1, "mean": 3.0, "mean[height]": -0.5}
SAMPLE_TRUE = {"variance": 1.0, "range": 0.04, "nugget": 0.1, "mean": 3.0, "mean[height]": -0.5}


def _design(rng, count: int, true: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sites, a covariate, and the root of the covariance."""
    sites, height = rng.random((count, 2)), rng.standard_normal(count)
    k = matern(cdist(sites, sites), true.get("nu", 1.5), true["range"])
    return sites, height, np.linalg.cholesky(k + true["nugget"] * np.eye(count))


def _errors(rng, design, true: dict, method, kernel, **options) -> list[float]:
    """Return each estimate's error in its standard errors."""
    sites, height, root = design
    values = true["mean"] + true["mean[height]"] * height + root @ rng.standard_normal(len(sites))
    obs = hpipe.prepare((sites, values), covariates={"height": height}, method=method)
    with warnings.catch_warnings(action="ignore", category=hpipe.HpipeWarning):
        fit = hpipe.fit(hpipe.Model(kernel), obs, reml=True, **options)
    misses = {
        name: found - true[name] if "mean" in name else found * np.log(found / true[name])
        for name, found in fit.estimates.items()
    }
    return [misses[name] / fit.stderr[name] for name in true]


def whole(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    return _errors(rng, _design(rng, 1000, TRUE), TRUE, "balanced", hpipe.Matern())


@functools.cache
def _large_design() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return _design(np.random.default_rng(0), 6000, SAMPLE_TRUE)


def sample(seed: int) -> list[float]:
    rng, method = np.random.default_rng(1 + seed), hpipe.Separators(1.4, 192, subtree=1500)
    return _errors(rng, _large_design(), SAMPLE_TRUE, method, hpipe.Matern(nu=1.5), sample=0.2)


if __name__ == "__main__":
    for case in sys.argv[1:] or ["whole", "sample"]:
        with ProcessPoolExecutor(CORES, initializer=threadpool_limits, initargs=(1,)) as pool:
            errors = np.array(
                list(pool.map(globals()[case], range(200 if case == "whole" else 150)))
            )
        for name, own in zip(TRUE if case == "whole" else SAMPLE_TRUE, errors.T, strict=True):
            share = np.mean(abs(own) < 1.96)
            verdict(f"{case}: coverage of {name}", share, "0.90 to 0.98", 0.9 <= share <= 0.98)
