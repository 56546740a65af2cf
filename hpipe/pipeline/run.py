"""Running a graph on the user's Client, or else on local threads."""

from __future__ import annotations

import contextlib
import functools
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import List, Task, TaskRef

from hpipe.errors import HpipeError
from hpipe.pipeline import progress


class Graph:
    """Tasks by key. An argument that is a TaskRef, or a list of them, is another's result."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex

    def name(self, step: str) -> str:
        """Return the first element of the keys of this step's tasks."""
        return f"{step}-{self._token}"

    def add(
        self, step: str, index: tuple[Any, ...], function: Callable[..., Any], *arguments: Any
    ) -> TaskRef:
        """Add a task, and return a reference to its result."""
        key = (self.name(step), *index)
        nested = [List(*one) if isinstance(one, list) and one else one for one in arguments]
        self.tasks[key] = Task(key, _Confined(function), *nested)
        return TaskRef(key)

    def compute(
        self, wanted: list[TaskRef], label: str = "", *, where: str = "anywhere"
    ) -> list[Any]:
        """Return these results. `where` may hold the work to "threads" or to the "caller"."""
        keys = [one.key for one in wanted]
        if where == "caller":
            with _caller_alone():
                return list(dask.local.get_sync(self.tasks, keys))
        get = get_scheduler() if where == "anywhere" else None
        client: Any = getattr(get, "__self__", None)
        if hasattr(client, "gather"):
            return gather(client, client.get(self.tasks, keys, sync=False), label)
        with progress.local(label):
            return list((get or dask.threaded.get)(self.tasks, keys))


def gather(client: Any, futures: list[Any], label: str) -> list[Any]:
    """Wait for futures, and say what to do if workers died under them."""
    from distributed import KilledWorker

    try:
        progress.follow(futures, label)
        return list(client.gather(futures))
    except KilledWorker:
        raise HpipeError(
            "A task stopped several workers in turn, most likely for want of memory. Give each "
            "worker more (--memory), or prepare with a cheaper method."
        ) from None


class _Confined:
    """A task's function, which keeps BLAS to one thread: the tasks are the parallelism."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        if getattr(_local, "alone", False):
            return self.function(*arguments)
        with one_blas_thread():
            return self.function(*arguments)


_local = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def _caller_alone() -> Iterator[None]:
    before, _local.alone = getattr(_local, "alone", False), True
    try:
        yield
    finally:
        _local.alone = before


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that is to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the first task sets it and the last one lifts it."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()
