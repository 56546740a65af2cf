"""Small files, read in the encodings that people use and written whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hpipe.errors import HpipeError, HpipeWarning, StoreError


def encoding_of(head: bytes) -> str:
    """Return the encoding of a text that begins with these bytes."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[1:2] == b"\0":
        return "utf-16-le"
    if head[:1] == b"\0" and head[1:2]:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8-sig"


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """Return a whole text file, with Unix line ends. `what` names it in an error."""
    try:
        raw = Path(path).expanduser().read_bytes()
        text = raw.decode(encoding := encoding_of(raw)).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise HpipeError(f"Cannot read {what} {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise HpipeError(f"Cannot read {what} {path}: it is not text. Save it as UTF-8.") from None
    if encoding == "latin-1":
        guessed = next(line for line in text.split("\n") if not line.isascii())
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Latin-1: {guessed.strip()!r}. If that is "
            "wrong, save it as UTF-8.",
            HpipeWarning,
            stacklevel=3,
        )
    return text


def check_version(document: Mapping[str, Any], known: int, what: str) -> None:
    """Raise unless a file that people may write has this version, or none."""
    if type(version := document.get("version", known)) not in (int, float) or version < 1:
        raise HpipeError(f"The version of the {what} is {version!r}. Give the number {known}.")
    if version != known:
        raise HpipeError(
            f"The {what} has format version {version}, and this hpipe reads version {known}. "
            "Upgrade hpipe."
        )


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft that then takes the path's place, so that no reader sees a part of it."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write a text file, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
