"""Progress bars on standard error, for work done inside `shown()`."""

from __future__ import annotations

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

from dask.callbacks import Callback

_shown = contextvars.ContextVar("hpipe_progress", default=False)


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

    # A log file gets a line now and then, and not a stream of redraws.
    pace = (
        {"mininterval": 0.1, "delay": 0.3}
        if sys.stderr.isatty()
        else {"mininterval": 20, "delay": 2}
    )
    return tqdm(
        desc=label, disable=not (label and _shown.get()), **pace, **{"unit": "task"} | options
    )


@contextlib.contextmanager
def local(label: str) -> Iterator[None]:
    """Follow a computation on one of Dask's local schedulers."""
    if not (label and _shown.get()):
        yield
        return
    with bar(label) as counter:

        def start(_graph: Any, state: Any) -> None:
            counter.total = counter.n + sum(len(state[kind]) for kind in ("ready", "waiting"))

        with Callback(start_state=start, posttask=lambda *_: counter.update()):
            yield


def follow(futures: Any, label: str) -> None:
    """Follow futures on a cluster until they end."""
    if not (label and _shown.get()):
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
