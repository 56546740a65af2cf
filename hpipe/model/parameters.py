"""A model's parameters by name, which depend on the geometry it is used in.

One kernel has `variance`, `range` (or `range[0]`, `range[1]`, ...), `angle` and its shape
parameter. In a sum each name begins with `kernel[i].`. Then come `nugget` and any
`log_sd[covariate]`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from hpipe.errors import ModelError
from hpipe.model.direct import Direct
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import Sum, Term
from hpipe.model.lowrank import FIC
from hpipe.model.metric import range_of_axes, ranges_of
from hpipe.model.model import Model, check_model


def prefixes(model: Model) -> list[str]:
    """Return what each term's parameter names begin with."""
    count = len(model.kernel.terms)
    return [f"kernel[{i}]." for i in range(count)] if count > 1 else [""]


def kind_of(name: str) -> str:
    """Return what a parameter is: "range" for "kernel[1].range[0]"."""
    if name.startswith("kernel["):
        name = name.partition(".")[2]
    return name.partition("[")[0]


def _term_parameters(term: Term, geometry: Geometry) -> dict[str, float | None]:
    if isinstance(term, FIC):
        return _term_parameters(term._on(geometry).kernel, geometry)
    if geometry.dimensions > term._dimension_limit:
        raise ModelError(
            f"The {type(term).__name__} kernel is not a valid covariance on the {geometry}, which "
            f"has {geometry.dimensions} dimensions. Use Wendland or Matern."
        )
    if isinstance(term, Direct):
        return {"variance": term.variance, **term._settings()}
    ranges, scaled_by = ranges_of(term, geometry), range_of_axes(term, geometry)
    found = {"variance": term.variance}
    if len(ranges) == 1:
        found["range"] = ranges[0]
    else:
        found |= {f"range[{i}]": value for i, value in enumerate(ranges)}
    turns = not geometry.sphere and scaled_by[:2] == (0, 1) and geometry.units[:2] == (0, 0)
    if term.angle is not None and not turns:
        raise ModelError(
            f"angle is not valid on the {geometry}: it turns two spatial axes of the plane that "
            "each have a range. Leave it out."
        )
    if term.angle is not None or (term.anisotropic and turns and geometry.units.count(0) == 2):
        found["angle"] = term.angle
    if term._shape:
        found[term._shape] = getattr(term, term._shape)
    return found


def parameters(model: Model, geometry: Geometry) -> dict[str, float | None]:
    """Return every parameter by name, with None for those left out."""
    check_model(model)
    found: dict[str, float | None] = {}
    for prefix, term in zip(prefixes(model), model.kernel.terms, strict=True):
        found |= {prefix + name: v for name, v in _term_parameters(term, geometry).items()}
    return found | {"nugget": model.nugget} | {f"log_sd[{name}]": v for name, v in model.log_sd}


def require_complete(model: Model, geometry: Geometry) -> None:
    """Raise unless the model is valid in the geometry and has every parameter."""
    missing = [name for name, value in parameters(model, geometry).items() if value is None]
    if missing:
        raise ModelError(
            f"The model is incomplete: it has no {', '.join(missing)}. Give "
            f"{'it' if len(missing) == 1 else 'them'} (a nugget may be 0), or estimate with fit."
        )


def _with(term: Term, own: Mapping[str, float | None]) -> Term:
    if isinstance(term, FIC):
        return FIC(_with(term.kernel, own), term.points)
    if isinstance(term, Direct):
        return term._with(own)
    changes: dict[str, Any] = {name: v for name, v in own.items() if "[" not in name}
    if "range" not in own:
        changes["range"] = tuple(value for name, value in own.items() if "[" in name)
    changes["anisotropic"] = term.anisotropic and None in own.values()
    return dataclasses.replace(term, **changes)


def with_parameters(model: Model, geometry: Geometry, values: Mapping[str, float]) -> Model:
    """Return the model with these parameters set."""
    merged = parameters(model, geometry) | dict(values)
    terms = [
        _with(term, {name: merged[prefix + name] for name in _term_parameters(term, geometry)})
        for prefix, term in zip(prefixes(model), model.kernel.terms, strict=True)
    ]
    kernel = terms[0] if len(terms) == 1 else Sum(tuple(terms))
    log_sd = {name: merged[f"log_sd[{name}]"] for name, _ in model.log_sd}
    return dataclasses.replace(model, kernel=kernel, nugget=merged["nugget"], log_sd=log_sd)
