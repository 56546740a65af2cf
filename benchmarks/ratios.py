"""Costs relative to a plain likelihood, to GPBoost and to the machine.

    python -m benchmarks.ratios [variants million fit kriging startup]

hpipe runs on a LocalCluster, from zarr stores, with a new range at every call.
"""

from __future__ import annotations

import dataclasses
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np

import hpipe
from benchmarks import fields
from benchmarks.cases import scattered
from benchmarks.fields import CLEAN, NOISY, ROUGH
from benchmarks.timing import (
    CORES,
    at_least,
    at_most,
    dgemm_rate,
    fresh,
    machine,
    once,
    side_by_side,
)


def variants() -> None:
    case = scattered(NOISY)
    plain = case.prepare(None, "balanced")
    many = dataclasses.replace(case, values=np.outer(case.values, np.linspace(1, 2, 32))).prepare(
        None, "balanced"
    )
    lattice = np.stack(np.meshgrid(np.arange(320), np.arange(400)), -1).reshape(-1, 2) / 358
    grid = dataclasses.replace(case, sites=lattice).prepare(None, "balanced")
    calls = {
        "plain": lambda: hpipe.loglik(case.model(fresh()), plain),
        "general": lambda: hpipe.loglik(
            dataclasses.replace(case, nu=1.37 * fresh()).model(), plain
        ),
        "replicates": lambda: hpipe.loglik(case.model(fresh()), many),
        "grid": lambda: hpipe.loglik(case.model(fresh()), grid),
        "gradient": lambda: hpipe.loglik(
            dataclasses.replace(case, nu=1.37 * fresh()).model(), plain, gradient=True
        ),
        "prepare": lambda: case.prepare(None, "balanced"),
    }
    with hpipe.cluster(CORES):
        side_by_side(calls, 1)
        seconds = side_by_side(calls, 7)
    print({name: round(value, 2) for name, value in seconds.items()})
    at_most("general ν / ν = 1.5", seconds["general"] / seconds["plain"], 1.3)
    at_most("32 replicates / one", seconds["replicates"] / seconds["plain"], 1.5)
    at_least("scattered / regular grid", seconds["plain"] / seconds["grid"], 2)
    at_most("value and gradient / value", seconds["gradient"] / seconds["general"], 3)
    at_most("prepare / likelihood", seconds["prepare"] / seconds["plain"], 2)


def million() -> None:
    case = scattered(NOISY, 1_000_000)
    rate, obs = dgemm_rate(), case.prepare(None, "balanced")
    flops = sum(cost[1] for cost in obs._store.manifest.costs)
    with hpipe.cluster(1) as one, hpipe.cluster(CORES) as two:

        def on(client) -> None:
            with client.as_current(), dask.config.set(scheduler=client):
                hpipe.loglik(case.model(fresh()), obs)

        calls = {"one": lambda: on(one), "two": lambda: on(two)}
        side_by_side(calls, 1)
        seconds = side_by_side(calls, 3)
    rate = max(rate, dgemm_rate())
    print(seconds, f"{flops / seconds['two'] / 1e9:.1f} of {rate / 1e9:.0f} GFLOP/s")
    at_least("share of dgemm at a million sites", flops / seconds["two"] / rate, 0.5)
    at_least("one worker / two", seconds["one"] / seconds["two"], 1.8)


def fit() -> None:
    case, unknown = scattered(NOISY), hpipe.Model(hpipe.Matern(nu=1.5), mean=0.0)

    def ours() -> hpipe.Fit:
        with hpipe.cluster(CORES):
            return hpipe.fit(unknown, case.prepare(None, "balanced"))

    seconds, found = once(ours, "hpipe")
    rival = once(lambda: case.gpboost(30).fit(case.values), "GPBoost")[0]
    print(found, f"hpipe {seconds:.1f} s, GPBoost {rival:.1f} s", sep="\n")
    at_least("whole fit, GPBoost-30 / hpipe", rival / seconds, 5)
    with hpipe.cluster(CORES):
        obs, free = case.prepare(None, "balanced"), hpipe.Model(hpipe.Matern())
        found = hpipe.fit(free, obs)
        at_most("passes for four parameters", found.n_evaluations, 25)
        at_most(
            "gain of a restart", hpipe.fit(free, obs, start=found.model).loglik - found.loglik, 0.1
        )


def kriging() -> None:
    """GPBoost takes the first 40,000 targets, and both errors are measured on those."""
    for field in (NOISY, ROUGH, CLEAN):
        case, few = scattered(field), 40_000
        cells = np.random.default_rng(5).integers(0, fields.SIDE, (1_000_000, 2))
        targets = cells / fields.SIDE
        truth = fields.on_lattice(field.nu, field.range)[tuple(cells[:few].T)]
        with hpipe.cluster(CORES):
            obs = case.prepare(None, "balanced")
            hpipe.krige(case.model(), obs, targets[:1000]).compute()
            seconds, ours = once(
                lambda case=case, obs=obs, targets=targets: hpipe.krige(
                    case.model(), obs, targets
                ).compute(),
                "hpipe",
            )
        options = {"y": case.values, "cov_pars": case.gpboost_parameters(), "predict_var": True}
        predict = functools.partial(
            case.gpboost(30).predict, gp_coords_pred=targets[:few], **options
        )
        rival, theirs = once(predict, "GPBoost")
        print(f"{field.name}: {len(targets) / seconds:,.0f} against {few / rival:,.0f} sites/s")
        at_least(
            f"kriging rate / GPBoost-30's, {field.name}", len(targets) / seconds / (few / rival), 20
        )
        errors = [
            np.sqrt(np.mean((mean - truth) ** 2))
            for mean in (ours.prediction.values[:few], theirs["mu"])
        ]
        at_most(f"kriging RMSE / GPBoost-30's, {field.name}", errors[0] / errors[1], 1.001)


def startup() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        store, model = Path(folder, "store.zarr"), Path(folder, "model.json")
        hpipe.prepare((rng.random((500, 2)), rng.random(500)), store)
        hpipe.Model(hpipe.Matern(1.0, 0.1, 1.5), 0.1).save(model)
        lines = {
            "numpy": ["-c", "import numpy"],
            "help": ["-m", "hpipe", "--help"],
            "dependencies": [
                "-c",
                "import dask.array, distributed, numba, scipy.linalg, xarray, zarr",
            ],
            "loglik": ["-m", "hpipe", "loglik", store, model],
        }
        run = functools.partial(subprocess.run, check=True, capture_output=True)
        calls = {
            name: functools.partial(run, [sys.executable, *line]) for name, line in lines.items()
        }
        side_by_side(calls, 1)
        seconds = side_by_side(calls, 5)
    print({name: round(value, 2) for name, value in seconds.items()})
    at_most("--help / importing NumPy", seconds["help"] / seconds["numpy"], 2)
    at_most(
        "a small loglik / importing its dependencies",
        seconds["loglik"] / seconds["dependencies"],
        1.5,
    )


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ["variants", "million", "fit", "kriging", "startup"]:
        globals()[name]()
