"""Paths, patterns and URLs, and the files that they stand for."""

from __future__ import annotations

import contextlib
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import fsspec

from hpipe.errors import DataError

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def is_paths(source: Any) -> bool:
    """Return whether this is a list of paths."""
    return (
        isinstance(source, list | tuple)
        and bool(source)
        and all(isinstance(one, str | os.PathLike) for one in source)
    )


def is_remote(path: str) -> bool:
    return "://" in path


def is_web(path: str) -> bool:
    """Return whether this is on a web server, which need not list its folders."""
    return path.rpartition("::")[2].startswith(("http://", "https://"))


def located(path: str) -> tuple[Any, str]:
    """Return a path's file system, and its name there."""
    if not is_remote(path):
        return fsspec.filesystem("file"), os.path.abspath(path)
    try:
        return fsspec.core.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise DataError(
            f"There is no driver for {path} ({error}). For https and s3, run pip install "
            '"hpipe[remote]". For others, install the package that fsspec names.'
        ) from None


def expanded(source: Any) -> list[str]:
    """Return the paths that a source names, with patterns expanded. An object names none."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    return [path for one in source for path in _matches(os.fspath(one))] if is_paths(source) else []


def _matches(pattern: str) -> list[str]:
    """A name that exists is never taken as a pattern."""
    if pattern.startswith("file://"):
        pattern = located(pattern)[1]
    if not is_remote(pattern):
        local = os.path.expanduser(pattern)
        found = [local] if os.path.exists(local) else sorted(glob.glob(local))
    else:
        files, name = located(pattern)
        if not glob.has_magic(name) or (is_web(pattern) and "*" not in name) or files.exists(name):
            return [pattern]
        found = [
            pattern.replace(name, match, 1) if name in pattern else files.unstrip_protocol(match)
            for match in sorted(files.glob(name))
        ]
    if not found:
        raise DataError(f"There is no file or folder {pattern}. Check the path.")
    return found


def sidecars(path: str) -> list[str]:
    """Return the files beside a shapefile that are parts of it."""
    stem, suffix = os.path.splitext(path)
    if suffix.lower() != ".shp":
        return []
    beside = [stem + end for part in _SHAPEFILE_PARTS for end in (part, part.upper())]
    return [one for one in beside if located(one)[0].exists(located(one)[1])]


def opened(path: str) -> IO[bytes]:
    """Open a file where it lies."""
    files, name = located(path)
    return files.open(name, "rb")


@contextlib.contextmanager
def on_disk(path: str) -> Iterator[Path]:
    """Yield a local path: the file's own, or that of a copy that lasts for the block."""
    if not is_remote(path):
        yield Path(path).absolute()
        return
    with tempfile.TemporaryDirectory(prefix="hpipe-") as folder:
        for one in [*sidecars(path), path]:
            copy = Path(folder, "copy" + suffix_of(one))
            with opened(one) as remote, copy.open("wb") as local:
                shutil.copyfileobj(remote, local)
        yield copy


def suffix_of(path: str) -> str:
    """Return how a file's name ends, in lower case and without a URL's query."""
    name = path.partition("::")[0]
    return os.path.splitext(name.partition("?")[0] if is_web(path) else name)[1].lower()
