"""A few missing values as a low-rank change to the upward pass of the complete data.

A missing value is an unknown t with a flat prior. With m of them under a node, scaled so that
their own quadratic form is tᵀt, the node's energy gains 2 tᵀ(V v + a). Integrating them out gives

    J - VᵀV,    h - Vᵀa,    YᵀK⁻¹Y - aᵀa,

and log det K gains the log-determinant of every such scaling on the way up. Each array here has a
first axis over the patterns of gaps, and a pattern with fewer unknowns has rows of zeros.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.layout import PIVOT, ROOT, SHIFT, WHITE, WHITENER, Work
from hpipe.tree.tree import INNER, Tree


class Change(NamedTuple):
    """What the missing values under a node do to its message."""

    #: V (patterns, m, given points), and a (patterns, m, columns).
    loading: Floats
    crossed: Floats
    #: How many of the m rows each pattern has, and its gain in log det K.
    counts: Ints
    logdets: Floats


def change_at_root(
    tree: Tree, work: Work, missing: Flags, columns: Ints, noise: Floats, jitter: float
) -> Change:
    """Return the change to a subtree's message. `work` holds its upward pass, which is kept.

    `missing` is (patterns, points), and `columns` says which of the data's are each pattern's.
    Raises LinAlgError if rounding has left too little of an unknown's precision.
    """
    changes: dict[int, Change] = {}
    for index in reversed(range(len(tree.nodes))):
        node = tree.nodes[index]
        own = slice(node["own"], node["own"] + node["n_own"])
        picks = _picks(missing[:, own])
        if node["kind"] != INNER:
            changes[index] = _in_leaf(work, index, picks, columns)
            continue
        precisions = 1 / np.maximum(noise[own] - jitter, NOISE_FLOOR * jitter)
        below = [
            (
                changes.pop(child),
                tree.slots[tree.nodes[child]["given"] :][: tree.nodes[child]["n_given"]],
            )
            for child in (index + 1, int(node["high"]))
        ]
        changes[index] = _in_separator(work, index, picks * np.sqrt(precisions), below, columns)
    return changes[0]


def _picks(missing: Flags) -> Floats:
    """Return a unit row for each missing point: (patterns, m, points)."""
    pattern, point = np.nonzero(missing)
    rows = np.cumsum(missing, axis=1)[pattern, point] - 1
    picks = np.zeros((len(missing), rows.max(initial=-1) + 1, missing.shape[1]))
    picks[pattern, rows, point] = 1.0
    return picks


def _times(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix for every pattern, as one product."""
    patterns, m, n = rows.shape
    return (rows.reshape(patterns * m, n) @ matrix).reshape(patterns, m, matrix.shape[1])


def _inverse(root: Floats) -> Floats:
    """Return the inverse of an upper triangle, below which is scratch."""
    inverse: Floats = lapack.dtrtri(root.T, lower=True)[0].T if len(root) else root
    return np.where(_on_and_above(len(root)), inverse, 0.0)


@functools.lru_cache(maxsize=256)
def _on_and_above(n: int) -> Flags:
    return ~np.tri(n, k=-1, dtype=bool)


def _in_leaf(work: Work, index: int, picks: Floats, columns: Ints) -> Change:
    """The unknowns are more columns of data, whitened like the others."""
    white, counts = _times(picks, _inverse(work.get(index, ROOT))), picks.any(axis=2).sum(axis=1)
    padding = np.arange(picks.shape[1]) >= counts[:, None]
    form = white @ white.mT + padding[..., None] * np.eye(picks.shape[1])
    crossed = white @ work.get(index, WHITE)[:, columns].transpose(1, 0, 2)
    return _scaled(form, _times(white, work.get(index, WHITENER)), crossed, counts, 0.0)


def _in_separator(
    work: Work, index: int, picks: Floats, below: list[tuple[Change, Ints]], columns: Ints
) -> Change:
    """An own point's unknown moves its observation. All are then eliminated with the own points."""
    pivot, (patterns, m, s) = work.get(index, PIVOT), picks.shape
    counts = picks.any(axis=2).sum(axis=1)
    most = int((counts + sum(change.counts for change, _ in below)).max())
    on_front = np.zeros((patterns, most, pivot.shape[1]))
    crossed = np.zeros((patterns, most, columns.shape[1]))
    on_front[:, :m, :s] = picks
    for change, slots in below:
        pattern, row = np.nonzero(np.arange(change.loading.shape[1]) < change.counts[:, None])
        at = counts[pattern] + row
        rows = np.zeros((len(row), len(slots) + 1))
        rows[:, :-1] = change.loading[pattern, row]
        sources = np.full(pivot.shape[1], len(slots))
        sources[slots] = np.arange(len(slots))
        on_front[pattern, at] = rows.take(sources, axis=1)
        crossed[pattern, at] = change.crossed[pattern, row]
        counts = counts + change.counts

    white = _times(on_front[..., :s], _inverse(pivot[:, :s]))
    crossed -= white @ work.get(index, SHIFT)[:, columns].transpose(1, 0, 2)
    loading = on_front[..., s:] - _times(white, pivot[:, s:])
    own = 2 * np.log(np.where(picks > 0, picks, 1.0)).sum(axis=(1, 2))
    logdets = own + below[0][0].logdets + below[1][0].logdets
    return _scaled(np.eye(most) - white @ white.mT, loading, crossed, counts, logdets)


def _scaled(
    form: Floats, loading: Floats, crossed: Floats, counts: Ints, logdets: Floats | float
) -> Change:
    """Return the change in which the unknowns' quadratic form is the identity."""
    roots = np.linalg.cholesky(form)
    logdets = logdets + 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    if form.shape[1] < 16:
        scaling = np.linalg.inv(roots)
    else:
        scaling = np.array([_inverse(root.T).T for root in roots])
    return Change(scaling @ loading, scaling @ crossed, counts, logdets)
