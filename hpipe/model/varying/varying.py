"""`Varying`, which stands for a variance, a range or a nugget that changes from place to place."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hpipe.errors import ModelError, choices
from hpipe.model.checks import finite
from hpipe.model.varying.lattice import SmoothField


@dataclass(frozen=True, repr=False)
class Varying:
    """level · exp(a smooth field in space + Σ slope · (covariate - centre)).

    It stands for a kernel's variance or range, or for the nugget. `fit` finds the level, the
    slopes, the field, and how smooth the field is. Far from the data the field is zero.

    covariates: names among the observations' covariates, or {name: slope} to fix the slopes.
    level: the overall value. That of a range may be one for each axis, which vary together.
    centres: {name: the value at which a covariate has no effect}. Left out, it is zero for a given
        slope, and the covariate's mean for a fitted one.
    field: True to have it estimated, or False for none. A fitted one holds its numbers here.
    """

    covariates: Any = ()
    _: KW_ONLY
    level: Any = None
    centres: Any = ()
    field: Any = True

    def __post_init__(self) -> None:
        vars(self)["covariates"] = slopes_in("covariates", self.covariates)
        vars(self)["centres"] = slopes_in("centres", self.centres)
        for name, centre in self.centres:
            if centre is None or name not in dict(self.covariates):
                raise ModelError(
                    f"centres has {name!r}. Give a number for each of the Varying's own covariates."
                )
        if isinstance(self.field, Mapping):
            vars(self)["field"] = SmoothField.from_table(self.field)
        if not isinstance(self.field, bool | SmoothField):
            raise ModelError(f"field is {self.field!r}. Give True to estimate one, or False.")

    def _given(self) -> dict[str, Any]:
        given = {
            "covariates": dict(self.covariates) or None,
            "level": self.level,
            "centres": dict(self.centres) or None,
        }
        return {name: value for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in self._given().items()]
        if isinstance(self.field, SmoothField):
            given.append(f"field=<{len(self.field.coefficients):,} coefficients>")
        elif not self.field:
            given.append("field=False")
        return f"Varying({', '.join(given)})"


def slopes_in(what: str, given: Any) -> tuple[tuple[str, float | None], ...]:
    """Return names, or {name: number}, as sorted pairs, which can be compared and hashed."""
    items = [given] if isinstance(given, str) else given
    if isinstance(items, Mapping):
        items = items.items()
    try:
        slopes = dict((item, None) if isinstance(item, str) else item for item in items)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} is {given!r}. Give covariates' names, or {{name: slope}}."
        ) from None
    checked = {
        str(name): None if slope is None else finite(f"{what}[{name}]", slope)
        for name, slope in slopes.items()
    }
    return tuple(sorted(checked.items()))


def as_varying(given: Any) -> Varying | None:
    """Return the Varying that this is, or that a file means by "varying" or by a table."""
    if isinstance(given, Varying):
        return given
    if isinstance(given, str) and given.lower() == "varying":
        return Varying()
    if not isinstance(given, Mapping) or str(given.get("type")).lower() != "varying":
        return None
    table = {key: value for key, value in given.items() if key != "type"}
    keys = [one.name for one in dataclasses.fields(Varying)]
    for key in table.keys() - set(keys):
        raise ModelError(f"Unknown key {key!r} in a Varying. {choices(key, keys)}")
    return Varying(**table)


def written(value: Any) -> Any:
    """Return a parameter as a file holds it."""
    if not isinstance(value, Varying):
        return value
    field = value.field.to_table() if isinstance(value.field, SmoothField) else value.field
    return {"type": "varying", **value._given(), "field": field}


def level_of(value: Any) -> Any:
    """Return a parameter's overall value, whether or not it varies."""
    return value.level if isinstance(value, Varying) else value
