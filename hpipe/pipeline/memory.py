"""A task's peak memory, projected from the plan, and the refusal of what cannot fit."""

from __future__ import annotations

import functools
import time

import numpy as np

from hpipe.errors import HpipeError
from hpipe.runtime.graph import current_client, one_blas_thread
from hpipe.store.manifest import Manifest

#: One factorization serves at most this many replicates.
MOST_REPLICATES = 128
#: A task kriges, or draws, about this many results at a time.
BATCH_RESULTS = 1 << 19
#: The interpreter, its libraries, the cache of parts and the parcels.
PROCESS_BYTES = 450e6
#: The share of one core's dgemm rate that the engine usually reaches.
_EFFICIENCY = 0.5

WALKS = ("likelihood", "gradient", "prediction")


def task_bytes(manifest: Manifest, walk: str) -> float:
    """Return a bound on what one task of this walk allocates."""
    costs, header = np.array(manifest.costs, dtype=float), manifest.header
    points, front, room = costs[:, 0], costs[:, 2], costs[:, 3 + WALKS.index(walk)]
    d, q = header.geometry.dimensions, len(header.covariates)
    columns = min(manifest.n_replicates, MOST_REPLICATES) + 2 * (1 + d + q)
    per_point = (
        3 * manifest.n_replicates + (6 if walk == "likelihood" else 16) * columns + 10 * d + 50
    )
    messages = 0 if len(costs) == 1 else 8 * front**2
    results = BATCH_RESULTS * (30 + 6 * d + 4 * q) * (walk == "prediction")
    return float(8 * (1.13 * room + per_point * points + messages + results).max() + 8e6)


def check_memory(manifest: Manifest, walk: str, *, here: bool) -> None:
    """Raise if one task cannot fit where it is to run: in this process, or on the workers."""
    require(
        task_bytes(manifest, walk),
        f"One task of the {walk}",
        'prepare with a cheaper method, such as "balanced" or "fast"',
        here=here,
    )


def require(size: float, what: str, remedy: str, *, here: bool = True) -> None:
    """Raise unless there is room for so many bytes."""
    if size < 50e6:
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
