"""Chen and Stein's table 3: a smooth function with noise of sd 0.1, on up to a million cells.

    python workflows/surface.py [METHOD]

A random half of the cells is observed, and the rest are kriged. α and τ are the base-10
logarithms of the variance and the nugget, so the true τ is -2.
"""

import sys

import numpy as np

import hpipe

if __name__ == "__main__":
    method = sys.argv[1] if len(sys.argv) > 1 else "chen-stein"
    for side in (50, 100, 1000):
        grid = hpipe.grid(x=(0, 1 + 1e-6, 1 / (side - 1)), y=(0, 1 + 1e-6, 1 / (side - 1)))
        rng = np.random.default_rng(side)
        x, y = grid.x, grid.y
        truth = (
            np.exp(1.4 * x)
            * np.cos(3.5 * np.pi * x)
            * (np.sin(2 * np.pi * y) + 0.2 * np.sin(8 * np.pi * y))
        )
        seen = rng.random(truth.shape) < 0.5
        obs = hpipe.prepare((truth + rng.normal(0, 0.1, truth.shape)).where(seen), method=method)
        fit = hpipe.fit(hpipe.Model(hpipe.SquaredExponential(), mean=0.0), obs)
        rmse = hpipe.scores(hpipe.krige(fit.model, obs), truth.where(~seen))["rmse"]
        logs = {
            name: f"{np.log10(value):.4f} ({fit.stderr[name] / value / np.log(10):.4f})"
            for name, value in fit.estimates.items()
        }
        print(
            f"{side}²: α {logs['variance']}, range {fit.estimates['range']:.4f} "
            f"({fit.stderr['range']:.4f}), τ {logs['nugget']}, RMSE {rmse:.4f}, "
            f"{fit.n_evaluations} passes",
            flush=True,
        )
