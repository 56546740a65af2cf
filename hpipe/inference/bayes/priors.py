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
from hpipe.inference.fitting.space import units_of
from hpipe.model.geometry import Geometry
from hpipe.model.model import Model
from hpipe.model.parameters import kind_of, parameters, with_parameters
from hpipe.store.manifest import Header

#: The default log-normal priors: the median in the parameter's unit, and the sd of the logarithm.
_USUAL = {"variance": (1.0, 2.5), "nugget": (0.03, 3.5), "range": (0.1, 2.0), "nu": (1.0, 0.8)}
_LARGEST = {"nu": 1000.0, "power": 2.0}


def _usual(name: str, unit: float) -> Any:
    kind = kind_of(name)
    if kind in ("angle", "power"):
        return scipy.stats.uniform(-90, 180) if kind == "angle" else scipy.stats.uniform(0, 2)
    if kind == "log_sd":
        return scipy.stats.norm(0, unit)
    median, sd = _USUAL.get(kind, (1.0, 2.0))
    return scipy.stats.lognorm(sd, scale=median * unit)


def check_prior(name: str, prior: Any) -> Any:
    """Return a SciPy distribution, given as one or as a table: {"type": "gamma", "a": 2}."""
    try:
        if isinstance(prior, Mapping):
            settings = dict(prior)
            prior = getattr(scipy.stats, settings.pop("type")).freeze(**settings)
        low, middle = float(prior.support()[0]), float(prior.ppf(0.5))
        sound = math.isfinite(middle) and prior.pdf(middle) > 0
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        sound = False
    if not sound:
        raise ModelError(
            f"The prior of {name} is not a proper continuous distribution. Give one of "
            "scipy.stats, such as lognorm(1.0, scale=0.1)."
        )
    kind = kind_of(name)
    if (low < 0 and kind not in ("angle", "log_sd")) or prior.sf(
        _LARGEST.get(kind, math.inf)
    ) > 1e-9:
        raise ModelError(
            f"The prior of {name} allows values that {name} cannot take. Give one within its range."
        )
    return prior


@dataclass(frozen=True)
class Priors:
    """A point z stands for the parameters whose prior quantiles are Φ(z)."""

    model: Model
    geometry: Geometry
    laws: dict[str, Any]

    def values_at(self, points: Floats) -> Floats:
        """Return the parameters (n, p) at the points (n, p)."""
        points = np.clip(points, -8, 8)
        columns = [
            np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))
            for law, z in zip(self.laws.values(), points.T, strict=True)
        ]
        return np.array(columns, dtype=float).reshape(points.shape[::-1]).T

    def point_of(self, values: Mapping[str, float]) -> Floats:
        return np.array([ndtri(law.cdf(values[name])) for name, law in self.laws.items()])

    def model_of(self, values: Floats) -> Model:
        return with_parameters(
            self.model, self.geometry, dict(zip(self.laws, values.tolist(), strict=True))
        )


def priors_for(model: Model, header: Header, given: Mapping[str, Any] | None) -> Priors:
    """Return a prior for each parameter that the model leaves out. The defaults are wide."""
    free = [name for name, value in parameters(model, header.geometry).items() if value is None]
    if not isinstance(given or {}, Mapping):
        raise ModelError(
            f"priors is {given!r}. Give a distribution by name, such as {{'range': lognorm(1)}}."
        )
    for name in set(given or {}) - set(free):
        raise ModelError(
            f"There is a prior for {name!r}, which the model does not leave out. "
            f"{choices(name, free)}"
        )
    units = units_of(model, header)
    laws = {
        name: check_prior(name, given[name])
        if given and name in given
        else _usual(name, units[name] or 1.0)
        for name in free
    }
    return Priors(model, header.geometry, laws)
