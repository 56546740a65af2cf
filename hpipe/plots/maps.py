"""Layers as maps: their colours, their cells or dots, and a row of them for each step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize, PowerNorm

from hpipe.arrays import Floats
from hpipe.plots.figure import Figure, plain
from hpipe.plots.frames import FLAT, Frame, frame_of
from hpipe.plots.layers import Layer, Row

#: Sites are drawn as cells if they fill at least this share of a regular lattice.
_LEAST_FILLED = 1 / 12


@dataclass(frozen=True)
class Panel:
    layer: Layer
    frame: Frame
    #: The colour map and its norm.
    colours: dict[str, Any]
    #: Whether the colour bar ends in a point, for values far above it: "max" or "neither".
    ends: str

    @property
    def name(self) -> str:
        return self.layer.name.replace("exceedance_", "chance above ")

    def draw(self, ax: Any, width: float) -> None:
        """Draw the map, so many inches wide, with its colour bar."""
        artist = _draw_field(ax, self.layer, self.frame, width, rasterized=True, **self.colours)
        self.frame.draw(ax)
        ax.set(facecolor="0.85")
        bar = ax.inset_axes((1 + 0.08 / width, 0, 0.13 / width, 1))
        units = self.layer.field.attrs.get("units", "")
        ax.figure.colorbar(
            artist, cax=bar, label=plain("" if units == "1" else units), extend=self.ends
        )
        norm = self.colours["norm"]
        is_narrow = self.layer.role == "parameter" and norm.vmax < 30 * norm.vmin
        if is_narrow or getattr(norm, "gamma", 1) < 1:  # the usual ticks would be none, or crowded
            ticks = (
                float(f"{one:.{2 + is_narrow}g}") for one in norm.inverse(np.linspace(0.1, 0.9, 5))
            )
            bar.set_yticks([one for one in ticks if norm.vmin <= one <= norm.vmax])
            bar.yaxis.set_major_formatter("{x:g}")
            bar.minorticks_off()

    def alone(self) -> Figure:
        """Return it as a figure of its own, with no title."""
        width = 7.0 if self.frame.shape < FLAT else min(3.3, 3.8 / self.frame.shape)
        figure = Figure(width, width * self.frame.shape)
        figure.set_layout_engine("none")  # its labels lie outside, and the picture takes them in
        self.draw(figure.add_axes((0, 0, 1, 1)), width)
        return figure


def panels_of(rows: list[Row]) -> Iterator[list[Panel]]:
    """Yield each row's panels. The steps of a variable share their colours, and all a frame."""
    main = rows[0].main
    frame, colours = frame_of(main.field, main.placing), dict[Any, tuple[dict[str, Any], str]]()
    for row in rows:
        panels = []
        for layer in row.layers:
            if (key := (row.variable, _kind(layer))) not in colours:
                own = [one for its in rows if its.variable == row.variable for one in its.layers]
                own = [one for one in own if _kind(one) == _kind(layer)]
                norm = (found := _colours(own))["norm"]
                is_cut = any((one.field > 1.5 * norm.vmax - 0.5 * norm.vmin).any() for one in own)
                colours[key] = found, "max" if is_cut else "neither"
            is_shared = _is_in_frame(layer, main)
            own_frame = frame if is_shared else frame_of(layer.field, layer.placing)
            panels.append(Panel(layer, own_frame, *colours[key]))
        yield panels


def _kind(layer: Layer) -> str:
    return layer.name if layer.role == "parameter" else layer.role


def _is_in_frame(layer: Layer, main: Layer) -> bool:
    if layer.placing.is_globe or main.placing.is_globe:
        return layer.placing.is_globe and main.placing.is_globe
    units = [one.field[one.placing.axes[0]].attrs.get("units") for one in (layer, main)]
    systems = [one.placing.crs for one in (layer, main)]
    return layer.placing.axes == main.placing.axes and all(
        first == second or None in (first, second) for first, second in (units, systems)
    )


def _colours(layers: list[Layer]) -> dict[str, Any]:
    def span(is_data: bool, tail: float) -> list[float]:
        own = [one.field.values.ravel() for one in layers if one.is_data == is_data]
        values = np.concatenate([[], *own])
        values = values[np.isfinite(values)]
        return np.percentile(values, [tail, 50, 100 - tail]).tolist() if len(values) else []

    role, made, seen = layers[0].role, span(False, 0.2), span(True, 0.2)
    low, middle, high = made or seen or [0.0, 0.5, 1.0]
    if made and seen:  # what is predicted far from the data should not wash out the rest
        low = min(max(low, seen[0]), span(True, 2)[0])
        high = max(min(high, seen[2]), span(True, 2)[2])
    if role == "chance":
        return {"cmap": "Blues", "norm": Normalize(0, 1)}
    if role == "parameter":
        return {"cmap": "cividis", "norm": LogNorm(low / 1.01, high * 1.01)}
    if low == high:
        high = low + (abs(low) * 1e-3 or 1.0)
    if role == "sd":
        is_skewed = low > 0 and high > 8 * middle
        return {"cmap": "magma", "norm": PowerNorm(0.4 if is_skewed else 1, low, high)}
    if low < 0 < high and max(-low, high) < 4 * min(-low, high):
        return {"cmap": "RdBu_r", "norm": Normalize(-max(-low, high), max(-low, high))}
    is_skewed = 0 <= low <= middle < 0.12 * high
    return {
        "cmap": "viridis",
        "norm": PowerNorm(0.5, 0, high) if is_skewed else Normalize(low, high),
    }


def _draw_field(ax: Any, layer: Layer, frame: Frame, width: float, **style: Any) -> Any:
    """Draw a field as cells if it is a grid, and else as dots."""
    field = layer.field
    x, y = (field[axis] for axis in layer.placing.axes)
    if frame.placing.is_globe and frame.box:
        west = (frame.box[0] + frame.box[1]) / 2 - 180
        if x.size and not west <= x.min() <= x.max() <= west + 360:
            x = x.copy(data=west + (x.values - west) % 360)
    if field.ndim == 2 and x.ndim == y.ndim == 1:
        columns, rows = np.argsort(x.values), np.argsort(y.values)
        values = field.transpose(*y.dims, *x.dims).values[np.ix_(rows, columns)]
        return ax.pcolormesh(x.values[columns], y.values[rows], values, **style)
    east, north = (one.variable.set_dims(field.sizes).values for one in (x, y))
    if field.ndim == 2 and _is_smooth(east) and _is_smooth(north):
        return ax.pcolormesh(_corners(east), _corners(north), field.values, **style)
    # Of several values at one place, such as a profile's, the first lies on top.
    seen = np.isfinite(field.values) & (east == east) & (north == north)
    east, north, values = (one[seen][::-1] for one in (east, north, field.values))
    if frame.box and (cells := _on_lattice(east, north, values)):
        return ax.pcolormesh(*cells, **style)
    size = np.clip(0.7 * (72 * width) ** 2 * frame.shape / max(len(values), 1), 0.8, 22)
    edge = {"linewidths": 0.25 * (len(values) < 1500), "edgecolors": "0.25"}
    return ax.scatter(east, north, size, values, **edge, **style)


def _is_smooth(places: Floats) -> bool:
    """Whether a curvilinear grid's coordinate has no gap, and no leap at a seam."""
    if places.dtype.kind not in "fiu" or min(places.shape) < 3:
        return False
    return all(np.abs(np.diff(places, axis=a)).max() < np.ptp(places) / 2 for a in (0, 1))


def _corners(centres: Floats) -> Floats:
    beyond = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((beyond[1:, 1:] + beyond[1:, :-1] + beyond[:-1, 1:] + beyond[:-1, :-1]) / 4)


def _on_lattice(east: Floats, north: Floats, values: Floats) -> tuple[Floats, ...] | None:
    """Return the axes and the cells of the regular grid that a table's sites fill, if they do."""
    axes, places = [], []
    for one in (east, north):
        if len(distinct := np.unique(one)) < 3:
            return None
        count = np.rint(np.ptp(distinct) / np.diff(distinct).min())
        position = (one - distinct[0]) / np.ptp(distinct) * count
        if count > len(values) or np.abs(position - np.rint(position)).max() > 0.05:
            return None
        axes.append(np.linspace(distinct[0], distinct[-1], int(count) + 1))
        places.append(np.rint(position).astype(int))
    if len(values) < _LEAST_FILLED * len(axes[0]) * len(axes[1]):
        return None
    cells = np.full((len(axes[1]), len(axes[0])), np.nan)
    cells[places[1], places[0]] = values
    return (*axes, cells)


def maps(rows: list[Row]) -> Figure:
    """Draw every row's panels in one figure."""
    table = list(panels_of(rows))
    count, shape = len(table[0]), min(max(one.frame.shape for one in table[0]), 1.6)
    down, across = (count, 1) if shape < FLAT and len(rows) == 1 else (len(rows), count)
    if (len(rows), count) == (1, 4):
        down, across = 2, 2
    width = 8.0 if across == 1 and shape < FLAT else 4.6 if shape < FLAT else 3.4
    is_shared = all(one.frame is table[0][0].frame for one in table[0])
    figure = Figure(across * (width + 1.1) + 0.5, down * (width * shape + 0.5) + 0.4)
    grid = iter(figure.subplots(down, across, squeeze=False).ravel())
    for row, panels in zip(rows, table, strict=True):
        for panel in panels:
            panel.draw(ax := next(grid), width)
            title = panel.name + f" of {row.variable}" * bool(row.variable)
            ax.set_title(plain(title + f" at {row.step}" * bool(row.step)), fontsize="medium")
            if is_shared:
                ax.label_outer()
    return figure
