"""The `scales` option, with which a user says what shape to plan for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, choices
from hpipe.model.checks import positive
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.evaluation import dominant_metric
from hpipe.model.model import Model, require_complete
from hpipe.tree.shape import Shape, shape_of

Scales: TypeAlias = Mapping[str, float] | Sequence[float] | Model


def given_scales(geometry: Geometry, scales: Scales) -> tuple[float, ...]:
    """Return a length for each embedded coordinate, as a ratio to the first."""
    if not isinstance(scales, Mapping):
        scales = _by_axis(geometry, scales)
    for axis in set(scales) ^ set(geometry.axes):
        raise DataError(
            f"scales needs each axis once, and {axis!r} does not fit. "
            f"{choices(axis, geometry.axes)}"
        )
    lengths = [positive(f"The scale of {axis}", scales[axis]) for axis in geometry.axes]
    lengths = [lengths[0]] * 3 + lengths[2:] if geometry.sphere else lengths
    return tuple(length / lengths[0] for length in lengths)


def _by_axis(geometry: Geometry, scales: object) -> dict[str, float]:
    """Read a sequence as a kernel reads its ranges: one for each axis, or one for all of space."""
    listed = (
        list(scales)
        if isinstance(scales, list | tuple | np.ndarray) and np.iterable(scales)
        else []
    )
    if len(listed) == len(set(geometry.units)) < len(geometry.axes):
        listed = [listed[unit] for unit in geometry.units[geometry.sphere :]]
    if len(listed) != len(geometry.axes):
        raise DataError(
            f"scales is {scales!r}. Give a rough range for each of {', '.join(geometry.axes)}, "
            "in that order or by name, or give a model."
        )
    return dict(zip(geometry.axes, listed, strict=True))


def model_shapes(model: Model, geometry: Geometry, box: Floats) -> list[Shape]:
    """Return the shape of the kernel, if it has one, and then those of the terms of a sum."""
    require_complete(model, geometry)
    whole = model._alone(geometry)
    kernels = [whole, *(term for term in whole.terms if term is not whole)]
    metrics, sides = [dominant_metric(one, geometry) for one in kernels], np.ptp(box, axis=0)
    return [shape_of(metric, sides, "from a model") for metric in metrics if metric is not None]


def scales_of(shape: Shape, geometry: Geometry) -> dict[str, float]:
    """Return the ranges along the axes, to two digits and as ratios to the first."""
    ranges = 1 / np.linalg.norm(shape.metric, axis=0)[geometry.sphere :]
    return {
        axis: float(f"{length:.2g}")
        for axis, length in zip(geometry.axes, ranges / ranges[0], strict=True)
    }


def described(shape: Shape, geometry: Geometry) -> str:
    """Return the shape in words."""
    scales = scales_of(shape, geometry)
    text = f"ranges as {' : '.join(f'{one:g}' for one in scales.values())} in {', '.join(scales)}"
    if shape.shear:
        spatial = np.flatnonzero(np.array(geometry.units) == 0)
        _, sizes, directions = np.linalg.svd(shape.metric[:, spatial])
        longest = directions[-1] * np.copysign(1, directions[-1, 0])
        along = ", ".join(f"{one:.2f}" for one in longest)
        text += f"; stretched {float(f'{sizes[0] / sizes[-1]:.2g}'):g} to 1 along ({along})"
    return f"{text} ({shape.basis})"
