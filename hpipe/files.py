"""Small files, read in the encodings that people use and written whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import json
import os
import re
import tomllib
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hpipe.errors import HpipeError, HpipeWarning, ModelError, StoreError

_MOST_BYTES, _MOST_LEVELS = 64 << 20, 32
_THIS_MACHINE = re.compile(r"^(file|local)(://(localhost(?=/))?|:(?=/))", re.IGNORECASE)


def address_of(path: str | os.PathLike[str]) -> str:
    """Return a URL as it is, and anything on this machine as an absolute path."""
    text = _THIS_MACHINE.sub("", os.fspath(path))
    if "\0" in text:
        raise StoreError(f"The path {text!r} has a null character. Remove it.")
    return text.rstrip("/") if "://" in text else str(Path(os.path.expanduser(text)).absolute())


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return the path of something that cannot be at a URL."""
    if "://" in (address := address_of(path)):
        raise StoreError(f"{path} is a URL, and this must be on a disk. Give a local path.")
    return Path(address)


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
        with local_path(path).open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise HpipeError(f"Cannot read {what} {path}: it is over 64 MiB. Check the path.")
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


def parse_json(text: str | bytes, **options: Any) -> Any:
    """Return a JSON document. Any fault is a ValueError."""
    return _shallow(lambda: json.loads(text, **options))


def parse_toml(text: str) -> Any:
    """Return a TOML document. Any fault is a ValueError."""
    # The parser needs memory as the square of a dotted key's length.
    unquoted = re.sub(r""""[^"\n]*"|'[^'\n]*'|#.*""", "_", text)
    if any(key.count(".") > 1000 for key in re.findall(r"[\w. \t-]+", unquoted)):
        raise _too_deep()
    return _shallow(lambda: tomllib.loads(text))


def _shallow(parse: Callable[[], Any]) -> Any:
    try:
        level = [document := parse()]
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        if type(error) is ValueError:
            raise _too_long() from None
        raise
    for _ in range(_MOST_LEVELS + 1):
        if any(type(one) is int and abs(one) > 1e308 for one in level):
            raise _too_long()
        nests = (one for one in level if isinstance(one, dict | list))
        level = [x for one in nests for x in (one.values() if isinstance(one, dict) else one)]
    if level:
        raise _too_deep()
    return document


def _too_long() -> ModelError:
    return ModelError("A number has more than 300 digits. Mend it.")


def _too_deep() -> ModelError:
    return ModelError(f"Lists or tables are nested more than {_MOST_LEVELS} deep. Mend the file.")


def check_version(document: Mapping[str, Any], known: int, what: str) -> None:
    """Raise unless a file that people may write has this version, an earlier one, or none."""
    if type(version := document.get("version", known)) not in (int, float) or version < 1:
        raise HpipeError(f"The version of the {what} is {version!r}. Give the number {known}.")
    if version not in range(1, known + 1):
        raise HpipeError(
            f"The {what} has format version {version}, and this hpipe reads version {known}. "
            "Upgrade hpipe."
        )


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft that then takes the path's place, so that no reader sees a part of it."""
    if (target := local_path(path)).is_dir():
        raise StoreError(f"{path} is a folder. Give the name of a file.")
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
