"""Runs that write to one place take turns: by a file lock on a disk, and elsewhere by a lease.

A lease is a numbered object that its run makes by a conditional write, and rewrites for as long as
it lives. One that has stopped changing is that of a run that died, and the next number takes its
place. No two clocks are compared.
"""

from __future__ import annotations

import contextlib
import random
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator

import filelock

from hpipe.errors import StoreError
from hpipe.store.place import Place

#: A lease lapses after so many seconds without a change. It is renewed ten times as often.
LAPSE = 30.0
_LOOKS = 30

#: Raises unless the turn is still this run's. It is called before anything is replaced.
Check = Callable[[], None]


@contextlib.contextmanager
def turn_at(lock: Place, what: Place) -> Iterator[Check]:
    """Wait for any other run that holds this lock, which guards `what`."""
    with contextlib.ExitStack() as stack:
        with what.writing():
            if lock.is_local:
                stack.enter_context(filelock.FileLock(lock.url))
                check: Check = lambda: None  # noqa: E731
            else:
                check = stack.enter_context(_Lease(lock, what)).check
        yield check


class _Lease:
    def __init__(self, folder: Place, what: Place) -> None:
        self._folder, self._what, self._name = folder, what, ""
        self._token, self._ended = uuid.uuid4().hex.encode(), threading.Event()
        self._renewed = 0.0
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> _Lease:
        while not self._take(self._lapsed()):
            time.sleep(LAPSE / _LOOKS * random.random())
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._renewer.join()
        with contextlib.suppress(OSError):
            if self._is_held():
                self._folder.remove(self._name)

    def check(self) -> None:
        """No other run can take a lease that was renewed a moment ago, so that needs no look."""
        if abs(time.time() - self._renewed) > LAPSE / 3 and not self._renew_once():
            raise StoreError(
                f"Another run took over {self._what} while this one was stopped or cut off. Run "
                "this one again once that has ended."
            )

    def _leases(self) -> dict[str, bytes]:
        found = {}
        for name in filter(str.isdigit, self._folder.names()):
            files, path = self._folder.at(name)
            with contextlib.suppress(FileNotFoundError):
                found[name] = files.cat_file(path)
        return found

    def _lapsed(self) -> dict[str, bytes]:
        """Wait until there is no lease, or none that changes, and return those.

        Looks are counted, and not seconds: a pause of the whole machine silences the holder too.
        """
        seen, looks = self._leases(), 0
        if seen:
            print(f"hpipe: waiting for another run that writes {self._what}", file=sys.stderr)
        while seen and looks < _LOOKS:
            time.sleep(LAPSE / _LOOKS)
            now = self._leases()
            seen, looks = now, looks + 1 if now == seen else 0
        return seen

    def _take(self, lapsed: dict[str, bytes]) -> bool:
        """Of runs that want one number, one gets it. Of those that want two, at most one stays."""
        self._name = str(max(map(int, lapsed), default=0) + 1)
        files, path = self._folder.at(self._name)
        try:
            files.pipe_file(path, self._token, mode="create")
        except FileExistsError:
            return False
        except (TypeError, ValueError, NotImplementedError):
            raise StoreError(
                f"The driver of {self._what} has no conditional write, so two runs could corrupt "
                "it. Upgrade the driver, or write to a disk and copy the result."
            ) from None
        others = self._leases()
        if others.pop(self._name, None) != self._token:
            return False
        is_alone = others.items() <= lapsed.items()
        for name in others if is_alone else [self._name]:
            self._folder.remove(name)
        return is_alone

    def _is_held(self) -> bool:
        leases = self._leases()
        newest = max(leases, key=int, default="")
        return newest == self._name and leases[newest].startswith(self._token)

    def _renew(self) -> None:
        while not self._ended.wait(LAPSE / 10):
            with contextlib.suppress(OSError, StoreError):  # the next try may reach the store
                self._renew_once()

    def _renew_once(self) -> bool:
        began = time.time()  # which, unlike the monotonic clock, goes on while a laptop sleeps
        if not self._is_held():
            return False
        self._folder.write(self._name, self._token + uuid.uuid4().hex.encode())
        self._renewed = began if self._is_held() else 0.0
        return bool(self._renewed)
