"""The chain rule, from the sums that a downward pass makes to a model's parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Term
from hpipe.model.metric import metric_gradient
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.tree import KERNEL, Gradient, declared
from hpipe.model.varying.variations import NUGGET_PATH


class Derivatives(NamedTuple):
    """Those of the log-likelihood, in what the engine knows of a model."""

    #: For each look-up: in the variance of the term that it begins, in its shapes, and as
    #: `metric_gradient` takes.
    variances: Floats
    shapes: Floats
    stretches: Floats
    #: For each term that Python evaluates, by its place among those: in each of its parameters.
    direct: Mapping[int, Floats]
    #: In the sum of the variances, which sets the jitter.
    total_variance: float
    nugget: float


def chain_rule(model: Model, geometry: Geometry, by: Derivatives) -> Gradient:
    """Return the derivative in every parameter of a stationary kernel, and in the nugget."""
    slopes: list[float] = []
    first = 0
    for term in model.kernel.terms:
        if first in by.direct:
            variance, *others = by.direct[first]
            slopes += [variance + by.total_variance, *others]
            first += 1
            continue
        constants = (term.variance or 1.0) / (term._factors[0].variance or 1.0)
        slopes.append(constants * (by.variances[first] + by.total_variance))
        for factor in term._factors:
            slopes += _of_factor(factor, geometry, by, first)
            first += len(factor._lookups(geometry))
    paths = [one.path for one in parameters_of(model, geometry) if one.path.owner[:1] == KERNEL]
    return dict(zip(paths, map(float, slopes), strict=True)) | {NUGGET_PATH: by.nugget}


def _of_factor(factor: Term, geometry: Geometry, by: Derivatives, first: int) -> list[float]:
    """Return the derivatives in all of a factor's parameters but the variance."""
    found: dict[str, Any] = defaultdict(float)
    for i, lookup in enumerate(factor._lookups(geometry), start=first):
        for (name, _), slope in zip(lookup.shapes, by.shapes[i], strict=False):
            found[name] += slope
        if lookup.length is None:
            found |= metric_gradient(factor, factor._space(geometry).geometry, by.stretches[i])
        else:
            found[lookup.length] -= by.stretches[i, 0, 0] * lookup.scale(factor)
    names = [name for name in declared(type(factor)) if name in found]
    return [slope for name in names for slope in np.ravel(found[name])]
