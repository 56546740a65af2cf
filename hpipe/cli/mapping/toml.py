"""Writing a workflow, which the standard library can only read."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from hpipe.model.documents import to_document
from hpipe.model.model import Model


def toml_of(document: Mapping[str, Any], comments: Sequence[str]) -> str:
    """Return a document whose tables are sections, and theirs inline. None is left out."""
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in comments)
    lines = [f"# {line}" for text in printable for line in textwrap.wrap(text, 98)]
    tables = {name: one for name, one in document.items() if isinstance(one, Mapping)}
    lines += _pairs({name: one for name, one in document.items() if name not in tables})
    for name, table in tables.items():
        lines += ["", f"[{name}]", *pairs] if (pairs := _pairs(table)) else []
    return "\n".join([*lines, ""])


def model_table(model: Model) -> dict[str, Any]:
    table = {
        key: one for key, one in to_document(model).items() if key not in ("format", "version")
    }
    return table | ({"kernel": table["kernel"][0]} if len(table["kernel"]) == 1 else {})


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(one)}"
        for key, one in table.items()
        if one is not None
    ]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
