"""CSV in UTF-8."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from hpipe.writers.rows import slabs


def write(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(slabs(result)):
            for name in frame.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
                frame[name] = frame[name].map(_as_text)
            frame.rename(columns=_as_text).to_csv(
                file, header=not number, index=False, lineterminator="\n"
            )


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + value if risky else value
