"""The chain rule, from the sums that a downward pass makes to a model's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.model.metric import metric_gradient
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.tree import Gradient


class Derivatives(NamedTuple):
    """Those of the log-likelihood, in what the engine knows of a model."""

    #: For each tabulated term: in its variance, in its shapes, and as `metric_gradient` takes.
    variances: Floats
    shapes: Floats
    stretches: Floats
    #: For each term that Python evaluates, by its place in the sum: in each of its parameters.
    direct: Mapping[int, Floats]
    #: In the sum of the variances, which sets the jitter.
    total_variance: float
    nugget: float
    #: In the order of the model's `log_sd`.
    log_sd: Sequence[float]


def chain_rule(model: Model, geometry: Geometry, by: Derivatives) -> Gradient:
    """Return the derivative in every parameter of a complete model."""
    slopes: list[float] = []
    for t, term in enumerate(model.kernel.terms):
        if t in by.direct:
            variance, *others = by.direct[t]
        else:
            variance = by.variances[t]
            others = metric_gradient(term, geometry, by.stretches[t])
            others += list(np.atleast_1d(by.shapes[t])[: len(term._shapes)])
        slopes += [variance + by.total_variance, *others]
    slopes += [by.nugget, *by.log_sd]
    return dict(zip(parameters_of(model, geometry).values, map(float, slopes), strict=True))
