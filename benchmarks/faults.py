"""Kill a workflow at seeded moments, run it again, and compare with an undisturbed run.

python -m benchmarks.faults
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import hpipe
from benchmarks.timing import verdict

WORKFLOW = """
steps = ["fit", "sweep", "krige", "simulate"]
source = { path = "source.nc", method = { type = "separators", cap = 32, subtree = 1000 } }
model = { kernel = { type = "matern", nu = 1.5, variance = 1.0 }, nugget = 0.01 }
sweep = { over = { range = "0.1:0.3:6" } }
simulate = { draws = 2 }
"""
RESULTS = ("sweep.zarr", "kriged.zarr", "simulated.zarr")


def killed_and_rerun(folder: Path, moments: int) -> int:
    """Return how many reruns ended the same. Raise if anything half-written opens."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 70)
    field = xr.DataArray(
        np.sin(9 * axis[:, None] * axis) + rng.normal(0, 0.1, (70, 70)), {"y": axis, "x": axis}
    )
    field.where(rng.random(field.shape) < 0.8).rename("v").to_netcdf(folder / "source.nc")
    (folder / "flow.toml").write_text(WORKFLOW)

    def run(out: Path, seconds: float | None = None) -> float:
        """Return how long it ran after it began to write."""
        line = [sys.executable, "-m", "hpipe", "run", folder / "flow.toml", "--out", out]
        with subprocess.Popen(line, stdout=subprocess.DEVNULL) as process:
            while not out.exists() and process.poll() is None:
                time.sleep(0.005)
            began = time.perf_counter()
            with contextlib.suppress(subprocess.TimeoutExpired):
                assert process.wait(seconds) == 0
            process.kill()
        return time.perf_counter() - began

    def same(out: Path, name: str) -> bool:
        return xr.open_zarr(out / name).equals(xr.open_zarr(folder / "whole" / name))

    whole, alike = run(folder / "whole"), 0
    model = hpipe.Model.load(folder / "whole/model.json")
    expected = hpipe.loglik(model, hpipe.open(folder / "whole/observations.zarr"))
    for number, share in enumerate((np.arange(moments) + rng.random(moments)) / moments):
        run(out := folder / f"killed{number}", share * whole)
        with contextlib.suppress(hpipe.HpipeError):
            assert hpipe.loglik(model, hpipe.open(out / "observations.zarr")) == expected
        assert all(same(out, name) for name in RESULTS if (out / name).exists())
        run(out)
        alike += (
            all(same(out, name) for name in RESULTS)
            and hpipe.Model.load(out / "model.json") == model
        )
    return alike


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        count = killed_and_rerun(Path(scratch), 20)
    verdict("reruns with the same result", count, "20 of 20", count == 20)
