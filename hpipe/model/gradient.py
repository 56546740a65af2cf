"""The chain rule, from the sums that a downward pass makes to a model's parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Kernel, Term
from hpipe.model.metric import metric_gradient
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.tree import KERNEL, Gradient, Parameters, declared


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


def chain_rule(kernel: Kernel, geometry: Geometry, by: Derivatives) -> Gradient:
    """Return the derivative in every parameter of a complete stationary kernel of one variable."""
    slopes: list[float] = []
    first = 0
    for term in kernel.terms:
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
    paths = [
        one.path._replace(owner=KERNEL + one.path.owner) for one in Parameters(kernel, geometry)
    ]
    return dict(zip(paths, map(float, slopes), strict=True))


def coupled_rule(
    model: Model, geometry: Geometry, alone: Gradient, by_terms: list[Floats]
) -> Gradient:
    """Return the derivatives of a kernel of several variables.

    `alone` has those of `Model._alone`, and `by_terms` what each term's `_slopes` takes.
    """
    known = {
        one.path: one for one in parameters_of(model, geometry) if one.path.owner[:1] == KERNEL
    }
    found = {path: alone.get(path, 0.0) for path in known}
    terms: Any = model.kernel.terms
    for place, (term, by) in enumerate(zip(terms, by_terms, strict=True)):
        owner = (*KERNEL, place) if len(terms) > 1 else KERNEL
        first = (*owner, 0) if len(term._factors) > 1 else owner
        ranges = [path for path in known if path[:2] == (first, "range")]
        stretch = -sum(found[path] * (known[path].value or 0.0) for path in ranges)
        for name, slopes in term._slopes(geometry, by, stretch).items():
            paths = [path for path in known if path[:2] == (owner, name)]
            found |= zip(paths, map(float, slopes), strict=True)
    return found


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
