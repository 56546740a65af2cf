"""The gradient's downward tasks."""

from __future__ import annotations

import copy
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.kernel.contraction import Slopes
from hpipe.engine.kernel.pairing import by_variables, jitter_share
from hpipe.engine.messages import Posterior
from hpipe.engine.primitives.callback import answer_of
from hpipe.engine.repeats import signs_of
from hpipe.model.families.links import Link
from hpipe.model.gradient import Derivatives, chain_rule, coupled_rule
from hpipe.model.mean import Solution
from hpipe.model.parameters.tree import Gradient, Path, declared
from hpipe.model.varying.variations import Role
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import Posed
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.pipeline.units import scales_of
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
    r = len(at.one.replicates)
    posed = at.pose(objective.mixing(solution, r), derivatives=True)
    gradient, weights, posteriors = share_of(at, posed, objective.fields)
    if at.one.model.transform:
        by_value = -weights[:, :r] / math.sqrt(objective.scale(solution))
        gradient |= _transform_gradient(posed, by_value)
    return outcome(gradient, *posteriors)


def share_of(
    at: Visit, posed: Posed, fields: bool, subtracted: int = 0
) -> tuple[Gradient, Floats, list[Posterior]]:
    """Differentiate -½ Σ ±yᵀK⁻¹y - ½ r log det K, over the columns y, in all that K depends on.

    Also returns K⁻¹y at the part's own rows, and its children's posteriors.
    """
    model, header, r = at.one.model._levels, at.ref.header, len(at.one.replicates)
    factors = [factor for term in model.kernel.terms for factor in term._factors]
    directions = any(isinstance(factor.range, tuple) for factor in factors)
    slopes, posteriors = posed.tree_problem.gradient(
        at.given, r, directions=directions, subtracted=subtracted
    )
    signs = signs_of(posed.table.shape[1], subtracted)
    weights, by_nuggets, by_factors, by_jitter = _noise_gradient(posed, slopes, r, signs)
    local, rows = posed.local, posed.rows[posed.first_own :]
    python, geometry = answer_of(posed.kernel.handle), header.geometry
    derivatives = Derivatives(
        variances=slopes.variances,
        shapes=slopes.shapes,
        stretches=slopes.stretches,
        direct=python.slopes if python else {},
        total_variance=jitter_share(geometry) * by_jitter,
    )
    gradient, by_tied = chain_rule(model._alone(geometry), geometry, derivatives), None
    if geometry.kinds.variables:
        sums = (scales_of(model, header), slopes.by_pair, by_jitter, local.nuggets.are_tied)
        by_terms, by_tied = by_variables(posed.kernel, geometry, *sums)
        gradient = coupled_rule(model, geometry, gradient, by_terms)
    cells, size = (2 * local.groups + local.shared)[rows], 2 * len(local.nuggets.levels)
    by_noise = np.bincount(cells, by_nuggets * local.noise_factors[rows], size).reshape(-1, 2)
    gradient |= local.nuggets.gradient(by_noise.astype(float), by_tied)
    if at.one.model._variations:
        by_row = {Role.FIELD: by_factors, Role.NOISE: by_nuggets * local.nugget[rows]}
        gradient |= local.gradient(rows, by_row, slopes.local, fields)
    return gradient, weights, posteriors


def _noise_gradient(
    posed: Posed, slopes: Slopes, r: int, signs: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Return at each own row α, and the derivatives in its nugget and log s(x). Then the jitter's.

    An observation's noise has the derivative ½(α² - r·K⁻¹ᵢᵢ), with α = K⁻¹y. On a landmark
    the jitter is taken out of the noise, unless that would bring the noise under its floor.
    """
    tree, jitter, pooled = posed.part.tree, posed.kernel.jitter, posed.pooled
    own, factors = slice(posed.first_own, None), posed.factors
    latent = np.zeros(len(tree.points), dtype=bool)
    latent[tree.n_borrowed :] = np.repeat(tree.nodes["kind"] == INNER, tree.nodes["n_own"])
    floored = latent & (pooled.noise - jitter < NOISE_FLOOR * jitter)
    by_point = (slopes.weights**2 @ signs - r * slopes.precisions) / 2
    by_jitter = (
        slopes.jitter[0] - by_point[latent & ~floored].sum() + NOISE_FLOOR * by_point[floored].sum()
    )

    weights, diagonal = pooled.unpool(slopes.weights, slopes.precisions)
    by_row = (weights**2 @ signs - r * diagonal) / 2
    by_row -= pooled.shares**2 * (by_point * floored)[pooled.points]
    counted = 1.0 if pooled.counted is None else pooled.counted
    by_factors = (weights * posed.table) @ signs - 2 * posed.noise * by_row - r * counted
    by_nuggets = by_row / factors**2
    return (weights / factors[:, None])[own], by_nuggets[own], by_factors[own], float(by_jitter)


def _transform_gradient(posed: Posed, by_value: Floats) -> Gradient:
    """`by_value` is the derivative in each of the part's own transformed values."""
    values = posed.values[posed.first_own :]

    def change(link: Link) -> float:
        return float(np.vdot(by_value, link.forward(values)) + link.log_jacobian(values).sum())

    return slopes_of(posed.one.model._link, "transform", change)


def slopes_of(node: Any, owner: str, function: Callable[[Any], float]) -> Gradient:
    """Return a function's derivatives in the parameters of a family or a transform.

    Those touch each row alone, so differences need no pass, and are good to about 1e-9.
    """
    found = {}
    for name, kind in declared(type(node)).items():
        value = getattr(node, name)
        step = 1e-5 * (1.0 if kind.signed else value)
        low, high = (copy.copy(node) for _ in range(2))
        vars(low)[name], vars(high)[name] = value - step, value + step
        found[Path((owner,), name)] = (function(high) - function(low)) / (2 * step)
    return found
