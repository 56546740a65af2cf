"""A predictor's file: an uncompressed .npz of plain arrays, one of which is a JSON header."""

from __future__ import annotations

import json
import os
import typing
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hpipe.errors import StoreError
from hpipe.files import parse_json, replacing
from hpipe.queries.shelf import Shelf

FORMAT, VERSION = "hpipe-predictor", 2
_STRETCH = 1 << 20


def flattened(prefix: str, record: Any) -> dict[str, Any]:
    """Return the arrays and numbers in nested named tuples, by dotted name."""
    if not isinstance(record, tuple):
        return {prefix: record}
    fields = record._asdict().items()  # type: ignore[attr-defined]
    return {k: v for name, one in fields for k, v in flattened(f"{prefix}.{name}", one).items()}


def rebuilt(prefix: str, kind: Any, arrays: dict[str, Any]) -> Any:
    """Undo `flattened`."""
    if hasattr(kind, "_fields"):
        hints = typing.get_type_hints(kind).items()
        return kind(*(rebuilt(f"{prefix}.{name}", one, arrays) for name, one in hints))
    if kind in (bool, int, float):
        return kind(arrays[prefix])
    return np.require(arrays[prefix], requirements=["C", "W"])


def write(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any], overwrite: bool
) -> None:
    target = Path(path).expanduser()
    if target.is_file() and target.stat().st_size and not overwrite:
        try:
            read(target, header_only=True)
        except StoreError:
            raise StoreError(
                f"{path} exists and is not a predictor. Choose another path, or pass "
                "overwrite=True."
            ) from None
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(
    path: str | os.PathLike[str], header_only: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays. The archive's checksums reveal any damage."""
    if not Path(path).expanduser().is_file():
        raise StoreError(f"There is no predictor at {path}. Check the path.")
    try:
        with Path(path).expanduser().open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = parse_json(archive["header"].tobytes())
            if header["format"] != FORMAT or header["version"] not in range(1, VERSION + 1):
                raise StoreError(
                    f"{path} is {header['format']} version {header['version']}, and this hpipe "
                    f"reads {FORMAT} up to version {VERSION}. Upgrade hpipe."
                )
            return header, {name: _array(archive, name) for name in archive if not header_only}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise StoreError(
            f"{path} is damaged, or is not a predictor. Copy it again, or build and save another."
        ) from None


def _array(archive: Any, name: str) -> Any:
    """A run of numbers is copied a stretch at a time, so that a long one is never in memory."""
    with archive.zip.open(f"{name}.npy") as file:
        if np.lib.format.read_magic(file) != (1, 0):
            return archive[name]
        shape, _, kind = np.lib.format.read_array_header_1_0(file)
        if len(shape) != 1 or kind != np.float64:
            return archive[name]
        if 8 * shape[0] != archive.zip.getinfo(file.name).file_size - file.tell():
            raise ValueError(name)
        shelf = Shelf(shape[0])
        for start in range(0, shape[0], _STRETCH):
            shelf.put(start, np.frombuffer(file.read(8 * _STRETCH)))
        return shelf.numbers()
