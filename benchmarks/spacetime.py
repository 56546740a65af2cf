"""Space and time: hpipe with no hint, against GPBoost given the true metric.

python -m benchmarks.spacetime [case ...]
"""

from __future__ import annotations

import dataclasses
import sys

import numpy as np
import pandas as pd

import hpipe
from benchmarks import cases
from benchmarks.fields import NOISY
from benchmarks.spacetime_cases import CASES, TARGETS, Case, whitened
from benchmarks.timing import CORES, at_least, at_most, fresh, machine, once, side_by_side


def _fresh(model: hpipe.Model) -> hpipe.Model:
    return dataclasses.replace(model, nugget=model.nugget * fresh())


def _kriged(case: Case, obs: hpipe.Observations, count: int | None) -> np.ndarray:
    targets = pd.DataFrame(case.targets[:count], columns=list(case.axes))
    return hpipe.krige(_fresh(case.model), obs, targets).compute().prediction.values


def _kriged_by_peer(case: Case, peer, count: int | None) -> np.ndarray:
    return peer.predict(
        y=case.values,
        gp_coords_pred=whitened(case.model, case.axes, case.targets[:count]),
        cov_pars=case.gpboost_parameters() * fresh(),
        predict_var=True,
    )["mu"]


def compare(name: str, case: Case) -> None:
    learnt, told, peer = case.prepare(), case.prepare(scales=case.model), case.gpboost()
    print(f"\n{name}\n{learnt}")
    parameters = case.gpboost_parameters()
    likelihoods = {
        "learnt": lambda: hpipe.loglik(_fresh(case.model), learnt),
        "told": lambda: hpipe.loglik(_fresh(case.model), told),
        "GPBoost": lambda: -peer.neg_log_likelihood(parameters * fresh(), case.values),
    }
    maps = {
        "learnt": lambda: _kriged(case, learnt, TARGETS),
        "told": lambda: _kriged(case, told, TARGETS),
        "GPBoost": lambda: _kriged_by_peer(case, peer, TARGETS),
    }
    value = {side: call() for side, call in likelihoods.items()}
    truth = case.truth[:TARGETS]
    rmse = {side: np.sqrt(np.mean((call() - truth) ** 2)) for side, call in maps.items()}
    seconds = side_by_side(likelihoods)
    for side in likelihoods:
        print(f"{side}: {seconds[side]:.3f} s, {value[side]:.1f}, RMSE {rmse[side]:.4f}")

    at_most(
        f"{name}: time over that with the true scales", seconds["learnt"] / seconds["told"], 1.3
    )
    at_most(f"{name}: RMSE over that with the true scales", rmse["learnt"] / rmse["told"], 1.01)
    at_least(f"{name}: speed over GPBoost's", seconds["GPBoost"] / seconds["learnt"], 2)
    at_least(f"{name}: log-likelihood less GPBoost's", value["learnt"] - value["GPBoost"], 0)
    at_most(f"{name}: RMSE over GPBoost's", rmse["learnt"] / rmse["GPBoost"], 1.005)
    if name.endswith("cube"):
        for count, what, target in [(TARGETS, f"{TARGETS:,} targets", 1), (None, "all gaps", 5)]:
            ours = once(lambda count=count: _kriged(case, learnt, count), "hpipe")[0]
            theirs = once(lambda count=count: _kriged_by_peer(case, peer, count), "GPBoost")[0]
            print(f"{what}: {ours:.2f} s, and GPBoost {theirs:.2f} s")
            at_least(f"{name}: kriging {what}, speed over GPBoost's", theirs / ours, target)


def cost_of_learning() -> None:
    """Time `prepare` on an isotropic plane field, whose plan is the same either way."""
    case = cases.scattered(NOISY)
    calls = {
        "learnt": lambda: hpipe.prepare((case.sites, case.values)),
        "told": lambda: hpipe.prepare((case.sites, case.values), scales=(1, 1)),
    }
    side_by_side(calls, 1)
    seconds = side_by_side(calls)
    print(f"\nprepare: {seconds['learnt']:.2f} s, and {seconds['told']:.2f} s with scales")
    at_most("prepare: time over that with scales", seconds["learnt"] / seconds["told"], 1.5)


def main(names: list[str]) -> None:
    print(machine())
    with hpipe.cluster(CORES, "4GB"):
        for name in names or [*CASES, "prepare"]:
            if name == "prepare":
                cost_of_learning()
            else:
                compare(name, CASES[name]())


if __name__ == "__main__":
    main(sys.argv[1:])
