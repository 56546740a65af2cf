"""Where a store lives: a folder or an fsspec URL, with scratch files inside it."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import dask
import fsspec
import numpy as np
import zarr
import zarr.abc.store

from hpipe.arrays import Floats
from hpipe.errors import StoreError
from hpipe.files import address_of


class Place:
    """A store's address. A temporary one is removed once this process has no use for it."""

    def __init__(self, address: str | os.PathLike[str] | None) -> None:
        self.temporary = address is None
        if address is None:
            address = _temporary_address()
            weakref.finalize(self, _remove_if_made_by, os.getpid(), address)
        if not isinstance(address, str | os.PathLike):
            raise StoreError(f"The store is a {type(address).__name__}. Give a path or a URL.")
        self.url = address_of(address)
        self.is_local = "://" not in self.url

    def __str__(self) -> str:
        return self.url

    def __dask_tokenize__(self) -> str:
        return self.url

    def at(self, path: str = "") -> tuple[Any, str]:
        """Return the file system, and the name there of a path inside the store."""
        if self.is_local:
            files, root = fsspec.filesystem("file", auto_mkdir=True), self.url.replace(os.sep, "/")
        else:
            try:
                files, root = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
            except (ImportError, ValueError) as error:
                raise StoreError(
                    f"Cannot reach {self} ({error}). Check the URL, or install its driver: "
                    'pip install "hpipe[remote]" brings those for S3 and HTTP.'
                ) from None
        return files, f"{root}/{path}".rstrip("/")

    def zarr(self, path: str = "") -> Any:
        """Return a zarr store rooted at a path inside this one."""
        url = f"{self.url}/{path}".rstrip("/")
        return zarr.storage.LocalStore(url) if self.is_local else _LiteralStore.from_url(url)

    def names(self, path: str = "") -> list[str]:
        """Return what a folder holds."""
        files, folder = self.at(path)
        try:
            paths = files.ls(folder, detail=False) if files.isdir(folder) else []
        except FileNotFoundError:  # on an object store, a folder goes with its last file
            return []
        return [name.rstrip("/").rsplit("/", 1)[-1] for name in paths]

    def remove(self, path: str) -> None:
        """Remove a file or a folder. fsspec's own `rm` would take its name for a pattern."""
        files, name = self.at(path)
        if self.is_local:
            is_folder = os.path.isdir(name) and not os.path.islink(name)
            with contextlib.suppress(FileNotFoundError):
                (shutil.rmtree if is_folder else os.unlink)(name)
            return
        found = files.find(name, withdirs=True, detail=True)
        for one in sorted(found, reverse=True):
            is_folder = found[one]["type"] == "directory"  # which an object store only implies
            with contextlib.suppress(OSError if is_folder else FileNotFoundError):
                (files.rmdir if is_folder else files.rm_file)(one)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write into an error that says what to do."""
        try:
            yield
        except OSError as error:
            other = "set Dask's temporary-directory" if self.temporary else "choose another path"
            raise StoreError(
                f"Cannot write to {self}: {error.strerror or error}. Free some space, or {other}."
            ) from None

    def write(self, path: str, content: bytes | memoryview) -> None:
        """Write a file, whole or not at all."""
        files, name = self.at(path)
        with self.writing():
            if not self.is_local:
                files.pipe_file(name, bytes(content))
                return
            try:
                files.pipe_file(draft := f"{name}.{uuid.uuid4().hex[:8]}.partial", content)
                os.replace(draft, name)
            except OSError:
                with contextlib.suppress(OSError):
                    os.unlink(draft)
                raise

    def put(self, path: str, table: Floats) -> None:
        """Write a scratch table, as bare float64 rows."""
        self.write(path, np.ascontiguousarray(table).reshape(-1).view(np.uint8).data)

    def get(self, path: str, width: int) -> Floats:
        """Read a scratch table."""
        files, name = self.at(path)
        try:
            return np.frombuffer(files.cat_file(name)).reshape(-1, width)
        except FileNotFoundError:
            raise self.unseen() from None

    def unseen(self) -> StoreError:
        """Return the error of a worker that cannot find the store."""
        remedy = (
            "Set Dask's hpipe.scratch to a folder or URL that every worker shares."
            if self.temporary
            else "Keep the store on a file system or object store that every worker shares."
        )
        return StoreError(
            f"A task cannot find the store {self}: it was removed or replaced, or this worker "
            f"cannot see it. {remedy}"
        )


class _LiteralStore(zarr.storage.FsspecStore):
    """A zarr store at a URL, which deletes by name and never by pattern."""

    delete_dir = zarr.abc.store.Store.delete_dir

    async def delete(self, key: str) -> None:
        self._check_writable()
        with contextlib.suppress(FileNotFoundError):
            await self.fs._rm_file(f"{self.path}/{key}")


def _temporary_address() -> str:
    """The setting hpipe.scratch names a place that workers on other machines see too."""
    parent = dask.config.get("hpipe.scratch", None) or dask.config.get("temporary-directory", None)
    place = Place(parent or tempfile.gettempdir())
    if not place.is_local:
        return f"{place}/hpipe-{uuid.uuid4().hex}"
    with place.writing():
        os.makedirs(place.url, exist_ok=True)
        return tempfile.mkdtemp(prefix="hpipe-", dir=place.url)


def _remove_if_made_by(process: int, address: str) -> None:
    if os.getpid() != process:
        return
    if "://" not in address:  # the collector may call this from inside fsspec
        shutil.rmtree(address, ignore_errors=True)
        return
    with contextlib.suppress(OSError, RuntimeError):
        Place(address).remove("")
