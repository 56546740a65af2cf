"""Small results by key, stored as they arrive, so that a stopped run repeats none of them.

Each entry is a JSON file that is named by its own digest. Runs can therefore share a ledger
without locks, and a file that is cut short or altered is passed over.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from typing import Any

from hpipe.errors import StoreError
from hpipe.files import parse_json
from hpipe.store.place import Place

VERSION = 1
_MARK = "hpipe-ledger.json"


class Ledger:
    """With no address it is kept in memory alone."""

    def __init__(self, address: str | os.PathLike[str] | None) -> None:
        self.entries: dict[str, Any] = {}
        self.place = None if address is None else Place(address)
        if self.place is not None:
            self._open(self.place)

    def _open(self, place: Place) -> None:
        files, root = place.at()
        names = [name for name in place.names() if not name.endswith(".partial")]
        if _MARK not in names:
            if names or files.isfile(root):
                raise StoreError(
                    f"{place} already exists and holds no results of hpipe's, so it is left as it "
                    "is. Choose another path."
                )
            self._write(_MARK, json.dumps({"format": "hpipe-ledger", "version": VERSION}))
        try:
            version = parse_json(files.cat_file(f"{root}/{_MARK}"))["version"]
        except (ValueError, KeyError, TypeError):
            raise StoreError(
                f"{_MARK} in {place} is damaged. Remove that folder to start afresh."
            ) from None
        if version != VERSION:
            raise StoreError(
                f"The results in {place} have format version {version}, and this hpipe reads "
                f"version {VERSION}. Upgrade hpipe."
            )
        for name in names:
            with contextlib.suppress(OSError, ValueError, TypeError):
                if name == _name_of(text := files.cat_file(f"{root}/{name}")):
                    self.entries |= parse_json(text)

    def add(self, entries: dict[str, Any]) -> None:
        self.entries |= entries
        if self.place is not None and entries:
            text = json.dumps(entries)
            self._write(_name_of(text.encode()), text)

    def _write(self, name: str, text: str) -> None:
        assert self.place is not None
        self.place.write(name, text.encode())


def _name_of(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:24]}.json"
