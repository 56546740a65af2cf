"""Likelihood lost against time, for hpipe's presets and GPBoost's Vecchia approximation.

    python -m benchmarks.likelihood [--race] [CASE ...]

`--race` times only `fast`, `balanced` and GPBoost with 30 neighbours, in more rounds.

hpipe is timed through `loglik` on a two-worker LocalCluster, from a zarr store, with a new range
at every call. Loss is measured from the exact likelihood where that can be had, and else from
much wider separators than any preset's.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import hpipe
from benchmarks.cases import CASES, Case
from benchmarks.timing import CORES, RESULTS, at_least, fresh, machine, side_by_side

PRESETS = ("fast", "balanced", "precise", "chen-stein")
NEIGHBOURS = (10, 20, 30, 60)
#: For a case and a preset: the least speed-up over GPBoost-30, and gain in log-likelihood.
TARGETS = {
    "noisy": {"balanced": (7, 620), "fast": (12, 0)},
    "rough": {"balanced": (7, 5)},
    "clean": {"balanced": (7, 200)},
}


def measure(case: Case, folder: Path, race: bool) -> pd.DataFrame:
    calls = {}
    for name in PRESETS[:2] if race else PRESETS:
        obs = case.prepare(folder / name, name)
        calls[name] = lambda stretch, obs=obs: hpipe.loglik(case.model(stretch), obs)
    for m in (30,) if race else NEIGHBOURS:
        rival = case.gpboost(m)
        calls[f"GPBoost-{m}"] = lambda stretch, rival=rival: (
            -rival.neg_log_likelihood(case.gpboost_parameters(stretch), case.values)
        )
    table = pd.DataFrame({"loglik": {name: call(1.0) for name, call in calls.items()}})
    table["seconds"] = side_by_side(
        {name: lambda call=call: call(fresh()) for name, call in calls.items()}, 7 if race else 3
    )
    table["speed-up"] = table.seconds["GPBoost-30"] / table.seconds
    if race:
        return table
    exact = case.exact
    if exact is None:
        widest = "exact" if len(case.values) < 20_000 else hpipe.Separators(4, 1536)
        exact = hpipe.loglik(case.model(), case.prepare(folder / "reference", widest))
    table["lost"] = exact - table.loglik
    return table


def draw(tables: dict[str, pd.DataFrame]) -> Figure:
    columns = min(len(tables), 4)
    rows = -(-len(tables) // columns)
    figure = Figure((3.3 * columns, 3.1 * rows), layout="constrained")
    for number, (name, table) in enumerate(tables.items(), start=1):
        ax = figure.add_subplot(rows, columns, number, title=name, xscale="log", yscale="log")
        lost = table.lost.abs().clip(lower=1)
        families = {"hpipe": PRESETS[:3], "chen-stein": PRESETS[3:], "GPBoost": table.index[4:]}
        for label, members in families.items():
            ax.plot(table.seconds[list(members)], lost[list(members)], "o-", label=label)
            for member in members if len(members) > 1 else ():
                place = (table.seconds[member], lost[member])
                ax.annotate(
                    member.removeprefix("GPBoost-"),
                    place,
                    (4, 4),
                    textcoords="offset points",
                    size=8,
                )
        ax.set(xlabel="seconds", ylabel="log-likelihood lost", xlim=(0.03, 30))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower right", ncols=3)
    return figure


def main(names: list[str], race: bool) -> None:
    print(machine())
    tables = {}
    with hpipe.cluster(CORES, "8GB"):
        for name in names or CASES:
            with tempfile.TemporaryDirectory() as folder:
                tables[name] = measure(CASES[name](), Path(folder), race)
            print(f"\n{name}\n{tables[name].round(2)}", flush=True)
            for preset, (speed, gain) in TARGETS.get(name, {}).items():
                ours, theirs = tables[name].loc[preset], tables[name].loc["GPBoost-30"]
                at_least(f"{preset}: speed-up", ours["speed-up"], speed)
                at_least(f"{preset}: log-likelihood gained", ours.loglik - theirs.loglik, gain)
    if race:
        return
    RESULTS.mkdir(exist_ok=True)
    pd.concat(tables, names=["case", "method"]).to_csv(RESULTS / "likelihood.csv")
    draw(tables).savefig(RESULTS / "likelihood.png", dpi=90)


if __name__ == "__main__":
    main([name for name in sys.argv[1:] if name != "--race"], "--race" in sys.argv)
