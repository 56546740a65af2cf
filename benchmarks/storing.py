"""What `prepare` takes on ETOPO5: time, time after a kill, and bytes.

    python -m benchmarks.storing [--size 1]

It needs HPIPE_DATA. A smaller size takes every few cells of the grid, along both axes.
"""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import zarr

import hpipe
from benchmarks.timing import CORES, at_most, fresh, machine, once, side_by_side
from hpipe.runtime import graph


def model() -> hpipe.Model:
    return hpipe.Model(hpipe.Exponential(4e6, 1500.0 * fresh()), 100.0)


def unpacked_copy(obs: hpipe.Observations, path: Path) -> hpipe.Observations:
    """Return the same store with the four plain arrays that version 2 has for each part."""
    store = obs._store
    shutil.copytree(store.place.url, path)
    for ref in store.span():
        group = zarr.create_group(path / ref.path, overwrite=True)
        for name, array in zip(("nodes", "slots", "points", "rows"), ref.verified(), strict=True):
            chunks = tuple(max(size, 1) for size in array.shape)
            group.create_array(name, data=array, chunks=chunks, compressors=None)
    return hpipe.open(path)


def _busy(workers: list[psutil.Process]) -> float:
    return time.process_time() + sum(sum(one.cpu_times()[:2]) for one in workers)


def stopped_at(share: float, source: Path, store: Path, whole: float, client) -> None:
    """Kill every worker once `prepare` has used this share of a whole run's processor time."""
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    deadline, gather = _busy(workers) + share * whole, graph._gather

    def watched(client, futures, *arguments):
        while not all(one.done() for one in futures):
            if _busy(workers) > deadline:
                client.cancel(futures)
                for worker in workers:
                    worker.kill()
                raise KeyboardInterrupt
            time.sleep(0.05)
        return gather(client, futures, *arguments)

    graph._gather = watched
    try:
        hpipe.prepare(source, store)
        raise RuntimeError("prepare ended before it could be killed")
    except KeyboardInterrupt:
        graph._gather = gather


def main(folder: Path, size: float) -> None:
    source = Path(os.environ["HPIPE_DATA"], "etopo5/etopo5.nc")
    with xr.open_dataset(source) as relief:
        relief.thin(60).to_netcdf(small := folder / "small.nc")
        if (step := round(size**-0.5)) > 1:
            relief.thin(step).to_netcdf(source := folder / "thinned.nc")

    def timed(client, store: Path) -> tuple[np.ndarray, hpipe.Observations]:
        """Return the seconds of wall and of processor, on workers that have their code."""
        hpipe.loglik(model(), hpipe.prepare(small, method=hpipe.Separators(subtree=500)))
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        before = _busy(workers)
        seconds, obs = once(lambda: hpipe.prepare(source, store))
        return np.array([seconds, _busy(workers) - before]), obs

    with hpipe.cluster(CORES, "1.5GB") as client:
        first, obs = timed(client, folder / "store")
        stopped_at(0.75, source, folder / "killed", first[1], client)
    with hpipe.cluster(CORES, "1.5GB") as client:
        rerun, again = timed(client, folder / "killed")
    with hpipe.cluster(CORES, "1.5GB") as client:
        whole = (first + timed(client, folder / "second")[0]) / 2  # the machine's speed drifts
        plain = unpacked_copy(obs, folder / "plain")
        calls = {"packed": lambda: hpipe.loglik(model(), obs)}
        times = side_by_side(calls | {"plain": lambda: hpipe.loglik(model(), plain)}, 2)
    assert again._store.manifest.checksums == obs._store.manifest.checksums

    sizes = [
        sum(path.stat().st_size for path in (folder / name).rglob("*") if path.is_file())
        for name in ("store", "plain")
    ]
    print(f"{obs.n_sites:,} sites; prepare takes {whole[0]:.1f} s, {whole[1]:.1f} s of processor")
    at_most("prepare / a likelihood", whole[0] / times["packed"], 2)
    at_most("the rerun / a whole run", rerun[0] / whole[0], 0.5)
    at_most("the same, in processor time", rerun[1] / whole[1], 0.5)
    at_most(f"bytes a site, of {sizes[1] / obs.n_sites:.0f} unpacked", sizes[0] / obs.n_sites, 50)
    at_most("a likelihood / that from unpacked parts", times["packed"] / times["plain"], 1.05)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0)
    size = parser.parse_args().size
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), size)
