"""A model's kernel, turned into the tables and maps that compiled code evaluates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.chains import contract_chain, fill_chain
from hpipe.engine.kernel.contraction import zero_slopes
from hpipe.engine.kernel.covariance import (
    CHAIN,
    END,
    FIRST,
    FORM,
    HOW,
    KIND,
    LAST,
    LATER,
    LOCAL,
    PLAIN,
    PYTHON,
    SHAPE,
    SHAPES,
    SLOPE,
    STRETCHES,
    TABLES,
    VALUE,
    WRAPS,
    Covariance,
)
from hpipe.engine.kernel.python_terms import DirectTerms
from hpipe.engine.kernel.strip import MOST_LOOKUPS
from hpipe.engine.primitives.callback import Answer, answer_of, register
from hpipe.engine.primitives.lookup import PIECES, sample_distances, tabulate
from hpipe.engine.primitives.simd import WIDTH
from hpipe.engine.primitives.workspace import aligned
from hpipe.errors import ModelError
from hpipe.jit import address_of
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Curve, Lookup
from hpipe.model.kernels.direct import Direct
from hpipe.model.kernels.terms import Kernel

#: Each landmark carries this share of the variance as white noise, taken out of its nugget.
#: 1e-10 makes the likelihood of very smooth kernels noisy, and 1e-6 costs accuracy.
JITTER = 1e-8


def covariance_of(
    kernel: Kernel,
    geometry: Geometry,
    origin: Floats,
    *,
    derivatives: bool = False,
    varying: Collection[int] = (),
) -> Covariance:
    """Tabulate a complete kernel. Tables are reused until a shape parameter changes.

    `varying` are the factors, counted through all terms, whose sd and range `scaled` will multiply
    at each point. None may be Python's, and only a plain factor's range may vary.
    """
    factors = [factor for term in kernel.terms for factor in term._factors]
    owned = [(factor, lookup) for factor in factors for lookup in factor._lookups(geometry)]
    forms, d = _forms(kernel, geometry, varying), geometry.dimensions
    variances = np.zeros(len(forms))
    variances[forms[:, HOW] != LATER] = [term.variance for term in kernel.terms]
    metrics = np.zeros((len(factors) * d, d))
    for top, factor in zip(range(0, len(metrics), d), factors, strict=True):
        metric = factor._metric(geometry)
        metrics[top : top + len(metric)] = metric
    python = {i: factor for i, (factor, _) in enumerate(owned) if isinstance(factor, Direct)}
    covariance = Covariance(
        variances=variances,
        tables=tables_of(tuple(lookup for _, lookup in owned), derivatives),
        forms=forms,
        scales=np.array([lookup.scale(factor) for factor, lookup in owned]),
        metrics=metrics,
        jitter=JITTER * float(variances.sum()),
        direct=forms[:, HOW] == PYTHON,
        handle=register(DirectTerms(python, geometry, origin)) if python else np.array([0]),
        filler=0,
        contractor=0,
        kinds=1,
        between=np.ones((len(forms), 1)),
        pairs=np.arange(len(forms))[:, None].copy(),
    )
    return linked(covariance, derivatives) if CHAIN in forms[:, HOW] else covariance


def _forms(kernel: Kernel, geometry: Geometry, varying: Collection[int]) -> Ints:
    """Return `Covariance.forms`. The points' own values follow all scaled coordinates."""
    forms: list[Ints] = []
    d, place = geometry.dimensions, 0
    local = d * sum(len(term._factors) for term in kernel.terms)
    for term in kernel.terms:
        own: list[Ints] = []
        for factor in term._factors:
            own += [_form(lookup, place * d) for lookup in factor._lookups(geometry)]
            if place in varying:
                own[-1][LOCAL] = local
                local += 2
            place += 1
        if len(own) > MOST_LOOKUPS:
            raise ModelError(
                f"A product has room for {MOST_LOOKUPS} factors, of which Gneiting takes three and "
                f"QuasiPeriodic two. Give fewer than {term!r}."
            )
        if isinstance(term, Direct):
            own[0][HOW] = PYTHON
        else:
            own[0][HOW] = PLAIN if term._plain and not own[0][LOCAL] else CHAIN
        own[0][END] = len(forms) + len(own)
        forms += own
    return np.array(forms)


def _form(lookup: Lookup, top: int) -> Ints:
    form = np.zeros(FORM, dtype=np.int64)
    form[HOW], form[SHAPES] = LATER, len(lookup.shapes)
    form[FIRST], form[LAST] = top + lookup.rows.start, top + lookup.rows.stop
    form[WRAPS], form[STRETCHES] = lookup.wraps, lookup.stretches
    return form


def linked(kernel: Covariance, derivatives: bool) -> Covariance:
    """Return the kernel with the addresses of the code for chains, which is compiled if need be."""
    view = np.zeros((2, 4))[:, :2]
    kernel = kernel._replace(filler=address_of(fill_chain, view, kernel, 0, view, view, False))
    if not derivatives:
        return kernel
    slopes = zero_slopes(kernel, 1, 1, False)
    return kernel._replace(contractor=address_of(contract_chain, view, kernel, 0, view, slopes))


def answered_by(answer: Answer) -> Covariance:
    """Return a kernel on one axis whose every block comes from Python."""
    forms = np.zeros((1, FORM), dtype=np.int64)
    forms[0, [HOW, END, LAST]] = PYTHON, 1, 1
    one, tables, yes = np.ones(1), np.zeros((1, 1, 1, 1)), np.array([True])
    links = (register(answer), 0, 0, 1, np.ones((1, 1)), np.zeros((1, 1), dtype=np.int64))
    return Covariance(one, tables, forms, one, np.ones((1, 1)), 0.0, yes, *links)


def is_stationary(kernel: Covariance) -> bool:
    """Return whether the kernel is known to depend on the difference of two points alone."""
    return not (kernel.direct.any() or kernel.forms[:, LOCAL].any())


def is_compact(kernel: Covariance) -> bool:
    """Return whether some tabulated term vanishes beyond its range."""
    beyond = kernel.tables[~kernel.direct, VALUE, kernel.tables.shape[2] // 2]
    return not beyond.any(axis=1).all()


def prior_variance(kernel: Covariance, points: Floats) -> Floats:
    """Return k(x, x) at scaled points."""
    total, python = np.zeros(len(points)), answer_of(kernel.handle)
    for i in np.flatnonzero(kernel.forms[:, HOW] != LATER):
        form, variance = kernel.forms[i], kernel.variances[i]
        if form[HOW] == PYTHON:
            places = points[:, form[FIRST] : form[LAST]] + python.origin
            variance = variance * python.terms[i]._diagonal(places)
        for first, last, local in kernel.forms[i : form[END], [FIRST, LAST, LOCAL]]:
            if local:
                squared_range = 2 * points[:, local + 1]
                variance = variance * points[:, local] ** 2 / squared_range ** ((last - first) / 2)
        if form[KIND]:
            codes = (kernel.kinds + 1) * points[:, form[KIND]].astype(np.int64)
            at_zero = kernel.tables[kernel.pairs[i : form[END]], VALUE, 0, 0].prod(axis=0)
            variance = variance * (kernel.between[i] * at_zero)[codes]
        total += variance
    return total


@functools.lru_cache(maxsize=8)
def tables_of(lookups: tuple[Lookup, ...], derivatives: bool) -> Floats:
    tables = aligned(len(lookups) * TABLES * PIECES * WIDTH).reshape(-1, TABLES, PIECES, WIDTH)
    for lookup, table in zip(lookups, tables, strict=True):
        if lookup.curve is None:
            continue
        curve = functools.partial(lookup.curve, sample_distances(), **dict(lookup.shapes))
        value, slope = curve()
        table[VALUE] = tabulate(value, 1.0)
        if not derivatives:
            continue
        table[SLOPE] = tabulate(slope, 0.0)
        for which, (name, shape) in enumerate(lookup.shapes, start=SHAPE):
            size = max(shape, 0.1) if lookup.stretches else shape  # an interaction may be zero
            table[which] = tabulate(_derivative(curve, name, shape, 1e-3 * size), 0.0)
    return tables


def _derivative(curve: Callable[..., Curve], name: str, shape: float, step: float) -> Floats:
    """Return a difference of the fourth order, which is good to about 1e-12."""
    a, b, c, d = (curve(**{name: shape + k * step})[0] for k in (-2, -1, 1, 2))
    return (8 * (c - b) - (d - a)) / (12 * step)


def scaled(
    covariance: Covariance, points: Floats, origin: Floats, local: Floats | None = None
) -> Floats:
    """Return each point in every factor's units: (points, factors · dimensions).

    `local` has two columns for each varying factor: the logarithms of what multiplies its sd and
    its range at each point. They add columns, and so does each point's row in `Slopes.local`.
    """
    coordinates = (points - origin) @ covariance.metrics.T
    varying = covariance.forms[covariance.forms[:, LOCAL] > 0]
    if not len(varying):
        return np.ascontiguousarray(coordinates)
    assert local is not None and local.shape == (len(points), 2 * len(varying))
    log_sd, log_range, own = local[:, ::2], local[:, 1::2], np.empty(local.shape)
    own[:, ::2] = np.exp(log_sd + log_range * (varying[:, LAST] - varying[:, FIRST]) / 2)
    own[:, 1::2] = np.exp(2 * log_range) / 2
    return np.ascontiguousarray(np.column_stack([coordinates, own, np.arange(len(points))]))
