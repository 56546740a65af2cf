"""`accuracy`: what each method loses against dense algebra, on samples of the user's own data."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hpipe.arrays import Floats
from hpipe.inference.checks.leave_one_out import leave_one_out
from hpipe.inference.fitting.pilot import sample_blocks
from hpipe.model.mean import solve
from hpipe.model.model import Model
from hpipe.pipeline.losses import planned_anew
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.prepare.buckets import cost_of
from hpipe.pipeline.solvers.problems import Pass, design_for
from hpipe.pipeline.solvers.tree import TreeSolver, report
from hpipe.pipeline.solvers.visits import Visit
from hpipe.pipeline.support import require_gaussian
from hpipe.runtime.graph import Graph
from hpipe.store.parts import Held
from hpipe.tree.methods import PRESETS, ChenStein, Method, Separators, name_of, resolve

_BLOCKS, _BLOCK_SITES = 8, 4000


def accuracy(model: Model, obs: Observations) -> pd.DataFrame:
    """Compare the presets and the observations' own method with dense algebra.

    It uses up to eight compact samples of at most 4,000 sites, and returns a row per method:

    lost, stderr: the log-likelihood lost, scaled up to all the data, and its sampling error.
        Near zero is good. Below zero, the approximation suits the data better than the model.
    prediction, sd: the root-mean-square change in leave-one-out predictions, in units of their
        sd, and the relative change in that sd.
    cost: the operations, as a share of those of "balanced".
    in_use: whether these observations were prepared with it.
    """
    store = store_of(obs)
    check_pair(model, store)
    if model._law:
        require_gaussian(model, "accuracy", "Compare the loglik of two methods instead.")
    manifest = store.manifest
    methods = {name: PRESETS[name] for name in ("fast", "balanced", "precise")}
    resolve("fast", 0, manifest.header.geometry.dimensions)
    if isinstance(manifest.method, Separators | ChenStein):
        methods[name_of(manifest.method)] = manifest.method
    one, graph = Pass(model, max(manifest.groups, key=len)[:16], TreeSolver()), Graph()
    tasks = [
        graph.add(
            "compare", (i,), _compare, Held(block, manifest.header), one, list(methods.values())
        )
        for i, block in enumerate(sample_blocks(store, _BLOCKS, _BLOCK_SITES)[:_BLOCKS])
    ]
    count, lost, moved, widened, cost = np.array(graph.compute(tasks, "compare", where="threads")).T
    total = count.sum(axis=1)
    scale = obs.n_sites * obs.n_replicates / total
    scatter = ((lost - count * (lost.sum(axis=1) / total)[:, None]) ** 2).sum(axis=1)
    table = {
        "lost": scale * lost.sum(axis=1),
        "stderr": np.sqrt(
            scale * np.maximum(scale - 1, 0) * scatter * len(tasks) / max(len(tasks) - 1, 1)
        ),
        "prediction": np.sqrt(moved.sum(axis=1) / total),
        "sd": np.sqrt(widened.sum(axis=1) / total),
        "cost": cost.sum(axis=1) / cost[1].sum(),
        "in_use": [name == name_of(manifest.method) for name in methods],
    }
    return pd.DataFrame(table, pd.Index(list(methods), name="method"))


def _compare(block: Held, one: Pass, methods: list[Method]) -> list[list[float]]:
    exact, (mean, sd, _) = _answers(block, one)
    sd, found = np.where(sd > 0, sd, math.inf), []
    for method in methods:
        part = planned_anew(block.part, block.header, method)
        value, (its_mean, its_sd, _) = _answers(Held(part, block.header), one)
        changes = [
            (((its_mean - mean) / sd) ** 2).sum(),
            ((its_sd / sd - np.isfinite(sd)) ** 2).sum(),
        ]
        found.append([mean.size, exact - value, *changes, cost_of(part.tree)[1]])
    return found


def _answers(held: Held, one: Pass) -> tuple[float, Floats]:
    """Return the likelihood, and the leave-one-out results in the order of the source."""
    at = Visit(held, one)
    solution = solve(report(at).result, design_for(one.model, held.header))
    ids, values, _ = leave_one_out(at, solution)
    return solution.loglik(), values[..., np.argsort(ids)]
