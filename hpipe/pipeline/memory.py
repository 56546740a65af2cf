"""A worker's peak memory, projected from the plan, and the refusal of what cannot fit."""

from __future__ import annotations

import functools
import importlib.util
import time

import numpy as np

from hpipe.engine.primitives.workspace import LARGEST_KEPT
from hpipe.errors import HpipeError
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import current_client
from hpipe.runtime.spare import spare_bytes
from hpipe.runtime.spilling import BUDGET
from hpipe.store.manifest import Manifest
from hpipe.store.parts import CACHE_BYTES

#: One factorization serves at most this many replicates.
MOST_REPLICATES = 128
#: A task kriges, or draws, about this many results at a time.
BATCH_RESULTS = 1 << 19
#: A worker's interpreter and libraries, and the engine's machine code. Dask's dashboard adds bokeh.
PROCESS_BYTES = 320e6 + 20e6 * bool(importlib.util.find_spec("bokeh"))
#: The share of one core's dgemm rate that the engine usually reaches.
_EFFICIENCY = 0.5

WALKS = ("likelihood", "gradient", "prediction")


def task_bytes(manifest: Manifest, walk: str) -> float:
    """Return a bound on what one task of this walk allocates.

    The workspace outlives the task that needed most of it, and may meet another's messages.
    """
    costs, header = np.array(manifest.costs, dtype=float), manifest.header
    points, front, room = costs[:, 0], costs[:, 2], costs[:, 3 + WALKS.index(walk)]
    d, q = header.geometry.dimensions, len(header.columns)
    r = min(max(manifest.n_replicates, 1), MOST_REPLICATES)  # draws' sites alone have no values
    columns = r + (1 + d + q) * max(len(header.geometry.kinds.variables), 1)
    per_point = 2 * manifest.n_replicates + (5 if walk == "likelihood" else 12) * columns + 60
    messages = 0 if len(costs) == 1 else (1.3 if walk == "likelihood" else 3.2) * front**2
    results = BATCH_RESULTS * (6 + (6 + 4 * d + 4 * q) / r**0.5) * (walk == "prediction")
    return float(8 * (1.13 * room.max() + (per_point * points + messages).max() + results) + 4e6)


def _held_bytes(manifest: Manifest, walk: str) -> float:
    """Return what a worker holds beside a task: parts, messages, and an earlier workspace."""
    costs = np.array(manifest.costs, dtype=float)
    width = manifest.header.first_value + manifest.n_replicates
    parts = min(CACHE_BYTES, (8 * width + 200) * costs[:, 0].sum())
    fronts = costs[:, 2] ** 2 if len(costs) > 1 else np.zeros(1)
    depth = manifest.outline.nodes["depth"].max()
    messages = min(BUDGET, depth * fronts.max() if walk == "likelihood" else 8 * fronts.sum())
    rooms = costs[:, 3 : 4 + WALKS.index(walk)]
    kept, own = rooms[rooms <= LARGEST_KEPT].max(initial=0), rooms[:, -1].max()
    return float(parts + messages + 8 * max(kept - own, 0))


def worker_bytes(manifest: Manifest, walk: str, family: bool = False, limit: float = 0.0) -> float:
    """Return a worker's peak in this walk, after any of those before it.

    A family takes Newton's steps first, and keeps factors in a share of the worker's `limit`.
    """
    walk = "gradient" if family and walk == "likelihood" else walk
    factors = 4.0 * sum(cost[4] for cost in manifest.costs) * manifest.n_replicates
    spare = min(spare_bytes(limit), factors) * family
    return PROCESS_BYTES + task_bytes(manifest, walk) + _held_bytes(manifest, walk) + spare


def check_memory(manifest: Manifest, walk: str, *, here: bool) -> None:
    """Raise if one task cannot fit where it is to run: in this process, or on the workers."""
    require(
        worker_bytes(manifest, walk) - PROCESS_BYTES,
        f"One task of the {walk}",
        'prepare with a cheaper method, such as "balanced" or "fast"',
        here=here,
    )


def require(size: float, what: str, remedy: str, *, here: bool = True) -> None:
    """Raise unless there is room for so many bytes."""
    if size < 100e6:
        return
    from distributed.system import MEMORY_LIMIT

    limit, where, client = float(MEMORY_LIMIT), "this machine", None if here else current_client()
    if client is not None:
        workers = client.scheduler_info()["workers"].values()
        limit = min((worker["memory_limit"] or np.inf for worker in workers), default=np.inf)
        where, remedy = "a worker", f"give each worker more (--memory), or {remedy}"
    if size + PROCESS_BYTES > limit:
        raise HpipeError(
            f"{what} needs about {(size + PROCESS_BYTES) / 1e9:,.2f} GB, and {where} has "
            f"{limit / 1e9:,.2f} GB. {remedy[0].upper()}{remedy[1:]}."
        )


@functools.cache
def _core_rate() -> float:
    a, times = np.ones((400, 400)), []
    with one_blas_thread():
        for _ in range(5):
            began = time.perf_counter()
            a @ a
            times.append(time.perf_counter() - began)
    return 2 * len(a) ** 3 / min(times)


def core_seconds(manifest: Manifest) -> float:
    """Return about how long one likelihood takes on one of this machine's cores."""
    passes = sum(-(-len(group) // MOST_REPLICATES) for group in manifest.groups)
    points, flops = np.sum(manifest.costs, axis=0, dtype=float)[:2]
    return float(passes * (flops + 3e4 * points) / (_EFFICIENCY * _core_rate()))
