"""A Dask cluster on this machine that nothing outside it can reach."""

from __future__ import annotations

import contextlib
import gc
import importlib
import logging
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from hpipe.errors import HpipeError
from hpipe.model.checks import whole

_LOOPBACK = "127.0.0.1"


class _ClientWithCluster(Client):
    """Closing the client closes its cluster."""

    def close(self, *arguments: Any, **options: Any) -> Any:
        owned = self.cluster
        try:
            return super().close(*arguments, **options)
        finally:
            if owned is not None:
                with contextlib.suppress(TimeoutError):
                    owned.close()


def cluster(workers: int | None = None, memory: str | int | None = None) -> Client:
    """Start a LocalCluster on loopback and return its Client, which later calls then use.

    There are `workers` processes of one thread, by default one per core. `memory` is each
    one's limit, such as "2GB". Use it in a `with` block, or call `.close()`.
    """
    workers = CPU_COUNT if workers is None else whole("workers", workers, 1, 1024)
    try:
        limit = "auto" if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError):
        limit = 0
    if limit != "auto" and int(limit) < 300e6:
        raise HpipeError(f'memory is {memory!r}. Give each worker at least 300 MB, such as "2GB".')
    # Sampling stacks and trimming the heap after every task cost a tenth of the run time.
    settings = {
        "distributed.worker.profile.enabled": False,
        # A paused worker waits for memory that nothing will free. A restarted one goes on.
        "distributed.worker.memory.pause": False,
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 << 20,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
    }
    with dask.config.set(settings):
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        )
    client = _ClientWithCluster(local)
    client.run(_import_engine)
    return client


def _import_engine() -> None:
    """Import before the first task, which would otherwise block a worker's heartbeat."""
    importlib.import_module("hpipe.pipeline.likelihood")
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
    gc.freeze()  # or each full collection walks these modules, and stalls the worker for 0.3 s
