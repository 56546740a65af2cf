"""What the pictures share."""

from __future__ import annotations

import io

import xarray as xr
from matplotlib import figure


class Figure(figure.Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), layout="constrained")

    def _repr_png_(self, dpi: int = 90) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=dpi, bbox_inches="tight", pad_inches=0.05)
        return picture.getvalue()


def plain(text: object) -> str:
    """Return a user's text, safe from matplotlib's mathematics."""
    return str(text).replace("$", r"\$")


def label_of(variable: xr.DataArray, name: str | None = None) -> str:
    """Return a name with its units."""
    units = variable.attrs.get("units")
    return plain(f"{name or variable.name}" + (f" ({units})" if units else ""))
