"""A worker's peak in each kind of pass, against what `hpipe info` projects.

    python -m benchmarks.memory [plane clusters fast cube replicates variables counts]

Each case has two fresh workers, which take its passes in turn as a workflow would. The map has
enough targets in one subtree to fill a task. Memory is Linux's high-water mark.
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd

import hpipe
from benchmarks.scale import clustered
from benchmarks.timing import CORES, peak_bytes, verdict
from hpipe.pipeline import memory

KERNEL, LIMIT = hpipe.Matern(1.0, 0.05, 1.5), 2e9
PLAIN = hpipe.Model(KERNEL, 0.01)


def prepared(n: int, dimensions: int = 2, replicates: int = 1, **options) -> hpipe.Observations:
    rng = np.random.default_rng(0)
    source = rng.random((n, dimensions)), rng.poisson(3, (n, replicates)).squeeze()
    return hpipe.prepare(source, scales=(1,) * dimensions, **options)


def two_variables(n: int) -> hpipe.Observations:
    table = pd.DataFrame(np.random.default_rng(0).random((n, 4)), columns=[*"xyab"])
    return hpipe.prepare(table, value=["a", "b"], scales=(1, 1))


def in_clusters(n: int) -> hpipe.Observations:
    rng = np.random.default_rng(0)
    return hpipe.prepare((clustered(rng.random((n, 2))), rng.poisson(3, n)), scales=(1, 1))


CASES = {
    "plane": lambda: (PLAIN, prepared(320_000)),
    "clusters": lambda: (PLAIN, in_clusters(2_000_000)),
    "fast": lambda: (PLAIN, prepared(640_000, method="fast")),
    "cube": lambda: (PLAIN, prepared(150_000, 3)),
    "replicates": lambda: (PLAIN, prepared(80_000, replicates=100)),
    "variables": lambda: (
        hpipe.Model(
            hpipe.Coregional(
                hpipe.Matern(range=0.05, nu=1.5), variance=(1.0, 1.0), correlation=0.5
            ),
            0.01,
        ),
        two_variables(80_000),
    ),
    "counts": lambda: (hpipe.Model(KERNEL, 0.01, family="poisson"), prepared(160_000)),
}


def measure(name: str) -> None:
    model, obs = CASES[name]()
    manifest = obs._store.manifest
    d, results = manifest.header.geometry.dimensions, 2**19 // manifest.n_replicates
    targets = 0.1 * np.random.default_rng(1).random((results, d))
    calls = {
        "likelihood": lambda: hpipe.loglik(model, obs),
        "gradient": lambda: hpipe.loglik(model, obs, gradient=True),
        "prediction": lambda: hpipe.krige(model, obs, targets).sd.max().compute(),
    }
    with hpipe.cluster(CORES, int(LIMIT)) as client:
        print(f"{name}: an idle worker has {max(client.run(peak_bytes).values()) / 1e9:.3f} GB")
        for walk, call in calls.items():
            call()
            peak = max(client.run(peak_bytes).values())
            ratio = memory.worker_bytes(manifest, walk, bool(model._law), LIMIT) / peak
            label = f"{name}, {walk}: projection / peak of {peak / 1e9:.3f} GB"
            verdict(label, ratio, "1 to 1.15", 1 <= ratio <= 1.15)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[1:] or CASES:
        measure(case)
