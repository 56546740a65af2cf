"""A model's kernel, turned into the tables and maps that compiled code evaluates."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.covariance import SHAPE, SLOPE, TABLES, VALUE, Covariance
from hpipe.engine.primitives.callback import Answer, answer_of, register
from hpipe.engine.primitives.lookup import PIECES, sample_distances, tabulate
from hpipe.engine.primitives.simd import WIDTH
from hpipe.engine.primitives.workspace import aligned
from hpipe.engine.python_terms import DirectTerms
from hpipe.model.direct import Direct
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import Kernel, Term
from hpipe.model.metric import metric

#: Each landmark carries this share of the variance as white noise, taken out of its nugget.
#: 1e-10 makes the likelihood of very smooth kernels noisy, and 1e-6 costs accuracy.
JITTER = 1e-8


def covariance_of(
    kernel: Kernel, geometry: Geometry, origin: Floats, *, derivatives: bool = False
) -> Covariance:
    """Tabulate a complete kernel. Tables are reused until a shape parameter changes."""
    bare: Any = {"variance": None, "range": None, "angle": None, "anisotropic": False}
    direct = np.array([isinstance(term, Direct) for term in kernel.terms])
    shapes = tuple(
        None if isinstance(term, Direct) else dataclasses.replace(term, **bare)
        for term in kernel.terms
    )
    handle = (
        register(DirectTerms(kernel.terms, geometry, origin)) if direct.any() else np.array([0])
    )
    variances = np.array([term.variance for term in kernel.terms], dtype=float)
    metrics = np.concatenate([metric(term, geometry) for term in kernel.terms])
    tables = _tables(shapes, geometry.dimensions, derivatives)
    shaped = np.array([term._tabulated and bool(term._shapes) for term in kernel.terms])
    return Covariance(
        variances, tables, shaped, metrics, JITTER * float(variances.sum()), direct, handle
    )


def answered_by(answer: Answer) -> Covariance:
    """Return a kernel on one axis whose every block comes from Python."""
    tables, no, yes = np.zeros((1, 1, 1, 1)), np.array([False]), np.array([True])
    return Covariance(np.ones(1), tables, no, np.ones((1, 1)), 0.0, yes, register(answer))


def is_compact(kernel: Covariance) -> bool:
    """Return whether some tabulated term vanishes beyond its range."""
    beyond = kernel.tables[~kernel.direct, VALUE, kernel.tables.shape[2] // 2]
    return not beyond.any(axis=1).all()


def prior_variance(kernel: Covariance, points: Floats) -> Floats:
    """Return k(x, x) at scaled points."""
    total, d = np.full(len(points), kernel.variances[~kernel.direct].sum()), kernel.metrics.shape[1]
    if python := answer_of(kernel.handle):
        for i, term in python.terms.items():
            total += term.variance * term._diagonal(points[:, i * d : (i + 1) * d] + python.origin)
    return total


@functools.lru_cache(maxsize=8)
def _tables(terms: tuple[Term | None, ...], dimensions: int, derivatives: bool) -> Floats:
    d = sample_distances()
    tables = aligned(len(terms) * TABLES * PIECES * WIDTH).reshape(-1, TABLES, PIECES, WIDTH)
    for term, table in zip(terms, tables, strict=True):
        if term is None:
            continue
        value, slope = term._curve(d, term._shapes, dimensions)
        table[VALUE] = tabulate(value, 1.0)
        if derivatives:
            table[SLOPE] = tabulate(slope, 0.0)
        if derivatives and term._shapes:
            ((name, shape),) = term._shapes.items()  # there is one table for shapes
            step = 1e-3 * shape  # a fourth-order difference, good to about 1e-12
            a, b, c, e = (
                term._curve(d, {name: shape + k * step}, dimensions)[0] for k in (-2, -1, 1, 2)
            )
            table[SHAPE] = tabulate((8 * (c - b) - (e - a)) / (12 * step), 0.0)
    return tables


def scaled(covariance: Covariance, points: Floats, origin: Floats) -> Floats:
    """Return each point in every term's units: (points, terms · dimensions)."""
    return np.ascontiguousarray((points - origin) @ covariance.metrics.T)
