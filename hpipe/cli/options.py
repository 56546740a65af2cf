"""Reading the text of an option."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

from hpipe.errors import HpipeError


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def pairs(items: list[str], option: str, example: str) -> dict[str, str]:
    """Return NAME=VALUE items as a table."""
    found = {}
    for item in items:
        name, equals, value = (piece.strip() for piece in item.partition("="))
        if not (name and equals and value) or name in found:
            raise HpipeError(f"{option} has {item!r}. Give each name once, as in {example}.")
        found[name] = value
    return found


def sources_in(text: str) -> str | dict[str, str]:
    """Return a path, or the paths of NAME=PATH,NAME=PATH by name."""
    items = re.split(r",(?=[\w-]+=)", text)
    if len(items) < 2 or not re.match(r"[\w-]+=", text) or os.path.exists(text):
        return text
    return pairs(items, "SOURCE", "satellite=sst.nc,buoys=buoys.csv")


def by_source(text: Any, source: str | dict[str, str], read: Callable[[str], Any]) -> Any:
    """Read an option for all sources, or as NAME=VALUE for each. A value may hold commas."""
    if not isinstance(text, str):
        return text
    if isinstance(source, str) or text.partition("=")[0] not in source:
        return read(text)
    items = pairs(re.split(r",(?=[\w-]+=)", text), "An option", "satellite=sst,buoys=temp")
    return {name: read(value) for name, value in items.items()}
