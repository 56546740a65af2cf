"""HODLR beside george's solver, at a million points, and as its tolerance falls.

    python -m benchmarks.hodlr [george growth regression]

The matrix is 2I + exp(-r²) on random points in [-3, 3]ᵈ, as in Ambikasaran and others.
"""

from __future__ import annotations

import sys

import numpy as np
from scipy.linalg import cho_factor, cho_solve

import hpipe
from benchmarks.timing import at_least, at_most, machine, side_by_side
from hpipe.hodlr.pieces import spatial_order

MODEL = hpipe.Model(hpipe.SquaredExponential(1.0, 0.5**0.5), 2.0, 0.0)


def data(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The points come in a k-d order, which george needs and does not make."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (n, d))
    x = x[spatial_order(x)]
    return x, np.sin(2 * x).prod(axis=1) + 2**0.5 * rng.standard_normal(n)


def george() -> None:
    """hpipe gets its loosest tolerance whose error is no larger than george's, or than rounding."""
    import george as rival

    for n, d in ((20_000, 1), (5_000, 2)):
        x, y = data(n, d)
        exact = hpipe.loglik(MODEL, hpipe.prepare((x, y), method="exact"))
        ours = {10.0**-k: hpipe.prepare((x, y), method=hpipe.HODLR(10.0**-k)) for k in range(3, 15)}
        errors = {tol: abs(hpipe.loglik(MODEL, obs) / exact - 1) for tol, obs in ours.items()}
        for their_tol in (1e-6, 1e-9, 1e-12):

            def theirs(x=x, y=y, d=d, tol=their_tol) -> float:
                kernel = rival.kernels.ExpSquaredKernel(0.5, ndim=d)
                process = rival.GP(kernel, solver=rival.HODLRSolver, tol=tol)
                process.compute(x, 2**0.5)
                return process.log_likelihood(y)

            error = abs(theirs() / exact - 1)
            tol = next((tol for tol in ours if errors[tol] <= max(error, 1e-14)), min(ours))
            calls = {"george": theirs, "hpipe": lambda obs=ours[tol]: hpipe.loglik(MODEL, obs)}
            seconds = side_by_side(calls, 9)
            print(
                f"{seconds}: errors {error:.0e} at tol {their_tol:g}, {errors[tol]:.0e} at {tol:g}"
            )
            at_least(
                f"george / hpipe, {n:,} points in {d}D", seconds["george"] / seconds["hpipe"], 3
            )


def growth() -> None:
    stores = {n: hpipe.prepare(data(n, 1), method="hodlr") for n in (10**5, 10**6)}
    seconds = side_by_side(
        {n: lambda obs=obs: hpipe.loglik(MODEL, obs) for n, obs in stores.items()}
    )
    print(seconds)
    at_most("a million points / 100,000", seconds[10**6] / seconds[10**5], 15)

    # The known solution has 300 entries that are not zero, so that b = A x is exact.
    (x, y), rng, known = data(10**6, 1), np.random.default_rng(1), np.zeros(10**6)
    known[rng.choice(len(known), 300, replace=False)] = rng.standard_normal(300)
    b = 2 * known + sum(
        known[j] * np.exp(-((x[:, 0] - x[j, 0]) ** 2)) for j in np.flatnonzero(known)
    )
    solved = hpipe.covariance(MODEL, hpipe.prepare((x, y), method=hpipe.HODLR(1e-14))).solve(b)
    at_most(
        "solve error at a million points",
        np.linalg.norm(solved - known) / np.linalg.norm(known),
        1e-10,
    )


def regression() -> None:
    (x, y), targets = data(4096, 1), np.linspace(-3, 3, 500)
    root = cho_factor(np.exp(-((x - x.T) ** 2)) + 2 * np.eye(len(x)))
    exact = np.exp(-((targets[:, None] - x.T) ** 2)) @ cho_solve(root, y)
    for tol in 10.0 ** -np.arange(4, 15, 2):
        kriged = hpipe.krige(MODEL, hpipe.prepare((x, y), method=hpipe.HODLR(tol)), targets)
        print(f"| {tol:.0e} | {np.sqrt(np.mean((kriged.prediction.values - exact) ** 2)):.0e} |")


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ["george", "growth", "regression"]:
        globals()[name]()
