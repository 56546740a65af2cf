"""Draws from a Gaussian process and its posterior, by HODLR products and solves alone."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernel.translation import JITTER
from hpipe.engine.primitives.factors import INVERSE, TRANSPOSED
from hpipe.hodlr.matrix import Factor, Matrix

#: An unobserved point has this much noise, in units of the variance, which is as good as infinite.
UNSEEN = 1e40


def jitter_for(n: int) -> float:
    """Return the share of the variance that lets a noise-free matrix be factorized."""
    return max(JITTER, 1e-13 * n)


def tolerance_for(n: int) -> float:
    """Return the tolerance at which errors in the entries cannot outweigh that jitter."""
    return jitter_for(n) / max(n, 1) / 10


def solve(factor: Factor, b: Floats) -> Floats:
    return factor.apply(factor.apply(b, INVERSE), INVERSE + TRANSPOSED)


def conditioned(
    kernel: Matrix,
    jitter: float,
    noisy: Factor,
    noise: Floats,
    prior: Floats,
    y: Floats,
    normals: Floats,
) -> Floats:
    """Turn draws f of N(0, K) into draws of f given y: f + K (K + N)⁻¹ (y - f - e), e ~ N(0, N).

    K is the kernel plus the jitter, N is the diagonal `noise`, and `noisy` factorizes K + N. This
    has the law of FIFA-GP's algorithm 1, for equal or unequal noise, with one solve for its two.
    """
    weights = solve(noisy, y - prior - np.sqrt(noise)[:, None] * normals)
    return prior + kernel.times(weights) + jitter * weights
