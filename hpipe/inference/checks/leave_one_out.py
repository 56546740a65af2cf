"""Each observation predicted from all the others, in one pass down the tree."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.messages import Posterior
from hpipe.errors import DataError
from hpipe.model.mean import Solution
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.visits import Visit


def leave_one_out(at: Visit, solution: Solution) -> tuple[Ints, Floats, list[Posterior]]:
    """Return a part's own ids, their results (3, replicates, ids) and its children's posteriors.

    The results are the mean, the sd and the data, all on the Gaussian scale.
    With Q = K⁻¹ - K⁻¹X (XᵀK⁻¹X)⁻¹ XᵀK⁻¹, the error is (Q y)ᵢ/Qᵢᵢ and its variance is 1/Qᵢᵢ.
    """
    r = len(at.one.replicates)
    posed = at.pose(Objective(reml=True).mixing(solution, r))
    weights, diagonal, posteriors = posed.problem.precisions(at.given)
    own = slice(posed.first_own, None)
    weights, diagonal = (found[own] for found in posed.pooled.unpool(weights, diagonal))
    precision = diagonal - (weights[:, r:] ** 2).sum(axis=1) / r
    if (precision <= 1e-9 * diagonal).any():
        raise DataError(
            "The mean cannot be estimated without one of the observations, so that one cannot be "
            "predicted. Use a simpler mean, or drop a covariate."
        )
    known, values = posed.expansion, np.empty((3, r, len(precision)))
    values[2] = known.pseudo_data[own] if known else at.one.model._link.forward(posed.values[own]).T
    values[0] = values[2] - weights[:, :r].T * (posed.factors[own] / precision)
    variance = posed.factors[own] ** 2 / precision - (known.noise[own] if known else 0.0)
    values[1] = np.sqrt(np.maximum(variance, 0.0))
    # A copy of a noise-free observation is known exactly from its twin.
    points = posed.pooled.points[own]
    copied = (np.bincount(points, posed.noise[own] == 0)[points] > 1) & (posed.noise[own] == 0)
    values[0][:, copied], values[1][:, copied] = values[2][:, copied], 0.0
    return posed.ids[own], values, posteriors
