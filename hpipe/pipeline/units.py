"""The natural size of a model's parameters in a data set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpipe.model.model import Model
from hpipe.model.parameters.kinds import Unit
from hpipe.model.parameters.tree import Parameter
from hpipe.store.manifest import Header


def latent_moments(model: Model, header: Header, variable: int = 0) -> tuple[float, float]:
    """Return the rough mean and sd of a variable's values, on the scale of the model's field."""
    mean, sd = header.centres[-1], header.spreads[-1]
    if header.geometry.kinds.variables:
        _, mean, sd = header.levels[variable]
    if (law := model._law) is None:
        return model._link.typical(mean, sd)
    sizes = dict(zip(header.tags, header.centres[len(header.covariates) :], strict=False))
    return law.typical(mean, sd, sizes.get(law.size or "", 1.0))


def scales_of(model: Model, header: Header) -> tuple[float, ...]:
    """Return what each of several variables is divided by on its way to the engine."""
    moments = (
        latent_moments(model, header, v) for v in range(len(header.geometry.kinds.variables))
    )
    return tuple(sd if sd > 1e-12 * abs(mean) else abs(mean) or 1.0 for mean, sd in moments) or (
        1.0,
    )


@dataclass(frozen=True)
class Units:
    model: Model
    header: Header

    @property
    def variance(self) -> float:
        """That of the values, about a known mean. For several variables, the geometric mean."""
        if not self.header.geometry.kinds.variables:
            return self.variance_of(0)
        counts = np.array(self.header.levels)[:, 0]
        return float(
            np.prod([*map(self.variance_of, range(len(counts)))] ** (counts / counts.sum()))
        )

    def variance_of(self, variable: int) -> float:
        known = not isinstance(self.model.mean, str)
        centre, spread = latent_moments(self.model, self.header, variable)
        return spread**2 + (centre - float(self.model.mean) if known else 0.0) ** 2

    def of(self, parameter: Parameter) -> float:
        if (law := self.model._law) and parameter.path.owner == ("family",):
            return law.unit(parameter.path.field, self.header.centres[-1], self.header.spreads[-1])
        match parameter.kind.unit:
            case Unit.ONE:
                return 1.0
            case Unit.VARIANCE:
                names, entry = self.header.geometry.kinds.variables, parameter.path.entry
                return self.variance_of(names.index(entry) if entry in names else 0)
            case Unit.RADIAN:
                return math.degrees(1)
            case Unit.EXTENT:
                sides = np.ptp(self.header.box, axis=0)
                own = sides[list(parameter.axes)]
                return float(np.linalg.norm(own) or np.linalg.norm(sides) or 1.0)
            case Unit.PER_COVARIATE:
                spreads = dict(zip(self.header.covariates, self.header.spreads, strict=False))
                return 1 / (spreads.get(str(parameter.path.entry)) or 1.0)
