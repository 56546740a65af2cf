"""Running a graph on the user's Client, or else on local threads."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, List, Task, TaskRef

from hpipe.errors import HpipeError
from hpipe.runtime import progress
from hpipe.runtime.blas import one_blas_thread

#: Where tasks may run: on the cluster if there is one, on local threads, or in the caller.
Where = Literal["anywhere", "threads", "caller"]

#: The calls of one wave, for each worker. More would make a graph so large that Dask warns.
_WAVE = 48
#: Calls share tasks beyond so many.
_MOST_TASKS = 2048


class Graph:
    """Tasks by key. An argument that is a TaskRef, or a list of them, is another's result."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex

    @functools.cached_property
    def workers(self) -> int:
        """`worker_count`, which stays the same for one graph though the cluster may change."""
        return worker_count()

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

    def share(self, step: str, thing: Any) -> TaskRef:
        """Add something that many tasks need, so that it travels to each worker once."""
        key = (self.name(step),)
        self.tasks[key] = DataNode(key, thing)
        return TaskRef(key)

    def compute(
        self,
        wanted: list[TaskRef],
        label: str = "",
        *,
        where: Where = "anywhere",
        each: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Return these results, and pass each with its position to `each` as it arrives."""
        keys = [one.key for one in wanted]
        if progress.in_a_task():  # if it waited for other tasks, it could hold the last free thread
            where = "caller"
        if where == "anywhere" and (client := current_client()):
            return _gather(client, client.get(self.tasks, keys, sync=False), label, each)
        positions = {key: position for position, key in enumerate(keys)}

        def finished(key: Any, result: Any, *_: Any) -> None:
            if each and key in positions:
                each(positions[key], result)

        # Callbacks are passed and not registered, because registered ones reach every thread.
        callbacks = [(None, None, None, finished, None)]
        if where == "caller":
            with _caller_alone():
                return list(dask.local.get_sync(self.tasks, keys, callbacks=callbacks))
        get = (get_scheduler() if where == "anywhere" else None) or dask.threaded.get
        with progress.local(label) as follower:
            return list(get(self.tasks, keys, callbacks=callbacks + follower))


def in_waves(
    step: str, first: Any, calls: Iterator[tuple[Any, ...]], count: int, where: Where
) -> list[Any]:
    """Return function(first, *arguments) for `count` (function, *arguments), a wave at a time.

    Workers keep a graph's results and arguments until it ends, so one graph would grow on them.
    """
    results: list[Any] = []
    together, workers = math.ceil(count / _MOST_TASKS), max(worker_count(), 2)
    size = together * workers * max(_WAVE // together, min(_WAVE, 16))
    whole, each = (step, "this batch") if count > size else ("", step)
    with progress.bar(whole, total=count) as counter:
        while wave := tuple(itertools.islice(calls, size)):
            graph = Graph()
            shared = graph.share("shared", first)
            tasks = [
                graph.add(step, (i,), _called, shared, wave[i : i + together])
                for i in range(0, len(wave), together)
            ]
            results += itertools.chain(*graph.compute(tasks, each, where=where))
            counter.update(len(wave))
    return results


def _called(first: Any, calls: tuple[tuple[Any, ...], ...]) -> list[Any]:
    return [function(first, *arguments) for function, *arguments in calls]


def for_each(
    step: str,
    function: Callable[..., Any],
    items: Sequence[Any],
    *arguments: Any,
    label: str = "",
    where: Where = "anywhere",
) -> list[Any]:
    """Return function(item, *arguments) for each item."""
    graph, together = Graph(), math.ceil(len(items) / _MOST_TASKS) or 1
    tasks = [
        graph.add(step, (i,), _mapped, function, items[i : i + together], arguments)
        for i in range(0, len(items), together)
    ]
    return list(itertools.chain(*graph.compute(tasks, label, where=where)))


def _mapped(
    function: Callable[..., Any], items: Sequence[Any], arguments: tuple[Any, ...]
) -> list[Any]:
    return [function(item, *arguments) for item in items]


def current_client() -> Any:
    """Return the Client that Dask would compute on, if any."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "gather") else None


def worker_count() -> int:
    """Return how many tasks can run at once. A cluster of our own is not asked."""
    if (client := current_client()) is None:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)
    known = getattr(client.cluster, "scheduler_info", {}).get("workers")
    threads = [one["nthreads"] for one in known.values()] if known else client.nthreads().values()
    return max(sum(threads), 1)


def _gather(
    client: Any, futures: list[Any], label: str, each: Callable[[int, Any], None] | None
) -> list[Any]:
    """Wait for futures, and say what to do if workers died under them."""
    from distributed import KilledWorker, as_completed

    try:
        progress.follow(futures, label)
        if each:
            positions = {future.key: position for position, future in enumerate(futures)}
            for future in as_completed(futures, loop=client.loop):
                each(positions[future.key], future.result())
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


@contextlib.contextmanager
def _caller_alone() -> Iterator[None]:
    before, _local.alone = getattr(_local, "alone", False), True
    try:
        yield
    finally:
        _local.alone = before
