"""A kernel in the form that compiled code evaluates, and blocks of its matrix."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.primitives.callback import Answer, answer_of, call_back, register
from hpipe.engine.primitives.lookup import PIECES, look_up, sample_distances, tabulate
from hpipe.engine.primitives.simd import WIDTH, load, splat, store
from hpipe.engine.primitives.views import block
from hpipe.engine.primitives.workspace import aligned
from hpipe.engine.python_terms import ADD, SET, DirectTerms
from hpipe.jit import compiled, entry
from hpipe.model.direct import Direct
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import Kernel, Term
from hpipe.model.metric import metric

#: Each landmark carries this share of the variance as white noise, taken out of its nugget.
#: 1e-10 makes the likelihood of very smooth kernels noisy, and 1e-6 costs accuracy.
JITTER = 1e-8

#: A term's tables: ρ, d·ρ′(d), and ρ's derivative in its shape parameter.
VALUE, SLOPE, SHAPE, TABLES = 0, 1, 2, 3


class Covariance(NamedTuple):
    """k(x, x′) = Σ variances[t] · ρ_t(‖A_t (x - x′)‖)."""

    variances: Floats
    tables: Floats
    #: Whether each term has a shape parameter.
    shaped: Flags
    #: The maps A_t, one above the other: (terms · dimensions, dimensions).
    metrics: Floats
    jitter: float
    #: Which terms Python evaluates, and the handle of the DirectTerms that does.
    direct: Flags
    handle: Ints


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
    shaped = np.array([term._shape is not None for term in kernel.terms])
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
        shape = getattr(term, term._shape) if term._shape else 0.0
        value, slope = term._curve(d, shape, dimensions)
        table[VALUE] = tabulate(value, 1.0)
        if derivatives:
            table[SLOPE] = tabulate(slope, 0.0)
        if derivatives and term._shape:
            step = 1e-3 * shape  # a fourth-order difference, good to about 1e-12
            a, b, c, e = (term._curve(d, shape + k * step, dimensions)[0] for k in (-2, -1, 1, 2))
            table[SHAPE] = tabulate((8 * (c - b) - (e - a)) / (12 * step), 0.0)
    return tables


def scaled(covariance: Covariance, points: Floats, origin: Floats) -> Floats:
    """Return each point in every term's units: (points, terms · dimensions)."""
    return np.ascontiguousarray((points - origin) @ covariance.metrics.T)


@compiled
def squared_distances(one: Floats, i: int, others: Floats, j: int, first: int, last: int) -> Floats:
    """From point i of `one` to eight of `others` from j on, in coordinates first to last."""
    squared = splat(0.0)
    for axis in range(first, last):
        difference = load(others, axis, j) - one[axis, i]
        squared += difference * difference
    return squared  # type: ignore[no-any-return]


@compiled
def fill(out: Floats, kernel: Covariance, rows: Floats, columns: Floats, upper: bool) -> None:
    """out = k(rows, columns), for scaled points held as (coordinates, points).

    If `upper`, the part below the diagonal is left as scratch.
    """
    dimensions = kernel.metrics.shape[1]
    for term in range(len(kernel.variances)):
        first, variance = term * dimensions, kernel.variances[term]
        if kernel.direct[term]:
            a = block(rows, first, 0, dimensions, out.shape[0])
            b = block(columns, first, 0, dimensions, out.shape[1])
            call_back(kernel.handle[0], ADD if term else SET, term, out, a, b)
            continue
        for i in range(out.shape[0]):
            for j in range(i & -WIDTH if upper else 0, out.shape[1], WIDTH):
                squared = squared_distances(rows, i, columns, j, first, first + dimensions)
                value = variance * look_up(kernel.tables, term * TABLES + VALUE, squared)
                store(out, i, j, value + load(out, i, j) if term else value)


@entry
def _fill_block(out: Floats, kernel: Covariance, rows: Floats, columns: Floats) -> None:
    (m, n), axes = out.shape, len(rows)
    fill(
        block(out, 0, 0, m, n),
        kernel,
        block(rows, 0, 0, axes, m),
        block(columns, 0, 0, axes, n),
        False,
    )


def block_between(kernel: Covariance, rows: Floats, columns: Floats) -> Floats:
    """Return k(rows, columns) to Python, for scaled points held as (coordinates, points)."""
    out = np.empty((rows.shape[1], columns.shape[1]))
    _fill_block(out, kernel, np.array(rows, order="C"), np.array(columns, order="C"))
    answer_of(kernel.handle)
    return out
