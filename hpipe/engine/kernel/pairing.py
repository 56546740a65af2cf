"""A model's kernel between kinds of point: variables, footprints, and nuggets at shared places.

Each variable is divided by a scale, so that one jitter suits them all.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import CHAIN, HOW, KIND, LATER, PAIRED, Covariance
from hpipe.engine.kernel.discs import averaged
from hpipe.engine.kernel.translation import JITTER, covariance_of, linked, tables_of
from hpipe.engine.primitives.workspace import aligned
from hpipe.model.combinations import spans_discs
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.correlations import Curve, Lookup
from hpipe.model.kernels.terms import Term
from hpipe.model.model import Model
from hpipe.model.nuggets import Nuggets

#: Discs that overlap are nearly dependent, and their tables are less exact than the others.
_DISC_JITTER = 100 * JITTER


@dataclass(frozen=True, repr=False)
class _SamePlace(Term):
    """1 at no distance, which every table has of itself, and 0 at any other."""

    def _curve(self, d: Floats, shapes: Mapping[str, float], dimensions: int) -> Curve:
        return 0 * d, 0 * d


def jitter_share(geometry: Geometry) -> float:
    return _DISC_JITTER if geometry.kinds.footprints else JITTER


@functools.lru_cache(maxsize=2)
def paired_covariance(
    model: Model, geometry: Geometry, scales: tuple[float, ...], derivatives: bool
) -> Covariance:
    """Return the engine's kernel, for scaled points whose last coordinate is their kind."""
    kinds = geometry.kinds
    alone = model._alone(geometry)
    nuggets = Nuggets.of(model, geometry.kinds)
    whole = alone + _SamePlace(1.0, 1.0) if nuggets.are_tied else alone
    plain = covariance_of(whole, geometry, np.zeros(geometry.dimensions), derivatives=derivatives)
    forms, (variable, footprint, shared) = plain.forms.copy(), kinds.each
    firsts, units = np.flatnonzero(forms[:, HOW] != LATER), np.outer(scales, scales)
    forms[firsts, HOW], forms[firsts, KIND] = CHAIN, len(plain.metrics)
    between, total = np.ones((len(forms), len(variable), len(variable))), plain.variances.sum()
    terms: Any = model.kernel.terms
    if kinds.variables:
        matrices = [term._between(geometry) / units for term in terms]
        between[firsts[: len(terms)]] = np.array(matrices)[:, variable[:, None], variable]
        total = np.trace(sum(matrices)) / len(units)
    if nuggets.are_tied:
        between[-1] = (nuggets.tied / units)[np.ix_(variable, variable)] * np.outer(shared, shared)

    tables = list(plain.tables)
    pairs = np.zeros(between.shape, dtype=np.int64) + plain.pairs[..., None]
    for term, its, one in zip(terms, alone.terms, firsts.tolist(), strict=False):
        for place, factor in enumerate(its._factors):
            is_spread = kinds.footprints and spans_discs(factor, geometry)
            radii = np.array(kinds.footprints or [0.0]) / 2 / factor.range if is_spread else None
            known: dict[Any, int] = {(None, 0.0, 0.0): one}
            for a, b in itertools.product(range(len(variable)), repeat=2):
                is_own = kinds.variables and not place
                lookup = (
                    term._lookup_between(geometry, variable[a], variable[b]) if is_own else None
                )
                discs = (0.0, 0.0) if radii is None else sorted(radii[footprint[[a, b]]].tolist())
                if (key := (lookup, *discs)) not in known:
                    known[key] = len(tables)
                    tables.append(
                        _table(plain.tables[one], lookup, discs[0], discs[1], derivatives)
                    )
                pairs[one, a, b] = known[key]
            forms[one, PAIRED] = len(known) > 1
            one += len(factor._lookups(geometry))
    stacked = aligned(len(tables) * tables[0].size).reshape(len(tables), *tables[0].shape)
    np.stack(tables, out=stacked)
    flat = {"between": between.reshape(len(forms), -1), "pairs": pairs.reshape(len(forms), -1)}
    changes: dict[str, Any] = {"tables": stacked, "forms": forms, "kinds": len(variable), **flat}
    return linked(
        plain._replace(jitter=jitter_share(geometry) * float(total), **changes), derivatives
    )


def _table(
    usual: Floats, lookup: Lookup | None, small: float, large: float, derivatives: bool
) -> Floats:
    table = usual if lookup is None else tables_of((lookup,), derivatives)[0]
    if not large:
        return table
    table, used = table.copy(), slice(None if derivatives else 1)
    table[used] = averaged(table[used], small, large)
    return table


def by_variables(
    kernel: Covariance,
    geometry: Geometry,
    scales: tuple[float, ...],
    by_pair: Floats,
    by_jitter: float,
    tied: bool,
) -> tuple[list[Floats], Floats | None]:
    """Return what each term's `_slopes` takes, and the derivative in the nuggets' `tied`."""
    (variable, _, shared), units = geometry.kinds.each, np.outer(scales, scales)
    members: Ints = variable == np.arange(len(scales))[:, None]
    sums = by_pair[kernel.forms[:, HOW] != LATER].reshape(-1, 3, kernel.kinds, kernel.kinds)
    found = members @ sums[: len(sums) - tied] @ members.T
    found[:, 0] += np.eye(len(units)) * jitter_share(geometry) * by_jitter / len(units)
    found[:, 0] /= units
    sharing = members * shared
    return list(found), sharing @ sums[-1, 0] @ sharing.T / units if tied else None
