"""A workflow's report: one HTML file that needs no other."""

from __future__ import annotations

import base64
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from hpipe import __version__
from hpipe.errors import HpipeError, StoreError
from hpipe.files import write_text

_MARK = '<!doctype html>\n<meta charset="utf-8">\n<meta name="generator" content="hpipe">'
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
img { max-width: 100%; display: block; margin: 1em 0 }
pre { white-space: pre-wrap }
"""


class Report:
    def __init__(self, title: str, path: Path, overwrite: bool) -> None:
        self._path, self._pieces = path, [f"<h1>{escape(title)}</h1>"]
        self._head = f"{_MARK}\n<title>{escape(title)}</title>\n<style>{_STYLE}</style>"
        if path.is_dir() or (
            path.exists() and not overwrite and _MARK not in path.read_text("latin-1")[:100]
        ):
            raise StoreError(
                f"{path} already exists and is not a report. Move it, or replace it with "
                "--overwrite."
            )

    def section(self, title: str, html: str = "", text: str = "") -> None:
        self._pieces.append(
            f"<h2>{escape(title)}</h2>{html}" + f"<pre>{escape(text)}</pre>" * bool(text)
        )

    def picture(self, about: str, draw: Callable[..., Any], *arguments: Any) -> None:
        """Add a figure, or the reason why these results have none."""
        try:
            data = base64.b64encode(draw(*arguments)._repr_png_()).decode()
            self._pieces.append(f'<img alt="{escape(about)}" src="data:image/png;base64,{data}">')
        except HpipeError as error:
            self._pieces.append(f"<p>There is no picture. {escape(str(error))}</p>")

    def write(self) -> None:
        write_text(
            self._path, "\n".join([self._head, *self._pieces, f"<hr><p>hpipe {__version__}</p>\n"])
        )
