"""The gradient's downward tasks."""

from __future__ import annotations

from collections import OrderedDict

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.kernel.contraction import Slopes
from hpipe.engine.kernel.translation import JITTER
from hpipe.engine.primitives.callback import answer_of
from hpipe.model.gradient import Derivatives, chain_rule
from hpipe.model.mean import Solution
from hpipe.model.parameters.tree import Gradient
from hpipe.model.varying.variations import Role
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Posed
from hpipe.pipeline.solvers.walk import Outcome, Visit, outcome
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
    model, header, r = at.one.model._levels, at.ref.header, len(at.one.replicates)
    posed = at.pose(objective.mixing(solution, r), derivatives=True)
    factors = [factor for term in model.kernel.terms for factor in term._factors]
    directions = any(isinstance(factor.range, tuple) for factor in factors)
    slopes, posteriors = posed.tree_problem.gradient(at.given, r, directions=directions)
    by_nuggets, by_factors, by_jitter = _noise_gradient(posed, slopes, r)
    local, rows = posed.local, posed.rows[posed.first_own :]
    python = answer_of(posed.kernel.handle)
    derivatives = Derivatives(
        variances=slopes.variances,
        shapes=slopes.shapes,
        stretches=slopes.stretches,
        direct=python.slopes if python else {},
        total_variance=JITTER * by_jitter,
        nugget=float(by_nuggets @ local.noise_factors[rows]),
    )
    gradient = chain_rule(model, header.geometry, derivatives)
    if at.one.model._variations:
        by_row = {Role.FIELD: by_factors, Role.NOISE: by_nuggets * local.nugget[rows]}
        gradient |= local.gradient(rows, by_row, slopes.local, objective.fields)
    return outcome(gradient, *posteriors)


def _noise_gradient(posed: Posed, slopes: Slopes, r: int) -> tuple[Floats, Floats, float]:
    """Return the derivatives in each own row's nugget and log s(x), and that in the jitter.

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
    counted = 1.0 if pooled.counted is None else pooled.counted
    by_factors = (
        np.einsum("ij,ij->i", weights, posed.table) - 2 * posed.noise * by_row - r * counted
    )
    return (by_row / posed.factors**2)[own], by_factors[own], float(by_jitter)
