"""Smooth fields: sums of quadratic B-splines on nested regular lattices.

Level 0 is the finest, and each further level has twice the spacing. A spline is centred on a cell
and reaches into those around it. Only those that reach data exist, so a field is zero far away.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hpipe.arrays import Floats, Ints
from hpipe.errors import ModelError
from hpipe.model.checks import finite, positive, whole
from hpipe.model.varying.chart import Chart

MOST_DIMENSIONS = 3
#: The empty cells of the coarsest level on each side of the data, so that the edge is zero.
_MARGIN = 3


class _ByContent:
    """Equal, and hashed, by a dataclass's fields, some of which are arrays."""

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        values = (getattr(self, name) for name in vars(type(self))["__dataclass_fields__"])
        return tuple(one.tobytes() if isinstance(one, np.ndarray) else one for one in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True, eq=False)
class Lattice(_ByContent):
    """A cube of `side` finest cells each way, in a chart's coordinates."""

    chart: Chart
    corner: tuple[float, ...]
    spacing: tuple[float, ...]
    side: int
    levels: int
    #: The splines, rising. Each is (level, cell along each coordinate) as digits in base `side`.
    nodes: Ints

    @staticmethod
    def around(points: Floats, spacing: Floats, chart: Chart) -> Lattice:
        """Return the splines that reach these points, up to a level with a few cells across."""
        across = float((np.ptp(points, axis=0) / spacing).max())
        levels = max(int(np.log2(max(across, 1.0))), 1)
        margin = _MARGIN << (levels - 1)
        corner = points.min(axis=0) - (margin + 0.5) * spacing
        side = int(across) + 2 * margin + 2
        frame = (chart, tuple(corner.tolist()), tuple(spacing.tolist()), side, levels)
        empty = Lattice(*frame, np.zeros(0, dtype=np.int64))
        cells = empty._places(points).astype(np.int64)
        nodes = [empty._near(cells >> level, level)[0] for level in range(levels)]
        return Lattice(*frame, np.unique(np.concatenate(nodes)))

    def refined(self, points: Floats, levels: int) -> Lattice:
        """Return it with so many finer levels around these points. Its own nodes come last."""
        d, side = len(self.corner), self.side << levels
        spacing = tuple(one / (1 << levels) for one in self.spacing)
        frame = (self.chart, self.corner, spacing, side, self.levels + levels)
        empty = Lattice(*frame, np.zeros(0, dtype=np.int64))
        cells = empty._places(points).astype(np.int64)
        nodes = [empty._near(cells >> level, level)[0].ravel() for level in range(levels)]
        level, *indices = np.unravel_index(self.nodes, (self.levels, *[self.side] * d))
        own = np.ravel_multi_index((level + levels, *indices), (empty.levels, *[side] * d))
        return Lattice(*frame, np.unique(np.concatenate([*nodes, own])))

    @property
    def level_of_node(self) -> Ints:
        return np.asarray(self.nodes // self.side ** len(self.corner))

    def basis(self, points: Floats) -> Basis:
        """Return every spline's value at points in the chart's coordinates."""
        places = self._places(points)
        cells = places.astype(np.int64)
        near, which = self._near(cells, 0)
        finest, slots = np.unique(near, return_inverse=True)
        within = places - cells
        values = _rows(_blossom(within, within), slots.reshape(near.shape)[which], len(finest))
        indices = np.array(np.unravel_index(finest, (self.side,) * len(cells)))
        refinements = [self._refinement(indices, level) for level in range(self.levels)]
        return Basis(values, sum(refinements[1:], refinements[0]))

    def _places(self, points: Floats) -> Floats:
        """Return (coordinates, points) in finest cells. Points outside move to the edge."""
        places = (points.T - np.array(self.corner)[:, None]) / np.array(self.spacing)[:, None]
        return np.ascontiguousarray(np.clip(places, 1, self.side - 2))

    def _near(self, cells: Ints, level: int) -> tuple[Ints, Ints]:
        """Return the nodes that reach each distinct cell, and which of those each cell is."""
        strides = self.side ** np.arange(len(cells))[::-1]
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(cells)))) @ strides
        distinct, which = np.unique(strides @ cells, return_inverse=True)
        return level * self.side ** len(cells) + distinct[:, None] + steps, which

    def _refinement(self, finest: Ints, level: int) -> Any:
        """Return a level's splines as sums of these of the finest level: (finest, nodes)."""
        near, which = self._near(finest >> level, level)
        slots = np.searchsorted(self.nodes, near).clip(max=len(self.nodes) - 1)
        low = (finest % (1 << level)) / (1 << level)
        weights = _blossom(low, low + 1 / (1 << level)) * (self.nodes[slots] == near)[which]
        matrix = _rows(weights, slots[which], len(self.nodes))
        matrix.eliminate_zeros()
        return matrix


def _blossom(u: Floats, v: Floats) -> Floats:
    """Return the polar forms (points, 3^d) of the splines that reach a cell, at places in it.

    At u = v they are the splines' values. At the two ends of a finer cell they are the
    coefficients of the finer spline that is centred there.
    """
    weights = np.ones((1, u.shape[1]))
    for a, b in zip(u, v, strict=True):
        before, after = (1 - a) * (1 - b) / 2, a * b / 2
        along = np.array([before, 1 - before - after, after])
        weights = (weights[:, None] * along).reshape(3 * len(weights), -1)
    return weights.T


def _rows(weights: Floats, columns: Ints, width: int) -> Any:
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), width))


@dataclass(frozen=True)
class Basis:
    """The matrix (points, nodes), as two factors, so that a point pays for one level alone."""

    finest: Any
    refinement: Any

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.finest @ (self.refinement @ coefficients))

    def transposed_times(self, by_point: Floats) -> Floats:
        return np.asarray(by_point @ self.finest @ self.refinement)


@dataclass(frozen=True, eq=False)
class SmoothField(_ByContent):
    """A coefficient for each of a lattice's nodes."""

    lattice: Lattice
    coefficients: Floats

    def to_table(self) -> dict[str, Any]:
        lattice = self.lattice
        return {
            "axes": list(lattice.chart.axes),
            "sphere": lattice.chart.sphere,
            "centre": list(lattice.chart.centre),
            "corner": list(lattice.corner),
            "spacing": list(lattice.spacing),
            "side": lattice.side,
            "levels": lattice.levels,
            "nodes": lattice.nodes.tolist(),
            "coefficients": self.coefficients.tolist(),
        }

    @staticmethod
    def from_table(table: Mapping[str, Any]) -> SmoothField:
        try:
            return _read(**table)
        except (TypeError, ValueError, OverflowError, ModelError):
            raise ModelError(
                "The field of a Varying is damaged. Copy the model file again, or leave the field "
                "out and fit it anew."
            ) from None


def _read(
    axes: Any,
    sphere: Any,
    centre: Any,
    corner: Any,
    spacing: Any,
    side: Any,
    levels: Any,
    nodes: Any,
    coefficients: Any,
) -> SmoothField:
    chart = Chart(tuple(map(str, axes)), bool(sphere), tuple(finite("centre", v) for v in centre))
    lattice = Lattice(
        chart,
        tuple(finite("corner", one) for one in corner),
        tuple(positive("spacing", one) for one in spacing),
        whole("side", side, 4, 1 << 18),
        whole("levels", levels, 1, 18),
        np.array(nodes).astype(np.int64, casting="safe"),
    )
    values, d = np.array(coefficients, dtype=float), len(lattice.corner)
    sound = (
        len(lattice.spacing) == d == chart.dimensions <= MOST_DIMENSIONS
        and len(chart.centre) in (0, 2 * chart.sphere)
        and values.shape == lattice.nodes.shape == (len(values),)
        and np.isfinite(values).all()
        and (np.diff(lattice.nodes, prepend=-1, append=lattice.levels * lattice.side**d) > 0).all()
    )
    if not sound:
        raise ValueError
    return SmoothField(lattice, values)
