"""The files from which a store's parts are made. They let a `prepare` that was stopped go on."""

from __future__ import annotations

import io
import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats, read_array, write_array
from hpipe.errors import StoreError
from hpipe.files import parse_json
from hpipe.store.place import Place


class Spoilt(StoreError):
    """A scratch file is cut short, altered or gone, as after a power cut."""


@dataclass(frozen=True)
class Scratch:
    """Each file is written whole or not at all."""

    place: Place
    generation: str

    def _path(self, name: str = "") -> str:
        return f"{self.generation}/scratch/{name}".rstrip("/")

    def names(self) -> set[str]:
        return set(self.place.names(self._path()))

    def remove(self, name: str = "") -> None:
        self.place.remove(self._path(name))

    def put(self, name: str, *arrays: Any, facts: Any = None) -> None:
        """Write arrays, and facts that JSON can hold, with a checksum."""
        file = io.BytesIO()
        file.write(json.dumps([len(arrays), facts]).encode() + b"\n")
        for array in arrays:
            write_array(file, array)
        file.write(zlib.crc32(file.getbuffer()).to_bytes(4))
        self.place.write(self._path(name), file.getbuffer())

    def get(self, name: str) -> list[Any]:
        """Return the arrays, and last the facts."""
        raw = self._read(name)
        if len(raw) <= 4 or zlib.crc32(memoryview(raw)[:-4]).to_bytes(4) != raw[-4:]:
            raise self._spoilt(name)
        count, facts = parse_json((file := io.BytesIO(raw)).readline())
        return [*(read_array(file) for _ in range(count)), facts]

    def put_rows(self, name: str, table: Floats) -> None:
        """Write a table that is read a few rows at a time."""
        self.place.put(self._path(name), table)

    def get_rows(self, name: str, width: int, start: int, stop: int) -> Floats:
        raw = self._read(name, start=8 * width * start, end=8 * width * stop)
        if len(raw) != 8 * width * (stop - start):
            raise self._spoilt(name)
        return np.frombuffer(raw).reshape(-1, width)

    def _read(self, name: str, **span: int) -> bytes:
        files, path = self.place.at(self._path(name))
        try:
            return files.cat_file(path, **span)  # type: ignore[no-any-return]
        except FileNotFoundError:
            is_seen = self.place.names(self.generation)
            raise (self._spoilt(name) if is_seen else self.place.unseen()) from None

    def _spoilt(self, name: str) -> Spoilt:
        return Spoilt(
            f"The scratch file {name} in {self.place} is missing or altered. Check the disk, and "
            "run prepare again."
        )
