"""The gradient's downward tasks."""

from __future__ import annotations

from collections import OrderedDict

import numpy as np

from hpipe.engine.contraction import Slopes
from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.kernels import JITTER
from hpipe.engine.primitives.callback import answer_of
from hpipe.model.gradient import Derivatives, chain_rule
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters.tree import Gradient
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Posed, covariates_of
from hpipe.pipeline.solvers.walk import Outcome, Visit, outcome
from hpipe.store.manifest import Header
from hpipe.tree.tree import INNER


def total_gradient(*shares: Outcome[Gradient]) -> Gradient:
    """Add up what `differentiate` returned."""
    total: Gradient = OrderedDict()  # Dask would send a plain dict's paths as plain tuples
    for share in shares:
        for path, slope in share.result.items():
            total[path] = total.get(path, 0.0) + slope
    return total


def differentiate(at: Visit, objective: Objective, solution: Solution) -> Outcome[Gradient]:
    """Return a part's share of the gradient, and send its children their posteriors."""
    model, header, r = at.one.model, at.ref.header, len(at.one.replicates)
    posed = at.pose(objective.mixing(solution, r), derivatives=True)
    factors = [factor for term in model.kernel.terms for factor in term._factors]
    directions = any(isinstance(factor.range, tuple) for factor in factors)
    slopes, posteriors = posed.tree_problem.gradient(at.given, r, directions=directions)
    by_nugget, by_log_sd, by_jitter = _noise_gradient(posed, model, header, slopes, r)
    python = answer_of(posed.kernel.handle)
    derivatives = Derivatives(
        variances=slopes.variances,
        shapes=slopes.shapes,
        stretches=slopes.stretches,
        direct=python.slopes if python else {},
        total_variance=JITTER * by_jitter,
        nugget=by_nugget,
        log_sd=by_log_sd,
    )
    return outcome(chain_rule(model, header.geometry, derivatives), *posteriors)


def _noise_gradient(
    posed: Posed, model: Model, header: Header, slopes: Slopes, r: int
) -> tuple[float, list[float], float]:
    """Return the derivatives in the nugget and log_sd, and that in the jitter.

    An observation's noise has the derivative ½(α² - r·K⁻¹ᵢᵢ), with α = K⁻¹y. On a landmark
    the jitter is taken out of the noise, unless that would bring the noise under its floor.
    """
    tree, jitter, pooled = posed.part.tree, posed.kernel.jitter, posed.pooled
    own = slice(posed.first_own, None)
    latent = np.zeros(len(tree.points), dtype=bool)
    latent[tree.n_borrowed :] = np.repeat(tree.nodes["kind"] == INNER, tree.nodes["n_own"])
    floored = latent & (pooled.noise - jitter < NOISE_FLOOR * jitter)
    by_point = ((slopes.weights**2).sum(axis=1) - r * slopes.precisions) / 2
    by_jitter = (
        slopes.jitter[0] - by_point[latent & ~floored].sum() + NOISE_FLOOR * by_point[floored].sum()
    )

    weights, diagonal = pooled.unpool(slopes.weights, slopes.precisions)
    by_row = ((weights**2).sum(axis=1) - r * diagonal) / 2
    by_row -= pooled.shares**2 * (by_point * floored)[pooled.points]
    by_nugget = float((by_row / posed.factors**2)[own].sum())
    by_slopes = []
    if model.log_sd:
        counted = 1.0 if pooled.counted is None else pooled.counted
        by_log_sd = (weights * posed.table).sum(axis=1) - 2 * posed.noise * by_row - r * counted
        sums = by_log_sd[own] @ covariates_of(posed.part.rows[posed.rows[own]], header)
        by_slopes = [sums[header.covariates.index(name)] for name, _ in model.log_sd]
    return by_nugget, by_slopes, float(by_jitter)
