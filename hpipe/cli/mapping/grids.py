"""A grid that suits the sites."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeError
from hpipe.model.checks import positive
from hpipe.model.geometry import DATES
from hpipe.pipeline.predict.results import source_grid
from hpipe.pipeline.reuse import blank
from hpipe.plots.frames import in_one_piece
from hpipe.readers.horizontal import map_axes
from hpipe.store.store import Store
from hpipe.writers.formats import FORMATS

#: A map has about so many cells for each site, within these bounds, and all its layers the last.
_PER_SITE, _FEWEST, _MOST, _MOST_IN_ALL = 4, 30_000, 1_000_000, 4_000_000
#: The most steps along time or depth, and about how many a curve has.
_MOST_LAYERS, _CURVE = 31, 2000
_MOST_PARTS = 200


def targets_for_map(store: Store, step: float | None, suffix: str) -> tuple[dict[str, Any], str]:
    """Return a workflow's [targets], and the reason."""
    manifest, own = store.manifest, source_grid(store)
    geometry = manifest.header.geometry
    covariates = [term.name for term in manifest.header.terms if term.name not in geometry.axes]
    if step is None and (len(own.dims) > 1 or covariates):
        with contextlib.suppress(DataError):  # of sites that this format cannot hold
            getattr(FORMATS[suffix].load(), "check", bool)(blank(own))
            return {}, f"the source's own, {_cells(own.shape, 'sites')} with its gaps."
    if covariates:
        raise HpipeError(
            f"The map needs {', '.join(covariates)} at each of its cells. Give a file that has "
            "them with --at."
        )
    places = dict(zip(geometry.axes, _places(store).T, strict=True))
    flat = map_axes(geometry) or geometry.axes[:1]
    further = {axis: _layers(places[axis]) for axis in geometry.axes if axis not in flat}
    layers = manifest.n_replicates * math.prod(map(_count, further.values()))
    if step is None:
        cells = min(max(_PER_SITE * manifest.n_sites, _FEWEST), _MOST, _MOST_IN_ALL / layers)
        sides = [side for axis in flat if (side := np.ptp(places[axis]))] or [1.0]
        cells = max(cells, 2500) if len(sides) == 2 else _CURVE
        step = _round((math.prod(sides) / cells) ** (1 / len(sides)))
    step = float(positive("--step", step))
    spans = further | {axis: _span(places[axis], step) for axis in reversed(flat)}
    if geometry.sphere:
        lon, lat = spans[flat[0]], spans[flat[1]]
        lon[1] = min(lon[1], lon[0] + 360)
        lat[:2] = max(lat[0], -90.0), min(lat[1], 90 + step / 2)
    unit = "°" if geometry.sphere else f" {geometry.measure(flat[0])}".rstrip()
    unit = " day" + "s" * (step != 1) if unit.endswith(DATES) else unit
    reason = (
        f"{_cells([*map(_count, spans.values())], 'steps')} of {step:g}{unit}, around the sites. "
        "--step or --at gives another."
    )
    for axis in geometry.times:
        spans[axis] = _as_dates(spans[axis], geometry.measure(axis), axis)
    return {"grid": spans}, reason


def _places(store: Store) -> Floats:
    """Return the coordinates of the sites, or of a spread of them with the corners of their box."""
    manifest = store.manifest
    count, sphere = len(manifest.splits), manifest.header.geometry.sphere
    found = []
    for index in range(0, count, math.ceil(count / _MOST_PARTS)):
        part = store.part(index).read()
        points = part.tree.points[part.counts > 0]
        if sphere:
            x, y, z = points.T[:3]
            angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(9)
            points = np.column_stack([*angles, points[:, 3:]])
        if len(points):
            found += [points[:: 1 + len(points) // 5000], points[points.argmin(axis=0)]]
            found.append(points[points.argmax(axis=0)])
    places = np.vstack(found if sphere else [*found, manifest.header.box])
    if sphere:
        places[:, 0] = in_one_piece(places[:, 0])
    return places


def _round(size: float) -> float:
    """Return the nearest of 1, 2, 2.5 and 5, times a power of ten."""
    power = math.floor(math.log10(size))
    sizes = (float(f"{lead}e{power}") for lead in (1, 2, 2.5, 5, 10))
    return min(sizes, key=lambda one: abs(math.log(one / size)))


def _span(values: Floats, step: float) -> list[float]:
    first, last = math.floor(values.min() / step), math.ceil(values.max() / step)
    return [float(f"{one * step:.12g}") for one in (first, last + 1)] + [step]


def _layers(values: Floats) -> list[float]:
    """Return the sites' own steps along time or depth if they are few and even, or else some."""
    distinct = np.unique(values)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    step = float(gaps.min())
    if np.ptp(distinct) >= step * _MOST_LAYERS:
        is_even = np.allclose(gaps / step, np.rint(gaps / step)) and np.median(gaps) < 1.5 * step
        wide = np.ptp(distinct) / _MOST_LAYERS
        step = step * math.ceil(wide / step) if is_even else _round(3 * wide)
    return [float(distinct[0]), float(distinct[-1] + step / 2), step]


def _count(span: list[float]) -> int:
    return math.ceil((span[1] - span[0]) / span[2] - 1e-9)


def _cells(shape: Any, in_a_row: str) -> str:
    return " × ".join(f"{size:,}" for size in shape) + (
        " cells" if len(shape) > 1 else f" {in_a_row}"
    )


def _as_dates(span: list[float], measure: str, axis: str) -> list[Any]:
    if measure == "days":  # durations
        return span
    if measure not in (f"standard {DATES}", f"zoned {DATES}"):
        raise HpipeError(f"A grid cannot hold the calendar of {axis}. Give a file with --at.")
    ends = (str(np.datetime64(round(one * 86400), "s")) for one in span[:2])
    return [*(one + "Z" * measure.startswith("zoned") for one in ends), span[2]]
