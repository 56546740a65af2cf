"""A Dask cluster on this machine that nothing outside it can reach."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import importlib.util
import logging
import os
import sys
import threading
from collections.abc import AsyncIterator, Mapping
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Nanny, WorkerPlugin, futures_of
from distributed.system import MEMORY_LIMIT

from hpipe.errors import HpipeError
from hpipe.model.checks import whole
from hpipe.runtime import progress

_LOOPBACK = "127.0.0.1"
_LEAST_BYTES = 300e6
_SETTINGS = {
    # Sampling stacks and trimming the heap after every task cost a tenth of the run time.
    "distributed.worker.profile.enabled": False,
    # A paused worker waits for memory that nothing will free. A restarted one goes on.
    "distributed.worker.memory.pause": False,
}
#: What a worker's libraries read as its process starts.
_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": 64 << 20,
    "MALLOC_MMAP_THRESHOLD_": 32 << 20,
    "MKL_NUM_THREADS": 1,
    "OMP_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
}
_spawning = threading.Lock()


def cluster(workers: int | None = None, memory: str | int | None = None) -> Client:
    """Start a LocalCluster on loopback and return its Client, which later calls then use.

    There are `workers` processes of one thread, by default one per core. `memory` is each
    one's limit, such as "2GB". Use it in a `with` block, or call `.close()`. With the extra
    `dashboard` it serves Dask's dashboard, whose link is printed wherever progress is shown.
    """
    room = max(int(MEMORY_LIMIT // _LEAST_BYTES), 1)
    workers = min(CPU_COUNT, room) if workers is None else whole("workers", workers, 1, 1024)
    if workers > room:
        raise HpipeError(
            f"{workers:,} workers need at least {workers * _LEAST_BYTES / 1e9:.1f} GB, and this "
            f"machine has {MEMORY_LIMIT / 1e9:.1f} GB. Ask for at most {room}."
        )
    try:
        limit = "auto" if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit != "auto" and int(limit) < _LEAST_BYTES:
        raise HpipeError(f'memory is {memory!r}. Give each worker at least 300 MB, such as "2GB".')
    with dask.config.set(_SETTINGS):
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
            worker_class=_TidyNanny,
            env=_ENVIRONMENT,
            config=_SETTINGS,  # which a restarted worker gets too
        )
    client = _ClientWithCluster(local)
    client.register_plugin(_ImportEngine())
    if progress.is_shown():
        print(f"hpipe: {_dashboard(client)}", file=sys.stderr)
    return client


def _dashboard(client: Client) -> str:
    if importlib.util.find_spec("bokeh"):
        return f"the cluster's dashboard is at {client.dashboard_link}"
    return "to watch the cluster on a dashboard, install hpipe's extra `dashboard`"


class _ClientWithCluster(Client):
    """Closing the client closes its cluster. Lazy results show their progress on it."""

    def get(self, *arguments: Any, **options: Any) -> Any:
        if not options.get("sync", True) or options.get("asynchronous") or not progress.is_shown():
            return super().get(*arguments, **options)
        futures = super().get(*arguments, **options | {"sync": False})
        progress.follow(futures_of(futures), "compute")
        return self.gather(futures, direct=options.get("direct"))

    def close(self, *arguments: Any, **options: Any) -> Any:
        owned = self.cluster
        try:
            return super().close(*arguments, **options)
        finally:
            if owned is not None:
                with contextlib.suppress(TimeoutError):
                    owned.close()


class _TidyNanny(Nanny):
    """Dask's own nanny leaves a worker's environment variables set in the caller for good."""

    async def instantiate(self) -> Any:
        self.pre_spawn_env = {}
        async with _lent(self.env | {"__DASK_PARENT_PID": str(os.getpid())}):
            starting = asyncio.ensure_future(super().instantiate())
            while not (starting.done() or self.is_alive()):
                await asyncio.sleep(0.001)
        return await starting


@contextlib.asynccontextmanager
async def _lent(variables: Mapping[str, str]) -> AsyncIterator[None]:
    """Set variables for the moment that it takes a new process to inherit them."""
    while not _spawning.acquire(blocking=False):
        await asyncio.sleep(0.001)
    before = {name: os.environ[name] for name in variables if name in os.environ}
    try:
        os.environ.update(variables)
        yield
    finally:
        for name in set(variables) - set(before):
            os.environ.pop(name, None)
        os.environ.update(before)
        _spawning.release()


class _ImportEngine(WorkerPlugin):
    """Import before the first task, which would otherwise block a worker's heartbeat."""

    def setup(self, worker: Any) -> None:
        importlib.import_module("hpipe.pipeline.likelihood")
        importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
        gc.freeze()  # or each full collection walks these modules, and stalls the worker for 0.3 s
