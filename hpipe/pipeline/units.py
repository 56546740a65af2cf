"""The natural size of a model's parameters in a data set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpipe.model.model import Model
from hpipe.model.parameters.kinds import Unit
from hpipe.model.parameters.tree import Parameter
from hpipe.store.manifest import Header


@dataclass(frozen=True)
class Units:
    model: Model
    header: Header

    @property
    def variance(self) -> float:
        """That of the values, about the model's mean if it is known."""
        known = not isinstance(self.model.mean, str)
        bias = self.header.centres[-1] - float(self.model.mean) if known else 0.0
        return self.header.spreads[-1] ** 2 + bias**2

    def of(self, parameter: Parameter) -> float:
        match parameter.kind.unit:
            case Unit.ONE:
                return 1.0
            case Unit.VARIANCE:
                return self.variance
            case Unit.RADIAN:
                return math.degrees(1)
            case Unit.EXTENT:
                sides = np.ptp(self.header.box, axis=0)
                own = sides[list(parameter.axes)]
                return float(np.linalg.norm(own) or np.linalg.norm(sides) or 1.0)
            case Unit.PER_COVARIATE:
                spreads = dict(zip(self.header.covariates, self.header.spreads, strict=False))
                return 1 / (spreads.get(str(parameter.path.entry)) or 1.0)
