"""The graphs of a billion sites, built but not run, and the time that they would take.

    python -m benchmarks.billion

The manifest is made up: an even outline, whose parts cost what those of a million sites do.
"""

from __future__ import annotations

import dataclasses
import math
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from unittest import mock

import dask
import numpy as np

import hpipe
from benchmarks.timing import at_most, machine
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.solvers.conditioning import family_passes
from hpipe.pipeline.solvers.laplace.steps import Wanted, take_step
from hpipe.pipeline.solvers.problems import Pass
from hpipe.pipeline.solvers.tree import TreeSolver, report
from hpipe.pipeline.solvers.visits import Visit
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import Graph
from hpipe.store.store import Store

MODEL = hpipe.Model(hpipe.Matern(1.0, 0.05, 1.5), 0.01)
COUNTS = hpipe.Model(MODEL.kernel, 0.01, family="poisson")
WORKERS = 100


def enlarged(store: Store, n_sites: int) -> Store:
    """Return a store of the unit square that has a manifest, and no parts."""
    manifest = store.manifest
    depth = math.ceil(math.log2(n_sites / manifest.method.subtree))

    def splits(corner: tuple[float, float], level: int) -> Iterator:
        axis, half = level % 2, 0.5 ** (level // 2 + 1)
        yield None if level == depth else (axis, corner[axis] + half)
        for step in (0, half) if level < depth else ():
            yield from splits((corner[0] + step * (1 - axis), corner[1] + step * axis), level + 1)

    cuts, pairs = tuple(splits((0, 0), 0)), [*zip(manifest.costs, manifest.splits, strict=True)]
    costs = [max(cost for cost, cut in pairs if bool(cut) == inner) for inner in (False, True)]
    checksums = np.random.default_rng(0).integers(2**32, size=len(cuts) + 1).tolist()
    made_up = {"splits": cuts, "costs": tuple(costs[bool(cut)] for cut in cuts)}
    made_up |= {"checksums": tuple(checksums), "n_sites": n_sites}
    return Store(store.place, dataclasses.replace(manifest, **made_up))


def graphs_of(store: Store) -> dict[str, Callable[[], dict]]:
    """Return, for each kind of pass, a call that builds its graph."""
    obs, targets = Observations(store), hpipe.grid(x=(0, 1, 1e-3), y=(0, 1, 1e-3))

    def stopped(call: Callable[[], object]) -> Callable[[], dict]:
        def build() -> dict:
            with mock.patch.object(Graph, "compute", autospec=True) as compute:
                compute.side_effect = InterruptedError
                try:
                    call()
                except InterruptedError:
                    return compute.call_args.args[0].tasks
            raise AssertionError("the call computed nothing")

        return build

    newton = (family_passes(store, COUNTS), None, np.zeros(1), Wanted(True, True, False))
    return {
        "likelihood": stopped(lambda: hpipe.loglik(MODEL, obs)),
        "gradient": stopped(lambda: hpipe.loglik(MODEL, obs, gradient=True)),
        "a family's check of the values": stopped(lambda: hpipe.loglik(COUNTS, obs)),
        "a step of Newton's method": stopped(lambda: take_step(*newton)),
        "a map of a million cells": lambda: dict(hpipe.krige(MODEL, obs, targets).sd.data.dask),
    }


def visit_seconds(store: Store) -> tuple[float, float, float]:
    """Return the seconds of a mean subtree and the slowest merge, and a message's most bytes."""
    outline, one, found, seconds = store.manifest.outline, Pass(MODEL, (0,), TreeSolver()), {}, {}
    with one_blas_thread():
        report(Visit(store.part(len(outline) - 1), one))
        for part in reversed(range(len(outline))):
            below, began = tuple(map(found.get, outline.children(part))), time.process_time()
            found[part] = report(Visit(store.part(part), one, below))
            seconds[part] = time.process_time() - began
    subtree = float(np.mean([seconds.pop(part) for part in outline.buckets]))
    return subtree, max(seconds.values()), max(sys.getsizeof(its.sent[0]) for its in found.values())


def main() -> None:
    rng = np.random.default_rng(0)
    store = hpipe.prepare((rng.random((10**6, 2)), rng.poisson(3, 10**6)), scales=(1, 1))._store
    large, counts = enlarged(store, 10**9), {}
    print(f"{len(large.manifest.outline.buckets):,} subtrees")
    with dask.config.set(num_workers=WORKERS):
        for name, build in graphs_of(large).items():
            began, tasks = time.process_time(), build()
            seconds = time.process_time() - began
            size = pickle.dumps(tasks)
            counts[name] = len(tasks)
            print(f"{name}: built in {seconds:.1f} s, {len(size) / 1e6:.1f} MB")
            at_most(f"tasks of {name}", len(tasks), 5000)

    subtree, merge, message = visit_seconds(store)
    print(f"subtree {subtree:.3f} s, merge {merge:.3f} s, message {message / 1e6:.1f} MB")
    branches, merging = counts["likelihood"] // 2, merge + message / 1e9
    each = len(large.manifest.outline.buckets) / branches * (subtree + merge)
    print(
        f"a likelihood on {WORKERS} workers: {math.ceil(branches / WORKERS)} rounds of branches "
        f"{math.ceil(branches / WORKERS) * each:.0f} s, the merges above them "
        f"{(branches / WORKERS + math.log2(branches)) * merging:.0f} s; the scheduler, alongside, "
        f"{counts['likelihood'] * 1e-3:.0f} s"
    )


if __name__ == "__main__":
    print(machine())
    main()
