"""The pieces of the page. Each takes plain text, and returns HTML in which it stays text."""

from __future__ import annotations

import base64
import importlib.resources
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from hpipe import __version__, markup
from hpipe.errors import HpipeError, StoreError
from hpipe.plots.figure import Figure

_MARK = '<!doctype html>\n<meta charset="utf-8">\n<meta name="generator" content="hpipe">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: A picture has so many dots to the inch, and is shown at up to so many CSS pixels to the inch.
_DPI, _PIXELS = 130, 104


def check_free(path: Path, overwrite: bool) -> None:
    """Raise if something other than a report is at the path."""
    if path.is_dir() or (
        path.exists() and not overwrite and _MARK not in path.read_text("latin-1")[:100]
    ):
        raise StoreError(
            f"{path} already exists and is not a report. Move it, or replace it with --overwrite."
        )


def document(title: str, pieces: Iterable[str]) -> str:
    style = (importlib.resources.files(__package__) / "report.css").read_text("utf-8")
    return "\n".join(
        [
            _MARK,
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>\n<style>\n{style}</style>",
            f'<body lang="en">\n<h1>{escape(title)}</h1>',
            *filter(None, pieces),
            f"<footer>Made with hpipe {__version__}.</footer>\n</body>\n",
        ]
    )


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>" * bool(text)


def paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' * bool(text)


def verbatim(text: str) -> str:
    return f"<pre>{escape(text)}</pre>" * bool(text)


def table(rows: Iterable[Sequence[object]], heads: Sequence[str] = ()) -> str:
    return f'<div class="table">{markup.table("", rows, heads)}</div>'


def findings(sentences: Mapping[str, str]) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(one)}</dd>" for name, one in sentences.items())
    return f'<dl class="findings">{"".join(items)}</dl>'


def picture(caption: str, draw: Callable[[], Figure]) -> str:
    """Return a figure, or the reason why these results have none."""
    try:
        figure = draw()
    except HpipeError as error:
        return no_picture(error)
    image = figure._repr_png_(_DPI)
    data = base64.b64encode(image).decode()
    width, height = (side * _PIXELS // _DPI for side in struct.unpack(">II", image[16:24]))
    return (
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f'<img alt="{escape(caption)}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{data}"></figure>'
    )


def no_picture(error: HpipeError) -> str:
    return paragraph(f"There is no picture. {error}")


def panels(pictures: Iterable[str], flat: bool = False) -> str:
    """Set pictures side by side where there is room. `flat` ones lie one above the other."""
    return f'<div class="panels{" flat" * flat}">{"".join(pictures)}</div>'


def steps(name: str, contents: Sequence[tuple[str, str]]) -> str:
    """Return a button for each label, which shows its HTML. `name` is the page's own for them."""
    if len(contents) == 1:
        return contents[0][1]
    items = (
        f'<input type="radio" name="{name}" id="{name}-{i}"{" checked" * (i == 0)}>'
        f'<label for="{name}-{i}">{escape(label)}</label><div class="step">{html}</div>'
        for i, (label, html) in enumerate(contents)
    )
    return f'<div class="steps">{"".join(items)}</div>'
