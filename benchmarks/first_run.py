"""A newcomer's first fit and map, in units of the time to import hpipe's dependencies.

    python -m benchmarks.first_run

The job is a fresh process that prepares, fits a Matérn with ν = 1.5, and kriges 1,000 targets.
"""

from __future__ import annotations

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.fields import NOISY, scattered
from benchmarks.timing import at_most, machine, side_by_side

UNIT = "import dask.array, distributed, numba, scipy.optimize, xarray, zarr"
JOB = """
import sys
import numpy as np
import hpipe

data = np.load(sys.argv[1])
obs = hpipe.prepare((data["sites"], data["values"]))
fit = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5)), obs)
hpipe.krige(fit.model, obs, data["targets"]).compute()
"""
#: The sites, whether the cache of compiled code is warm, and the most units that it may take.
CASES = ((155, False, 3), (20_000, False, 12), (20_000, True, 4), (3_900, True, 4))


def python(*arguments: object, **variables: str) -> None:
    line = [sys.executable, "-c", *map(str, arguments)]
    subprocess.run(line, check=True, capture_output=True, env=os.environ | variables)


def job(folder: Path, count: int, warm: bool) -> None:
    cache = str(folder / "warm") if warm else tempfile.mkdtemp(dir=folder)
    python(JOB, folder / f"{count}.npz", HPIPE_CACHE=cache)


def main(folder: Path) -> None:
    calls, targets = {"unit": functools.partial(python, UNIT)}, {}
    for count, warm, target in CASES:
        sites, values, *_ = scattered(NOISY, count)
        places = np.random.default_rng(0).random((1000, 2))
        np.savez(folder / f"{count}.npz", sites=sites, values=values, targets=places)
        name = f"{count:,} sites, {'warm' if warm else 'empty'} cache"
        calls[name], targets[name] = functools.partial(job, folder, count, warm), target
        if warm:
            calls[name]()
    seconds = side_by_side(calls, 5)
    print({name: round(value, 2) for name, value in seconds.items()})
    for name, target in targets.items():
        at_most(f"{name} / importing the dependencies", seconds[name] / seconds["unit"], target)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
