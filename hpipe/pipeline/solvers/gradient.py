"""The gradient's downward tasks, and the chain rule from the engine's sums to parameters."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from hpipe.arrays import Floats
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
from hpipe.pipeline.solvers.problems import Pass, Posed, covariates_of, pose
from hpipe.pipeline.solvers.walk import (
    Report,
    Upward,
    add_downward,
    handed_down,
    received,
    residual_mixing,
)
from hpipe.runtime.graph import Graph
from hpipe.runtime.spilling import Parcel
from hpipe.store.manifest import Header
from hpipe.store.parts import PartRef
from hpipe.store.store import Store
from hpipe.tree.tree import INNER


@dataclass(frozen=True)
class Objective:
    """Which likelihood is meant."""

    reml: bool = False
    #: Whether the whole covariance is multiplied by the factor that maximises the likelihood.
    profiled: bool = False

    def scale(self, solution: Solution) -> float:
        return max(solution.square / solution.freedom(self.reml), 1e-300) if self.profiled else 1.0

    def value(self, solution: Solution) -> float:
        return solution.loglik(self.reml, self.scale(solution))

    def mixing(self, solution: Solution, replicates: int) -> Floats:
        """Return the columns whose quadratic forms have the objective's gradient.

        REML's -½ log det XᵀK⁻¹X varies as the forms of X F do, where F Fᵀ is its inverse.
        """
        mixing = residual_mixing(solution, replicates) / math.sqrt(self.scale(solution))
        if not self.reml:
            return mixing
        factor = math.sqrt(replicates) * solution.factor
        return np.hstack([mixing, np.vstack([factor, np.zeros((replicates, factor.shape[1]))])])


def add_gradient(
    graph: Graph, store: Store, upward: Upward, objective: Objective, tag: int = 0
) -> TaskRef:
    """Add the downward passes, and return the task that sums the gradient by name."""
    shares = []
    for number, (one, reports) in enumerate(zip(upward.passes, upward.reports, strict=True)):
        arguments = (one, objective, upward.solution)
        visits, _ = add_downward(
            graph, store, "gradient", (tag, number), reports, differentiate, *arguments
        )
        for part, visit in visits.items():
            if store.manifest.outline.children(part):  # lets go of the children's posteriors
                visit = graph.add("share", (tag, number, part), _share, visit)
            shares.append(visit)
    return graph.add("sum", (tag,), total_gradient, *shares)


def _share(visit: tuple[Any, ...]) -> tuple[Any, ...]:
    return visit[:1]


def total_gradient(*shares: tuple[dict[str, float], ...]) -> dict[str, float]:
    """Add up what `differentiate` returned."""
    total: Any = Counter()
    for share in shares:
        total.update(share[0])
    return {name: float(value) for name, value in total.items()}


def differentiate(
    ref: PartRef,
    one: Pass,
    objective: Objective,
    solution: Solution,
    given: Parcel | None,
    *children: Report,
) -> tuple[Any, ...]:
    """Return a part's share of the gradient, and then its children's posteriors."""
    r, messages = len(one.replicates), [child.message for child in children]
    posed = pose(ref, one, messages, objective.mixing(solution, r), derivatives=True)
    directions = any(isinstance(term.range, tuple) for term in one.model.kernel.terms)
    slopes, kept = posed.problem.gradient(received(given), r, directions=directions)
    by_noise, by_jitter = _noise_gradient(posed, one.model, ref.header, slopes, r)
    python = answer_of(posed.problem.kernel.handle)
    share = _kernel_gradient(one.model, ref.header, slopes, by_jitter, python) | by_noise
    return share, *handed_down(kept, len(children))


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
    tree, jitter, pooled = posed.problem.tree, posed.problem.kernel.jitter, posed.pooled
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
