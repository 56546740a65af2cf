"""The gradient's downward tasks, and the chain rule from the engine's sums to parameters."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.gradient import Slopes
from hpipe.engine.kernels import JITTER
from hpipe.engine.primitives.callback import answer_of
from hpipe.engine.python_terms import DirectTerms
from hpipe.model.direct import Direct
from hpipe.model.mean import Solution
from hpipe.model.metric import metric_gradient
from hpipe.model.model import Model
from hpipe.model.parameters import prefixes
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Posed, covariates_of
from hpipe.pipeline.solvers.walk import Outcome, Visit, outcome
from hpipe.store.manifest import Header
from hpipe.tree.tree import INNER


def total_gradient(*shares: Outcome[dict[str, float]]) -> dict[str, float]:
    """Add up what `differentiate` returned."""
    total: Any = Counter()
    for share in shares:
        total.update(share.result)
    return {name: float(value) for name, value in total.items()}


def differentiate(at: Visit, objective: Objective, solution: Solution) -> Outcome[dict[str, float]]:
    """Return a part's share of the gradient, and send its children their posteriors."""
    model, header, r = at.one.model, at.ref.header, len(at.one.replicates)
    posed = at.pose(objective.mixing(solution, r), derivatives=True)
    directions = any(isinstance(term.range, tuple) for term in model.kernel.terms)
    slopes, posteriors = posed.on_tree.gradient(at.given, r, directions=directions)
    by_noise, by_jitter = _noise_gradient(posed, model, header, slopes, r)
    python = answer_of(posed.kernel.handle)
    share = _kernel_gradient(model, header, slopes, by_jitter, python) | by_noise
    return outcome(share, *posteriors)


def _kernel_gradient(
    model: Model, header: Header, slopes: Slopes, by_jitter: float, python: DirectTerms
) -> dict[str, float]:
    found: dict[str, float] = {}
    d = header.geometry.dimensions
    for t, (prefix, term) in enumerate(zip(prefixes(model), model.kernel.terms, strict=True)):
        stretch = np.zeros((d, d))
        stretch[: slopes.stretches.shape[1], : slopes.stretches.shape[1]] = slopes.stretches[t]
        if isinstance(term, Direct):
            own = {name: python.slopes[t][name] for name in ("variance", *term._settings())}
        else:
            own = {"variance": slopes.variances[t]} | metric_gradient(
                term, header.geometry, stretch
            )
        own["variance"] += JITTER * by_jitter
        if term._shape:
            own[term._shape] = slopes.shapes[t]
        found |= {prefix + name: value for name, value in own.items()}
    return found


def _noise_gradient(
    posed: Posed, model: Model, header: Header, slopes: Slopes, r: int
) -> tuple[dict[str, float], float]:
    """Return the derivatives in the nugget and log_sd, and that in the jitter.

    An observation's noise has the derivative ½(α² - r·K⁻¹ᵢᵢ), with α = K⁻¹y. On a landmark
    the jitter is taken out of the noise, unless that would bring the noise under its floor.
    """
    tree, jitter, pooled = posed.part.tree, posed.kernel.jitter, posed.pooled
    own = slice(posed.first_own, None)
    latent = np.zeros(len(tree.points), dtype=bool)
    latent[tree.n_given :] = np.repeat(tree.nodes["kind"] == INNER, tree.nodes["n_own"])
    floored = latent & (pooled.noise - jitter < NOISE_FLOOR * jitter)
    by_point = ((slopes.weights**2).sum(axis=1) - r * slopes.precisions) / 2
    by_jitter = (
        slopes.jitter[0] - by_point[latent & ~floored].sum() + NOISE_FLOOR * by_point[floored].sum()
    )

    weights, diagonal = pooled.unpool(slopes.weights, slopes.precisions)
    by_row = ((weights**2).sum(axis=1) - r * diagonal) / 2
    by_row -= pooled.shares**2 * (by_point * floored)[pooled.points]
    found = {"nugget": float((by_row / posed.factors**2)[own].sum())}
    if model.log_sd:
        counted = 1.0 if pooled.counted is None else pooled.counted
        by_log_sd = (weights * posed.table).sum(axis=1) - 2 * posed.noise * by_row - r * counted
        sums = by_log_sd[own] @ covariates_of(posed.part.rows[posed.rows[own]], header)
        found |= {
            f"log_sd[{name}]": float(sums[header.covariates.index(name)])
            for name, _ in model.log_sd
        }
    return found, float(by_jitter)
