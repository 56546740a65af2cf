"""Progress bars on standard error: in notebooks, at a terminal's prompt, and inside `shown()`."""

from __future__ import annotations

import contextlib
import contextvars
import importlib.util
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import dask
from dask.callbacks import Callback

T = TypeVar("T")

_shown: contextvars.ContextVar[bool | None] = contextvars.ContextVar("hpipe_progress", default=None)
_inside: contextvars.ContextVar[bool] = contextvars.ContextVar("hpipe_inside_a_bar", default=False)
#: Work that takes fewer seconds than this shows nothing.
_PATIENCE = 1.0
_COUNTED = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed} gone, {remaining} left"
_GUESSED = "{desc}: {unit} {n_fmt} of about {total_fmt}, {elapsed} gone, about {remaining} left"
#: The tokens of the latest graphs that were handed out as lazy results.
_lazy: deque[str] = deque(maxlen=1000)


def in_a_task() -> bool:
    """Return whether a worker of a cluster is running the caller."""
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(state, "key")


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def is_shown() -> bool:
    """Dask's setting hpipe.progress overrides the guess."""
    wanted = dask.config.get("hpipe.progress", None) if _shown.get() is None else _shown.get()
    return (_is_interactive() if wanted is None else bool(wanted)) and not in_a_task()


def _wants(label: str) -> bool:
    """A log file gets the outermost bar alone."""
    return bool(label) and is_shown() and (_is_interactive() or not _inside.get())


@contextlib.contextmanager
def shown(on: bool = True) -> Iterator[None]:
    """Show, or hide, the progress of the work inside."""
    token = _shown.set(on)
    try:
        yield
    finally:
        _shown.reset(token)


class Bar:
    """Does nothing unless progress is shown and it has a label."""

    def __init__(self, label: str, unit: str, total: int | None, expected: int | None) -> None:
        self._meter: Any = None
        self._is_guessed = expected is not None
        if not _wants(label):
            return
        from tqdm import tqdm

        form = _GUESSED if self._is_guessed else _COUNTED
        if "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets"):
            from tqdm.notebook import tqdm  # type: ignore[assignment]

            form = form.replace("{bar:20}", "{bar}") + "{bar}" * self._is_guessed
        # A log file gets a line now and then, and not a stream of redraws.
        pace: dict[str, Any] = {"mininterval": 20, "maxinterval": 60, "delay": 2 * _PATIENCE}
        if _is_interactive():
            pace = {"mininterval": 0.1, "delay": _PATIENCE, "leave": False}
        # A search's first step also waits for its start values, and so is soon forgotten.
        pace["smoothing"] = 0.5 * self._is_guessed
        total = total or expected or 1
        self._meter = tqdm(desc=label, unit=unit, total=total, bar_format=form, miniters=1, **pace)

    def update(self, count: int = 1) -> None:
        if (meter := self._meter) is not None:
            if self._is_guessed:  # it keeps ahead of work that goes on longer
                meter.total = max(meter.total, round(1.15 * (meter.n + count)) + 1)
            meter.update(count)

    def reach(self, done: int, total: int) -> None:
        if self._meter is not None:
            self._meter.total = max(total, 1)
            self._meter.update(done - self._meter.n)

    def close(self) -> None:
        if self._meter is not None:
            self._meter.total = self._meter.n or 1 if self._is_guessed else self._meter.total
            self._meter.close()


@contextlib.contextmanager
def bar(
    label: str, *, unit: str = "task", total: int | None = None, expected: int | None = None
) -> Iterator[Bar]:
    """Yield a bar for a `total` of steps, or for an unknown number of which some are `expected`."""
    found, before = Bar(label, unit, total, expected), _inside.get()
    _inside.set(before or bool(label))
    try:
        yield found
    finally:
        _inside.set(before)
        found.close()


def counted(steps: Iterable[T], label: str, expected: int) -> Iterator[T]:
    """Yield the steps of a search, which may end at any of them."""
    with contextlib.closing(Bar(label, "step", None, expected)) as counter:
        for step in steps:
            yield step
            counter.update()


def _advance(counter: Bar, state: dict[str, Any]) -> None:
    done = len(state["finished"])
    counter.reach(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))


@contextlib.contextmanager
def local(label: str) -> Iterator[list[Any]]:
    """Yield the callbacks that follow a computation on one of Dask's local schedulers."""
    if not _wants(label):
        yield []
        return
    with bar(label) as counter:
        yield [(None, None, None, lambda _k, _r, _g, state, _w: _advance(counter, state), None)]


def follow(futures: Any, label: str) -> None:
    """Follow futures on a cluster until they end."""
    if not _wants(label):
        return
    from distributed import wait
    from distributed.diagnostics.progressbar import TextProgressBar

    with bar(label) as counter:

        class Follower(TextProgressBar):
            def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
                counter.reach(all - remaining, all)

            def _draw_stop(self, **_: Any) -> None:
                pass

        try:
            wait(futures, _PATIENCE)
        except TimeoutError:
            Follower(futures, interval="100ms")


def watch(name: str) -> None:
    """Show a bar whenever the lazy result whose keys have this name is computed on local threads.

    Dask's callbacks are global, so ours is added only once progress is wanted, and it ignores
    every graph that has no task of such a result.
    """
    if is_shown():
        _lazy.append(name.rpartition("-")[2])
        Callback.active.add((None, _begin, None, _step, _end))


_following: dict[int, Bar] = {}


def _begin(graph: Any, state: dict[str, Any]) -> None:
    names = {key[0] if isinstance(key, tuple) else key for key in graph}
    if {str(name).rpartition("-")[2] for name in names}.intersection(_lazy):
        _following[id(state)] = Bar("compute", "task", None, None)


def _step(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
    if counter := _following.get(id(state)):
        _advance(counter, state)


def _end(_graph: Any, state: dict[str, Any], _failed: bool) -> None:
    if counter := _following.pop(id(state), None):
        counter.close()
