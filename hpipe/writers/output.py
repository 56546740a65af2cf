"""Writing a lazy result in any format: whole, or not at all.

Tasks write their chunks into a hidden zarr draft that is named by the result's key, so a
run that was stopped goes on where it left off. Only a finished output takes its real name.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from hpipe.errors import StoreError
from hpipe.files import parse_json, write_text
from hpipe.store.locks import Check, turn_at
from hpipe.store.overlap import check_no_store
from hpipe.store.place import Place
from hpipe.writers import draft as drafts
from hpipe.writers.formats import FORMATS, KEY, check_suffix
from hpipe.writers.labels import side_by_side


class Output:
    """A path for one result. `key` names that result, and `overwrite` lets it replace another.

    `accepts` says whether another key that is found there stands for the same result.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        key: str,
        overwrite: bool,
        suffix: str = "",
        accepts: Callable[[Any], bool] = lambda stored: False,
    ) -> None:
        self.place, self.key, self.overwrite, self._accepts = Place(path), key, overwrite, accepts
        self.path = path
        folder, _, self._name = self.place.url.replace(os.sep, "/").rpartition("/")
        self._folder, self.suffix = Place(folder or "/"), suffix or check_suffix(path)
        self._format = FORMATS[self.suffix].load()
        if not self.place.is_local and self.suffix != ".zarr":
            raise StoreError(
                f"Only zarr can be written to a URL. End {path} in .zarr, or give a local path."
            )
        for character in set(getattr(self._format, "UNFIT", "")) & set(self.place.url):
            raise StoreError(f"This format's path cannot have {character!r}. Choose another path.")

    def check(self, result: xr.Dataset) -> None:
        """Raise if the format cannot hold a result of this shape and these labels."""
        if hasattr(self._format, "check"):
            self._format.check(result)

    def is_done(self) -> bool:
        """Return whether this result is already there. Raise if something else is in the way."""
        files, name = self.place.at()
        if not files.exists(name) or self._is_half_copied():
            return False
        if not self.overwrite and (
            (found := self._stored_key()) == self.key or self._accepts(found)
        ):
            return True
        check_no_store(self.place)
        if not self.overwrite:
            raise StoreError(
                f"{self.place} already exists. Choose another path, or replace it with --overwrite."
            )
        names = set(self.place.names())
        if files.isdir(name) and (
            self.suffix != ".zarr" or (names and not names & {"zarr.json", ".zgroup"})
        ):
            raise StoreError(
                f"{self.place} is a folder of other files, so it is left as it is. Choose another "
                "path."
            )
        return False

    def _is_half_copied(self) -> bool:
        """Return whether a run is copying its draft here, or was stopped as it did so."""
        files, note = self.beside("copying").at()
        is_noted = not self.place.is_local and files.exists(note)
        return is_noted and "zarr.json" not in self.place.names()

    def _stored_key(self) -> Any:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RuntimeError):
            if hasattr(self._format, "key_in"):
                return self._format.key_in(self.place.url)
            key, *stamp = parse_json(Path(self.beside("key").url).read_bytes())
            return key if stamp == _stamp(Path(self.place.url)) else None
        return None

    def beside(self, ending: str) -> Place:
        """Return a hidden place next to the output."""
        return Place(f"{self._folder.url.rstrip('/')}/.{self._name}.{ending}")

    def write(self, result: xr.Dataset, label: str) -> None:
        """Compute the result into place."""
        self.check(result)
        with self.place.writing(), self._locked() as check:
            if self.is_done():
                return
            draft = self.beside(f"{self.key[:16]}.partial")
            stale = re.compile(rf"\.{re.escape(self._name)}\.([0-9a-f]{{16}}|old|file)\.partial")
            for name in self._folder.names():
                if stale.fullmatch(name) and not draft.url.endswith(name):
                    self._folder.remove(name)
            result = result.assign_attrs({KEY: self.key})
            if self.suffix == ".zarr":
                drafts.fill(draft, result, label)
                self._publish_zarr(draft, check)
            else:
                self._publish_file(drafts.through(draft, self._fitted(result), label))
                draft.remove("")

    def _fitted(self, result: xr.Dataset) -> xr.Dataset:
        """In a table or a map all variables have the same dimensions."""
        return result if self.suffix in (".zarr", ".nc") else side_by_side(result)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[Check]:
        with turn_at(lock := self.beside("lock"), self.place) as check:
            yield check
            if lock.is_local and self._stored_key() == self.key:
                with contextlib.suppress(OSError):
                    os.unlink(lock.url)

    def _publish_zarr(self, draft: Place, check: Check) -> None:
        files, source = draft.at()
        target = self.place.at()[1]
        if self.place.is_local:
            old = self.beside("old.partial")
            if os.path.lexists(target):
                os.rename(target, old.url)
            os.rename(source, target)
            old.remove("")
            return
        # An object store cannot rename. The group's own metadata goes first and comes last.
        check()
        (note := self.beside("copying")).write("", self.key.encode())
        self.place.remove("zarr.json")
        self.place.remove("")
        for name in sorted(files.find(source), key=lambda name: name == f"{source}/zarr.json"):
            check()
            files.cp_file(name, target + name.removeprefix(source))
        note.remove("")
        draft.remove("")

    def _publish_file(self, result: xr.Dataset) -> None:
        folder = self.beside("file.partial")
        converted = Path(folder.url) / f"result{self.suffix}"
        converted.parent.mkdir()
        try:
            with dask.config.set(scheduler="synchronous"):
                self._format.write(result, converted)
            if not hasattr(self._format, "key_in"):
                write_text(self.beside("key").url, json.dumps([self.key, *_stamp(converted)]))
            for ending in getattr(self._format, "COMPANIONS", ()):  # which describe the old file
                Path(self.place.url + ending).unlink(missing_ok=True)
            converted.replace(self.place.url)
        except RuntimeError as error:  # as netCDF and GDAL report a full disk
            raise OSError(str(error)) from None
        finally:
            folder.remove("")


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]
