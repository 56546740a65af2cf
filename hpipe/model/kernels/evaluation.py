"""A complete kernel in plain NumPy: blocks of its matrix, and the metric that it mostly has."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Lookup
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.direct import Direct
from hpipe.model.kernels.terms import Kernel, Product, Term


def block_of(
    kernel: Kernel, geometry: Geometry, a: Floats, b: Floats, variables: tuple[int, int] = (0, 0)
) -> Floats:
    """Return the covariances (n, m) between embedded points a (n, d) and b (m, d)."""
    total = np.zeros((len(a), len(b)))
    for term in kernel.terms:
        variance, own = term.variance, None
        if isinstance(term, Coregional):
            variance = term._between(geometry)[variables]
            own, term = term._lookup_between(geometry, *variables), term._alone(geometry)
        block = np.full(total.shape, variance)
        for place, factor in enumerate(term._factors):
            block *= _correlations(factor, geometry, a, b, None if place else own)
        total += block
    return total


def _correlations(
    term: Term, geometry: Geometry, a: Floats, b: Floats, own: Lookup | None
) -> Floats:
    if isinstance(term, Direct):
        return term._on(geometry)._block(a, b, **term._settings())
    found, stretch = np.ones((len(a), len(b))), np.ones(())
    metric, origin = term._metric(geometry), a[0] if len(a) else 0.0
    for lookup in [own] if own else term._lookups(geometry):
        assert lookup.curve is not None
        squared = np.zeros(found.shape)
        for row in metric[lookup.rows] * lookup.scale(term):
            squared += np.subtract.outer((a - origin) @ row, (b - origin) @ row) ** 2
        value = lookup.curve(np.sqrt(squared * stretch), **dict(lookup.shapes))[0]
        found, stretch = (found, value) if lookup.stretches else (found * value, np.ones(()))
    return found


def dominant_metric(kernel: Kernel, geometry: Geometry) -> Floats | None:
    """Return a square A, such that the field decorrelates with ‖A(x - x′)‖ for embedded points.

    The factors of a product add up their squared distances. In a sum the term of most variance
    decides, and each lesser one only along the axes that are still open. There is no metric if an
    axis is left over, as it is by a kernel of Python code.
    """
    gram = np.zeros((geometry.dimensions, geometry.dimensions))
    for term in sorted(kernel.terms, key=lambda term: -(term.variance or 0.0)):
        left = np.diag(gram) == 0
        gram += _gram(term, geometry) * np.outer(left, left)
    if not (np.isfinite(gram).all() and np.diag(gram).all()):
        return None
    try:
        return np.asarray(np.linalg.cholesky(gram).T, dtype=float)
    except np.linalg.LinAlgError:
        return None


def _gram(term: Term | Product, geometry: Geometry) -> Floats:
    gram = np.zeros((geometry.dimensions, geometry.dimensions))
    for factor in term._factors:
        for lookup in () if isinstance(factor, Direct) else factor._lookups(geometry):
            if not lookup.stretches:
                rows = factor._metric(geometry)[lookup.rows] * lookup.scale(factor)
                gram += rows.T @ rows
    return gram
