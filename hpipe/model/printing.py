"""Parameters as people read them: the digits that matter, and their units."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from hpipe.model.geometry import DATES, Geometry
from hpipe.model.parameters.kinds import PERIOD, Unit
from hpipe.model.parameters.tree import Parameter, Path

_TEXT_OR_FLOAT = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?<![\w.])(\d+\.\d+(?:e[+-]\d+)?)"""
)


def figure(value: float, digits: int = 4) -> str:
    """Return a number to so many digits. A large one keeps its whole part, and not an exponent."""
    if 10.0**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def short(value: float) -> str:
    """Return a number as it was typed, if it plainly was, and else to four digits."""
    return figure(value, 6 if float(f"{value:.6g}") == value else 4)


def with_error(value: float, error: float) -> tuple[str, str]:
    """Return an error to two digits, and its estimate to the same place or to three digits."""
    if not (value and 0 < error < math.inf):
        return figure(value), f"{error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return _padded(value, min(max(digits, 3), 9)), _padded(error, 2)


def _padded(value: float, digits: int) -> str:
    """Trailing zeros count among the digits."""
    text = f"{value:.{digits - 1}e}"
    places = max(digits - 1 - int(text.partition("e")[2]), 0)
    return f"{float(text):.{places}f}" if 1e-4 <= abs(value) < 1e7 else text


def rounded(code: str) -> str:
    """Return Python code with its numbers shortened, and its strings as they are."""
    return _TEXT_OR_FLOAT.sub(lambda found: short(float(found[1])) if found[1] else found[0], code)


def unit_of(parameter: Parameter, geometry: Geometry, of_field: Mapping[object, str]) -> str:
    """Return a parameter's unit, or "". `of_field` has the field's, by variable or under None."""
    path, unit = parameter.path, parameter.kind.unit
    own = of_field.get(path.entry, of_field.get(None, ""))
    if unit is Unit.VARIANCE:
        return own and (f"{own}²" if own.isalpha() else f"({own})²")
    if unit is Unit.EXTENT or parameter.kind == PERIOD:
        measures = {geometry.measure(axis) for axis in axes_of(parameter, geometry)}
        if geometry.sphere and set(parameter.axes or range(geometry.dimensions)) <= {0, 1, 2}:
            return "km"
        return unit_of_lengths(measures.pop()) if len(measures) == 1 else ""
    if unit is Unit.RADIAN:
        return "degrees"
    return own if path == Path(("family",), "scale") else ""


def unit_of_lengths(measure: str) -> str:
    """Return the unit of a length along an axis whose coordinates have this measure."""
    return "days" if measure.endswith(DATES) else measure


def axes_of(parameter: Parameter, geometry: Geometry) -> list[str]:
    """Return the axes along which a length is measured."""
    columns = parameter.axes or range(geometry.dimensions)
    return [*dict.fromkeys(geometry.axes[max(one - geometry.sphere, 0)] for one in columns)]


def in_words(units: Mapping[str, str]) -> str:
    """Return, say, "variance, nugget in K²; range in km"."""
    names: dict[str, list[str]] = {}
    for name, unit in units.items():
        names.setdefault(unit, []).append(name)
    return "; ".join(f"{', '.join(own)} in {unit}" for unit, own in names.items() if unit)
