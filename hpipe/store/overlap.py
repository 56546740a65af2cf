"""Whether writing at one path could harm what lies at another, however each is spelled."""

from __future__ import annotations

import contextlib
import os
import posixpath
from collections.abc import Iterable
from pathlib import Path

from hpipe.errors import StoreError
from hpipe.store.place import Place
from hpipe.store.store import mark_of


def check_apart(output: Place, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Raise if the output is one of the inputs, holds one, or lies inside one."""
    written, above_written = _lineage(output)
    for source in inputs:
        read, above_read = _lineage(Place(source))
        for relation, holds in (
            ("is", written == read),
            ("holds", written in above_read),
            ("lies inside", read in above_written),
        ):
            if holds:
                raise StoreError(
                    f"The output {output} {relation} the input {source}, which is never replaced, "
                    "even with --overwrite. Choose another path."
                )


def check_no_store(output: Place) -> None:
    """Raise if to replace what is here would remove a prepared store, or a part of one."""
    files, root = output.at()
    marks = [name for name in files.find(root) if name.endswith("/zarr.json")]
    near = [output.url + name.removeprefix(root).removesuffix("/zarr.json") for name in marks]
    for place in map(Place, near):
        if mark_of(place):
            raise StoreError(
                f"{place} is a prepared store, which a result never replaces. Choose another path."
            )
    for folder in Path(output.url).resolve().parents if output.is_local else ():
        if mark := mark_of(Place(folder)):
            entry = Path(output.url).resolve().relative_to(folder).parts[0]
            if entry in ("zarr.json", mark.get("generation")):
                raise StoreError(
                    f"{output} is part of the prepared store {folder}. Choose another path."
                )


def _lineage(place: Place) -> tuple[object, set[object]]:
    """Return what identifies a place, and what identifies each folder that leads to it."""
    files, name = place.at()
    if not place.is_local:
        inner = getattr(files, "fs", None) if "::" in place.url else None  # under a cache
        if inner is not None and "file" in inner.protocol:
            return _lineage(Place(name))
        kind, path = type(inner or files), Path(posixpath.normpath("/" + name.lstrip("/")))
        return (kind, path), {(kind, folder) for folder in path.parents}
    real, spelt = Path(os.path.realpath(name)), Path(name)
    # A link on the way is lost with the folder that holds it.
    links = [one for one in (spelt, *spelt.parents) if os.path.islink(one)]
    entries = [real, *(Path(os.path.realpath(link.parent)) / link.name for link in links)]
    return _identity(real), {_identity(folder) for one in entries for folder in one.parents}


def _identity(path: Path) -> object:
    """A file's number sees through hard links, mounts, and names that ignore letter case."""
    with contextlib.suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return path
