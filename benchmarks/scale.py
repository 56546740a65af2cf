"""Time and peak memory as the data grow, and the use of workers in a sweep.

    python -m benchmarks.scale [--size 1] [sites clusters targets etopo5 sweep hundred]

Sources and targets are zarr stores on disk, and results go to zarr. Memory is the kernel's
high-water mark of each process, so this runs on Linux alone. etopo5 needs HPIPE_DATA. `hundred`
is run only when named, and takes 15 GB of disk. `--size` multiplies the simulated counts.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import get_task_stream

import hpipe
from benchmarks.cases import scattered
from benchmarks.fields import NOISY
from benchmarks.timing import CORES, at_least, at_most, fresh, machine, once, peak_bytes
from hpipe.pipeline import memory

MODEL = hpipe.Model(hpipe.Matern(1.0, 0.05, 1.5), 0.01)
SIZE = 1.0


@contextlib.contextmanager
def measured(client, name: str, found: dict) -> Iterator[None]:
    """Record found[name] = (seconds, a worker's peak bytes, the client's)."""
    workers = set(client.run(peak_bytes))
    peak_bytes()
    began = time.perf_counter()
    yield
    seconds, peaks = time.perf_counter() - began, client.run(peak_bytes)
    assert set(peaks) == workers, "a worker was restarted"
    found[name] = np.array([seconds, max(peaks.values()), peak_bytes()])
    print(
        f"{name}: {seconds:.1f} s, worker and client {(found[name][1:] / 1e9).round(2)} GB",
        flush=True,
    )


def clustered(uniform: np.ndarray) -> np.ndarray:
    """Move nine sites in ten into 50 clusters, whose sizes span a factor of a hundred."""
    rng = np.random.default_rng(0)
    centres, sizes = rng.random((50, 2)), np.geomspace(1e-4, 1e-2, 50)
    rng = np.random.default_rng(uniform[0].view(np.uint64))
    which = rng.integers(0, 50, len(uniform))
    inside = centres[which] + sizes[which, None] * rng.standard_normal(uniform.shape)
    return np.where(rng.random((len(uniform), 1)) < 0.9, inside, uniform)


def source(path: Path, n: int, clusters: bool = False, seed: int = 0) -> xr.Dataset:
    """Write sites in random order. The cost of a likelihood does not depend on the values."""
    rng = da.random.default_rng(seed)
    sites = rng.random((n, 2), chunks=(500_000, 2))
    sites = sites.map_blocks(clustered, meta=np.zeros((0, 2))) if clusters else sites
    values = da.sin(20 * sites[:, 0]) + rng.normal(0, 0.1, n, chunks=500_000)
    table = xr.Dataset(
        {"v": ("site", values)}, {"x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}
    )
    table.to_zarr(path, consolidated=False).close()
    return xr.open_zarr(path, consolidated=False)


def warm(folder: Path) -> None:
    """Have the workers load their compiled code before anything is timed."""
    obs = hpipe.prepare(source(folder / "warm.zarr", 200_000))
    hpipe.krige(MODEL, obs, hpipe.grid(x=(0, 1, 0.01), y=(0, 1, 0.01))).compute()


def _growth(name: str, run: Callable[[Path, int], Callable[[], object]], scratch: Path) -> None:
    """`run` sets a case up, and returns what is timed. Each size has its own fresh workers."""
    found: dict = {}
    few, many = round(1e6 * SIZE), round(1e7 * SIZE)
    for n in (few, many):
        with hpipe.cluster(CORES, "2GB") as client:
            warm(folder := scratch / f"{name} {n}")
            timed = run(folder, n)
            with measured(client, f"{name} {n}", found):
                timed()
    ratios = found[f"{name} {many}"] / found[f"{name} {few}"]
    at_most(f"{name}, {many:,} / {few:,}: time", ratios[0], 12)
    at_most(f"{name}, {many:,} / {few:,}: a worker's peak", ratios[1], 1.3)


def sites(scratch: Path, in_clusters: bool = False) -> None:
    def run(folder: Path, n: int):
        data = source(folder / "source.zarr", n, in_clusters)
        return lambda: hpipe.loglik(MODEL, hpipe.prepare(data, folder / "store.zarr"))

    _growth("clustered sites" if in_clusters else "scattered sites", run, scratch)


def clusters(scratch: Path) -> None:
    sites(scratch, in_clusters=True)


def targets(scratch: Path) -> None:
    obs = hpipe.prepare(source(scratch / "source.zarr", 10**6))
    for name in ("gridded", "random"):

        def run(folder: Path, n: int, gridded: bool = name == "gridded"):
            axis = (0, 1, n**-0.5)
            places = (
                hpipe.grid(x=axis, y=axis) if gridded else source(folder / "at.zarr", n, seed=1)
            )
            return lambda: hpipe.krige(MODEL, obs, places).to_zarr(
                folder / "out", consolidated=False
            )

        _growth(f"{name} targets", run, scratch)


def etopo5(folder: Path) -> None:
    model, found = hpipe.Model(hpipe.Exponential(4e6, 1500.0), 100.0), {}
    with hpipe.cluster(CORES, "1.5GB") as client:
        with measured(client, "prepare", found):
            obs = hpipe.prepare(
                Path(os.environ["HPIPE_DATA"], "etopo5/etopo5.nc"), folder / "store"
            )
        with measured(client, "loglik", found):
            print(obs, hpipe.loglik(model, obs), sep="\n")
        with measured(client, "krige", found):
            kriged = hpipe.krige(model, obs, hpipe.grid(lon=(0, 360, 0.08), lat=(-90, 90, 0.08)))
            kriged.to_zarr(folder / "kriged.zarr", consolidated=False)
        written = xr.open_zarr(folder / "kriged.zarr", consolidated=False)
        print(f"{int(written.sd.notnull().sum()):,} of {written.sd.size:,} targets have an answer")
    peaks = np.max(list(found.values()), axis=0) / 1e9
    at_most("etopo5: a worker's peak, GB", peaks[1], 1.5)
    at_most("etopo5: the client's peak, GB", peaks[2], 1.0)


def hundred(folder: Path) -> None:
    found: dict = {}
    with hpipe.cluster(CORES, "1GB") as client:
        data = source(folder / "source.zarr", n := round(1e8 * SIZE))
        with measured(client, "prepare", found):
            obs = hpipe.prepare(data, folder / "store.zarr", method="fast")
        with measured(client, "loglik", found):
            print(obs, hpipe.loglik(MODEL, obs), sep="\n")
    projected = memory.worker_bytes(obs._store.manifest, "likelihood")
    peaks = np.max(list(found.values()), axis=0) / 1e9
    at_most(f"{n:,} sites: a worker's peak, GB", peaks[1], 1)
    at_most(f"{n:,} sites: the client's peak, GB", peaks[2], 0.5)
    at_most("the likelihood's peak / its projection", found["loglik"][1] / projected, 1)


def sweep(folder: Path) -> None:
    case = scattered(NOISY)
    with hpipe.cluster(CORES):
        obs = case.prepare(folder / "store.zarr", "balanced")

        def singles(count: int) -> float:
            return once(lambda: [hpipe.loglik(case.model(fresh()), obs) for _ in range(count)])[0]

        singles(2)
        models, alone = [case.model(fresh()) for _ in range(50)], singles(25)
        with get_task_stream() as stream:
            together = once(lambda: hpipe.sweep(models, obs, store=folder / "sweep"))[0]
        alone += singles(25)
    busy = sum(map(_computing, stream.data))
    at_most("a sweep of 50 / 50 single calls", together / alone, 1)
    at_least("workers' busy share", busy / CORES / together, 0.9)


def _computing(task: dict) -> float:
    return sum(
        one["stop"] - one["start"] for one in task["startstops"] if one["action"] == "compute"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--size", type=float, default=SIZE)
    options = parser.parse_args()
    SIZE = options.size
    print(machine())
    for name in options.names or ["sites", "clusters", "targets", "etopo5", "sweep"]:
        with tempfile.TemporaryDirectory() as scratch:
            globals()[name](Path(scratch))
