"""Priors on a model's free parameters, and coordinates in which they are standard normal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # whose statistics load on first use
from scipy.special import ndtr, ndtri

from hpipe.arrays import Floats
from hpipe.errors import ModelError, choices
from hpipe.model.documents import kinds_called
from hpipe.model.model import Model, parameters_of, require_fields
from hpipe.model.parameters.kinds import CORRELATIONS, POSITIVE, Kind, Law
from hpipe.model.parameters.names import name_of, paths_by_name
from hpipe.model.parameters.tree import Parameters, Path
from hpipe.pipeline.units import Units
from hpipe.store.manifest import Header


def check_prior(name: str, prior: Any, kind: Kind | None = None) -> Law:
    """Return a SciPy distribution, given as one or as a table: {"type": "gamma", "a": 2}.

    Before the data are read the parameter's kind is not known, and any of that name will do.
    """
    try:
        if isinstance(prior, Mapping):
            settings = dict(prior)
            prior = getattr(scipy.stats, settings.pop("type")).freeze(**settings)
        middle = float(prior.ppf(0.5))
        sound = math.isfinite(middle) and prior.pdf(middle) > 0
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        sound = False
    if not sound:
        raise ModelError(
            f"The prior of {name} is not a proper continuous distribution. Give one of "
            "scipy.stats, such as lognorm(1.0, scale=0.1)."
        )
    kinds = [kind] if kind else kinds_called(name) or [POSITIVE]
    if not any(one.admits(prior) for one in kinds):
        raise ModelError(
            f"The prior of {name} allows values that {name} cannot take. Give one within its range."
        )
    return prior


@dataclass(frozen=True)
class Priors:
    """A point z stands for the parameters whose prior quantiles are Φ(z)."""

    parameters: Parameters[Model]
    laws: dict[Path, Law]

    def values_at(self, points: Floats) -> Floats:
        """Return the parameters (n, p) at the points (n, p)."""
        points = np.clip(points, -8, 8)
        columns = [
            np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))
            for law, z in zip(self.laws.values(), points.T, strict=True)
        ]
        return np.array(columns, dtype=float).reshape(points.shape[::-1]).T

    def point_of(self, values: Floats) -> Floats:
        return ndtri([law.cdf(v) for law, v in zip(self.laws.values(), values, strict=True)])

    def model_of(self, values: Floats) -> Model:
        return self.parameters.with_values(dict(zip(self.laws, values.tolist(), strict=True)))


def priors_for(model: Model, header: Header, given: Mapping[str, Any] | None) -> Priors:
    """Return a prior for each parameter that the model leaves out. The defaults are wide."""
    parameters = parameters_of(model, header.geometry)
    require_fields(model)
    if not isinstance(given := given or {}, Mapping):
        raise ModelError(
            f"priors is {given!r}. Give a distribution by name, such as {{'range': lognorm(1)}}."
        )
    free = paths_by_name(parameters.free)
    for name in set(given) - set(free):
        raise ModelError(
            f"There is a prior for {name!r}, which the model does not leave out. "
            f"{choices(name, free)}"
        )
    if len(header.geometry.kinds.variables) > 2 and CORRELATIONS in [
        one.kind for one in parameters.free
    ]:
        raise ModelError(
            "mcmc and evidence cannot take free correlations of more than two variables, whose "
            "priors would depend on each other. Give them, from a fit."
        )
    laws = {}
    for one in parameters.free:
        if (name := name_of(one.path)) in given:
            laws[one.path] = check_prior(name, given[name], one.kind)
        else:
            laws[one.path] = one.kind.prior.law(Units(model, header).of(one) or 1.0)
    return Priors(parameters, laws)
