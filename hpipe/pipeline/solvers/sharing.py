"""The likelihood's visit to a part, for passes whose replicates have different gaps.

In a subtree, the passes that lack only a few of the sites share one factorization.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.messages import Message
from hpipe.model.mean import Sums
from hpipe.pipeline.solvers.problems import Pass, Posed, pose
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome

#: A pass that lacks more than this share of a subtree's sites, or this many, is quicker alone.
_MOST_SHARE, _MOST_MISSING = 0.04, 600
#: Below this share of the variance, an observation's noise would be lost in rounding.
_LEAST_NOISE = 1e-7

_Found = tuple[Message, Floats, float]


def report_each(at: Visit, passes: tuple[Pass, ...]) -> Outcome[list[Sums]]:
    """Send each pass's message, and return each one's sums, added in the order of `report`."""
    posed = [
        pose(at.ref, one, [Message(*child.sent[k].open()) for child in at.below])
        for k, one in enumerate(passes)
    ]
    shared = {} if at.below or len(passes) < 3 else _shared(posed)
    totals, messages = [], []
    for k, one in enumerate(posed):
        message, gram, logdet = shared.get(k) or one.on_tree.message(one.regressors.shape[1])
        totals.append(sum((child.result[k] for child in at.below), one.sums(gram, logdet)))
        messages.append(message)
    return outcome(totals, *messages)


def _shared(posed: list[Posed]) -> dict[int, _Found]:
    """Return what each pass that is near to the union of them all finds, by its position."""
    first, p = posed[0], posed[0].regressors.shape[1]
    noises = np.array([one.data.noise for one in posed])
    noise, own = noises.min(axis=0), slice(first.part.tree.n_borrowed, None)
    missing = noises > noise
    missing[:, : own.start] = False
    most = min(_MOST_SHARE * np.isfinite(noise[own]).sum(), _MOST_MISSING)
    partly_seen = (missing & np.isfinite(noises)).any(axis=1)  # at a repeated site
    near = np.flatnonzero((missing.sum(axis=1) <= most) & ~partly_seen).tolist()
    if (
        len(near) < 3
        or noise[own].min(initial=np.inf) < _LEAST_NOISE * first.kernel.variances.sum()
    ):
        return {}

    tables = [posed[k].data.columns for k in near]
    table = np.hstack([one[:, :p] for one in tables] + [one[:, p:] for one in tables])
    ends = p * len(near) + np.cumsum([one.shape[1] - p for one in tables])
    columns = [
        np.r_[i * p : (i + 1) * p, end - one.shape[1] + p : end]
        for i, (one, end) in enumerate(zip(tables, ends, strict=True))
    ]
    union = dataclasses.replace(first, data=first.data._replace(columns=table, noise=noise))
    with contextlib.suppress(np.linalg.LinAlgError):
        return dict(
            zip(near, union.on_tree.messages_without(missing[near], columns, p), strict=True)
        )
    return {}
