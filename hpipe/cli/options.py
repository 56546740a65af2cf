"""Reading the text of an option."""

from __future__ import annotations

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
