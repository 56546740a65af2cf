"""The Gibbs sampler on the experiments of the FIFA-GP paper.

python -m benchmarks.gibbs [table updates growth surfaces]
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve, cholesky
from threadpoolctl import threadpool_limits

import hpipe
from benchmarks.timing import CORES, at_least, at_most, machine, once, verdict
from hpipe.inference.bayes.diagnostics import effective_size

MODEL = hpipe.Model(hpipe.SquaredExponential(), mean=0.0)
PRIORS = {
    "variance": stats.invgamma(1, scale=1),
    "range": stats.lognorm(1, scale=1),
    "nugget": stats.invgamma(1, scale=0.01),
}
TARGETS = np.linspace(-2, 2, 5)


def inputs(n: int, rng: np.random.Generator) -> np.ndarray:
    return stats.truncnorm(-2, 2).rvs(n, rng)


def simulated(rho: float, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """A setting of table 1, whose kernel is exp(-ρ d²)."""
    rng = np.random.default_rng(0)
    x = inputs(1000, rng)
    k = np.exp(-rho * (x[:, None] - x) ** 2) + np.eye(1000) / precision
    return x, np.linalg.cholesky(k) @ rng.standard_normal(1000)


def dense_sampler(x: np.ndarray, y: np.ndarray, draws: int, warmup: int) -> dict[str, np.ndarray]:
    """The same three updates with dense Cholesky factors, each made only when it must be.

    Variance and range move with f integrated out, then f is drawn, and then the nugget. Products
    avoid NumPy's BLAS, whose idle threads would spin on the cores that SciPy's needs.
    """
    rng, n, every = np.random.default_rng(1), len(x), np.concatenate([x, TARGETS])
    halved, kept = -((every[:, None] - every) ** 2) / 2, []

    def marginal(logs: np.ndarray, shape: np.ndarray) -> tuple[float, tuple]:
        k = np.exp(logs[0]) * shape[:n, :n]
        k.flat[:: n + 1] += nugget
        root = cho_factor(k.T, lower=True, overwrite_a=True, check_finite=False)
        prior = sum(
            PRIORS[name].logpdf(np.exp(v)) + v for name, v in zip(PRIORS, logs, strict=False)
        )
        square = y @ cho_solve(root, y, check_finite=False)
        return prior - np.log(np.diag(root[0])).sum() - square / 2, root

    logs, nugget, shape, prior_root = np.zeros(2), y.var() / 4, np.exp(halved), None
    for _ in range(warmup + draws):
        trial = logs + np.array([[1.0, 0.0], [0.14, 0.2]]) @ rng.standard_normal(2)
        tried = np.exp(halved * np.exp(-2 * trial[1]))
        (value, root), (other, other_root) = marginal(logs, shape), marginal(trial, tried)
        if np.log(rng.random()) < other - value:
            logs, shape, root, prior_root = trial, tried, other_root, None
        if prior_root is None:
            prior_root = cholesky(shape + 1e-10 * np.eye(len(every)), True, check_finite=False)
        f = np.exp(logs[0] / 2) * np.einsum("ij,j", prior_root, rng.standard_normal(len(every)))
        gap = y - f[:n] - np.sqrt(nugget) * rng.standard_normal(n)
        weights = cho_solve(root, gap, check_finite=False)
        f += np.exp(logs[0]) * np.einsum("ij,j", shape[:, :n], weights)
        nugget = (0.01 + ((y - f[:n]) ** 2).sum() / 2) / rng.gamma(1 + n / 2)
        kept.append([*logs, np.log(nugget), *f[n:]])
    return np.array(kept[warmup:]).T


def best_threads(x: np.ndarray, y: np.ndarray) -> int:
    """Return the count of BLAS threads with which the dense sampler is fastest."""

    def seconds(count: int) -> float:
        with threadpool_limits(count):
            return once(lambda: dense_sampler(x, y, 40, 0))[0]

    return min(range(1, CORES + 1), key=seconds)


def ours(x: np.ndarray, y: np.ndarray, **options):
    options = {"priors": PRIORS, "targets": TARGETS, "chains": 1, "seed": 0} | options
    return hpipe.gibbs(MODEL, hpipe.prepare((x, y)), **options).compute()


def table() -> None:
    """Compare the posterior means of the three log-parameters, and of f at five inputs."""
    ours(*simulated(1, 1), draws=5, warmup=5)
    for rho, precision in ((0.25, 30), (0.25, 2), (2, 30), (2, 2)):
        x, y, lengths = *simulated(rho, precision), {"draws": 700, "warmup": 100}
        with threadpool_limits(best_threads(x, y)):
            dense_seconds, dense = once(
                lambda x=x, y=y, lengths=lengths: dense_sampler(x, y, **lengths), "dense"
            )
        seconds, found = once(lambda x=x, y=y, lengths=lengths: ours(x, y, **lengths), "hpipe")
        fast = np.vstack([np.log([found[name].values[0] for name in PRIORS]), found.f.values[0].T])
        squares = sum(
            one.var(axis=1) / [effective_size(row[None]) for row in one] for one in (dense, fast)
        )
        name, gaps = f"ρ = {rho}, τ = {precision}", np.abs(dense.mean(axis=1) - fast.mean(axis=1))
        for label, one in (("dense", dense), ("hpipe", fast)):
            means = np.exp([one[0] / 2, -2 * one[1] - np.log(2), -one[2]]).mean(axis=1)
            print(f"{label}: σ, ρ, τ = {means.round(2)}")
        at_most(f"{name}: largest gap, in Monte Carlo errors", (gaps / np.sqrt(squares)).max(), 3.5)
        at_least(f"{name}: dense {dense_seconds:.0f} s / hpipe", dense_seconds / seconds, 10)


def curve(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The large example of section 5.2."""
    rng = np.random.default_rng(0)
    x = inputs(n, rng)
    return x, np.sin(2 * x) + np.exp(x) / 8 + rng.standard_normal(n)


def updates() -> None:
    for update in ("marginal", "conditional"):
        seconds, found = once(lambda update=update: ours(*curve(2000), update=update))
        print(
            f"{update}: {found['range'].attrs['ess'] / seconds:.2g} effective draws of the range "
            f"a second"
        )


def growth() -> None:
    seconds = [once(lambda n=n: ours(*curve(n), draws=100, warmup=0))[0] for n in (20_000, 200_000)]
    print(f"100 sweeps: {np.round(seconds, 1)} s")
    at_most("200,000 points / 20,000", seconds[1] / seconds[0], 15)


SURFACES = {
    "sin x sin y √(xy)": (lambda x, y: np.sin(x) * np.sin(y) * np.sqrt(x * y), 1),
    "x² − 2xy + 3y + 2": (lambda x, y: x * x - 2 * x * y + 3 * y + 2, 2),
}


def surface(truth, terms: int, n: int, seed: int) -> tuple[float, float]:
    """Return the RMSE and the 95% bands' coverage at 400 new points, with a noise variance of 2."""
    rng = np.random.default_rng(seed)
    sites, new = rng.uniform(0, 4, (n, 2)), rng.uniform(0, 4, (400, 2))
    obs = hpipe.prepare((sites, truth(*sites.T) + 2**0.5 * rng.standard_normal(n)))
    options = {"terms": [("x", "y")] * terms, "draws": 200, "warmup": 120, "seed": seed}
    draws = hpipe.gibbs(MODEL, obs, targets=new, **options).f.values.reshape(-1, len(new))
    (low, high), f = np.quantile(draws, [0.025, 0.975], axis=0), truth(*new.T)
    return np.sqrt(np.mean((draws.mean(axis=0) - f) ** 2)), np.mean((low < f) & (f < high))


def surfaces() -> None:
    with hpipe.cluster(CORES):
        for name, (truth, terms) in SURFACES.items():
            covered = []
            for n, repeats in ((500, 3), (2000, 2), (8000, 1)):
                runs = [surface(truth, terms, n, n + seed) for seed in range(repeats)]
                covered += [run[1] for run in runs]
                print(
                    f"{name}, n = {n}: RMSE and coverage {np.mean(runs, axis=0).round(3)}",
                    flush=True,
                )
            verdict(
                f"{name}: coverage",
                np.mean(covered),
                "0.92 to 0.98",
                0.92 <= np.mean(covered) <= 0.98,
            )
        print(f"The second with one term, n = 2000: {np.round(surface(truth, 1, 2000, 2000), 3)}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The chains have not mixed")
    print(machine())
    for name in sys.argv[1:] or ["table", "updates", "growth", "surfaces"]:
        globals()[name]()
