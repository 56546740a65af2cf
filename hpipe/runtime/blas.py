"""Keeping BLAS to one thread while our tasks run, and giving the user's count back."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator, Mapping
from typing import Any

_lock = threading.Lock()
#: The libraries' thread counts as each block that is still open found them, the earliest first.
_found: list[dict[Any, int]] = []
#: The libraries whose count has proved to be each thread's own, as with MKL or OpenMP.
_per_thread: set[Any] = set()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Where the count is the whole process's, the first block sets it and the last one lifts it."""
    with _lock:
        own = {library: library.num_threads for library in _libraries()}
        several = [library for library, count in own.items() if count != 1]
        _per_thread.update(several if _found else ())
        _found.append(own)
        _set(dict.fromkeys(several, 1))
    try:
        yield
    finally:
        with _lock:
            earliest, back = _found.pop(), {library: own[library] for library in _per_thread}
            if not _found:
                back = earliest | back
                _per_thread.clear()
            _set(back)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads the library that is to be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set(counts: Mapping[Any, int]) -> None:
    """Newer threadpoolctl heeds only the thread that last set OpenBLAS, unless that lets go."""
    for library, count in counts.items():
        let_go = getattr(library, "clear_controlling_thread", lambda force: None)
        let_go(force=True)
        library.set_num_threads(count)
        let_go(force=True)
