"""A season of daily global fields under clouds, prepared, fitted and filled by one `hpipe run`.

    python -m benchmarks.season [--size 1] [--kills 0] [--folder DIR]

The full size has 17 million observations, and needs about 15 GB of disk. `--kills 5` also kills
the run at five seeded moments, and compares the cube of each rerun. A `--folder` is kept, with
the inputs and the results, and what it already has is not done again.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import hpipe
from benchmarks.cases import scattered
from benchmarks.fields import NOISY
from benchmarks.season_data import write_season
from benchmarks.timing import CORES, at_most, fresh, machine, side_by_side, verdict

WORKFLOW = Path(__file__).parents[1] / "workflows/season.toml"
#: What each step leaves, in order.
_ENDS = {"prepare": "observations.zarr/zarr.json", "fit": "model.json", "fill": "filled.zarr"}
#: The days that are also filled alone.
_DAYS_ALONE = (10, 30, 50)


def run(folder: Path, out: str, kill_after: float = np.inf) -> dict:
    """Run the workflow, or kill it after so much processor time. Return what it took."""
    line = [sys.executable, "-m", "hpipe", "run", folder / WORKFLOW.name, "--out", folder / out]
    began, peaks, used = time.time(), {}, {}
    with (folder / f"{out}.log").open("a") as log:
        process = psutil.Popen(line, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            family = [process]
            with contextlib.suppress(psutil.NoSuchProcess):
                family += process.children(recursive=True)
            for one in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    peaks[one.pid] = max(peaks.get(one.pid, 0), one.memory_info().rss)
                    used[one.pid] = sum(one.cpu_times()[:2])
            for one in family if sum(used.values()) > kill_after else ():
                with contextlib.suppress(psutil.NoSuchProcess):
                    one.kill()
            time.sleep(0.2)
    if not process.returncode and kill_after < np.inf:
        raise RuntimeError("The run ended before it could be killed.")
    if process.returncode and sum(used.values()) <= kill_after:
        raise RuntimeError((folder / f"{out}.log").read_text()[-3000:])
    return {
        "began": began,
        "seconds": time.time() - began,
        "processor": sum(used.values()),
        "client": peaks.pop(process.pid),
        "worker": max(peaks.values(), default=0),
    }


def timed(folder: Path, size: float) -> dict:
    if not (record := folder / "whole.json").exists():
        shutil.rmtree(folder / "whole", ignore_errors=True)
        record.write_text(json.dumps(run(folder, "whole")))
    took = json.loads(record.read_text())
    ends = [took["began"], *((folder / "whole" / name).stat().st_ctime for name in _ENDS.values())]
    steps = (f"{step} {span:.0f} s" for step, span in zip(_ENDS, np.diff(ends), strict=True))
    print(*json.loads((folder / "whole/model.json").read_text())["fit"]["summary"], sep="\n")
    print(f"{', '.join(steps)}; {took['processor']:.0f} s of processor time in all")
    print(
        f"peaks: a worker {took['worker'] / 1e9:.2f} GB, the client {took['client'] / 1e9:.2f} GB"
    )
    at_most(f"minutes, at size {size:g}", took["seconds"] / 60, 40 * size)
    return took


def unit_seconds(folder: Path) -> float:
    """Return the time of the 128,000-site likelihood."""
    case = scattered(NOISY)
    with hpipe.cluster(CORES):
        obs = case.prepare(folder / "unit.zarr", "balanced")
        calls = {"likelihood": lambda: hpipe.loglik(case.model(fresh()), obs)}
        side_by_side(calls, 1)
        return side_by_side(calls, 5)["likelihood"]


def score(folder: Path) -> None:
    """Score every hidden cell, and on some days compare with a model of that day alone."""
    seen, truth = (
        xr.open_zarr(folder / f"{name}.zarr", consolidated=False).sst for name in ("sst", "truth")
    )
    cube, hidden = xr.open_zarr(folder / "whole/filled.zarr"), truth.where(seen.isnull())
    found = hpipe.scores(cube.rename(filled="prediction"), hidden)
    assert found["n"] == hidden.count(), "some hidden cells were not filled"
    verdict("coverage", found["coverage"], "0.93 to 0.97", 0.93 <= found["coverage"] <= 0.97)
    squares = np.zeros(2)
    for day in _DAYS_ALONE:
        obs = hpipe.prepare(seen.isel(time=day, drop=True))
        share = min(20_000 / obs.n_sites, 1)
        model = hpipe.fit(hpipe.Model(hpipe.Matern()), obs, sample=share).model
        alone = hpipe.krige(model, obs, within=hidden[day].notnull().values).prediction
        squares += [float(((one - hidden[day]) ** 2).sum()) for one in (cube.filled[day], alone)]
    print(f"RMSE {found['rmse']:.3f} at {found['n']:,.0f} hidden cells")
    at_most("RMSE / that of each day alone", np.sqrt(squares[0] / squares[1]), 1)


def kills(folder: Path, seconds: float, count: int) -> None:
    """A fresh run is killed in each of so many equal stretches of a whole run's processor time.

    The last fifth is left out, since a run on a machine that has sped up would end before it.
    """
    whole, alike = xr.open_zarr(folder / "whole/filled.zarr"), 0
    moments = 0.8 * (np.arange(count) + np.random.default_rng(0).random(count)) / count
    for number, share in enumerate(moments):
        if not (record := folder / f"killed{number}.json").exists():
            shutil.rmtree(folder / (out := f"killed{number}"), ignore_errors=True)
            run(folder, out, share * seconds)
            record.write_text(json.dumps(run(folder, out)))
        again = json.loads(record.read_text())["processor"] / seconds
        same = xr.open_zarr(folder / f"killed{number}/filled.zarr").identical(whole)
        print(
            f"killed at {share:.2f}; the rerun took {again:.2f}; the same cube: {same}", flush=True
        )
        alike += same
    verdict("reruns with the same cube", alike, f"{count} of {count}", alike == count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="the share of the globe")
    parser.add_argument("--kills", type=int, default=0)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (options.folder or Path(scratch)) / f"size{options.size:g}").mkdir(
            parents=True, exist_ok=True
        )
        if not (folder / "ocean.nc").exists():
            print(f"{write_season(folder, options.size):,} observations", flush=True)
        shutil.copy(WORKFLOW, folder)
        unit, took = unit_seconds(folder), timed(folder, options.size)
        print(
            f"that is {took['seconds'] / unit:,.0f} likelihoods of 128,000 sites, at {unit:.2f} s"
        )
        score(folder)
        if options.kills:
            kills(folder, took["processor"], options.kills)
