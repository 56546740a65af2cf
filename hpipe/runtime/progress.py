"""Progress bars on standard error: in notebooks, at a terminal's prompt, and inside `shown()`."""

from __future__ import annotations

import contextlib
import contextvars
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import dask

_shown: contextvars.ContextVar[bool | None] = contextvars.ContextVar("hpipe_progress", default=None)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def _is_shown() -> bool:
    """Dask's setting hpipe.progress overrides the guess."""
    wanted = dask.config.get("hpipe.progress", None) if _shown.get() is None else _shown.get()
    return _is_interactive() if wanted is None else bool(wanted)


@contextlib.contextmanager
def shown(on: bool = True) -> Iterator[None]:
    """Show, or hide, the progress of the work inside."""
    token = _shown.set(on)
    try:
        yield
    finally:
        _shown.reset(token)


def bar(label: str, **options: Any) -> Any:
    """Return a tqdm bar, which does nothing unless progress is shown and has a label."""
    from tqdm import tqdm

    if "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm  # type: ignore[assignment]

    # A log file gets a line now and then, and not a stream of redraws.
    pace = (
        {"mininterval": 0.1, "delay": 1, "leave": False}
        if _is_interactive()
        else {"mininterval": 20, "delay": 2}
    )
    return tqdm(
        desc=label, disable=not (label and _is_shown()), **pace, **{"unit": "task"} | options
    )


@contextlib.contextmanager
def local(label: str) -> Iterator[list[Any]]:
    """Yield the callbacks that follow a computation on one of Dask's local schedulers."""
    if not (label and _is_shown()):
        yield []
        return
    with bar(label) as counter:

        def start(_graph: Any, state: Any) -> None:
            counter.total = counter.n + sum(len(state[kind]) for kind in ("ready", "waiting"))

        yield [(None, start, None, lambda *_: counter.update(), None)]


def follow(futures: Any, label: str) -> None:
    """Follow futures on a cluster until they end."""
    if not (label and _is_shown()):
        return
    from distributed.diagnostics.progressbar import TextProgressBar

    with bar(label) as counter:

        class Follower(TextProgressBar):
            def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
                counter.total = all
                counter.update(all - remaining - counter.n)

            def _draw_stop(self, **_: Any) -> None:
                pass

        Follower(futures, interval="100ms")
