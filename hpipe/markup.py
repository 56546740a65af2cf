"""Small pieces of HTML, in which a user's text stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

_CELL = 'style="text-align:left;padding:2px 14px 2px 0"'


def table(
    title: str,
    rows: Iterable[Sequence[object]],
    heads: Sequence[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """Return a titled table whose first column names its rows, with notes below it."""

    def line(cells: Sequence[object], rest: str) -> str:
        tags = ["th", *[rest] * (len(cells) - 1)]
        tagged = zip(tags, cells, strict=True)
        inner = "".join(f"<{tag} {_CELL}>{escape(str(cell))}</{tag}>" for tag, cell in tagged)
        return f"<tr>{inner}</tr>"

    body = (line(heads, "th") if heads else "") + "".join(line(row, "td") for row in rows)
    below = "".join(f"<p>{escape(note)}</p>" for note in notes)
    above = f"<b>{escape(title)}</b>" if title else ""
    return f"<div>{above}<table>{body}</table>{below}</div>"
