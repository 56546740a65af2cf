"""One function for each command. Results go to standard output."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import AbstractContextManager
from typing import Any

import hpipe
from hpipe.cli import analyses, steps
from hpipe.cli.models import model_to_fit
from hpipe.cli.options import by_source, number_or_name, pairs, sources_in
from hpipe.cli.targets import targets_from
from hpipe.errors import HpipeError
from hpipe.model.model import Model
from hpipe.pipeline import memory
from hpipe.pipeline.observations import store_of
from hpipe.readers.files import paths_of
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place
from hpipe.store.store import mark_of
from hpipe.writers.formats import check_suffix

#: A validation of fewer bytes is computed once, for both its scores and its regions.
_WORTH_KEEPING = 2e8


def _computing(options: Namespace) -> AbstractContextManager[None]:
    return steps.computing(options.workers, options.memory, options.scheduler)


def _is_grid(text: str) -> bool:
    return "=" in text and "://" not in text and not os.path.exists(os.path.expanduser(text))


def _targets(options: Namespace) -> Any:
    if options.at is None or not _is_grid(options.at):
        return targets_from(options.at, options.crs)
    axes = pairs(options.at.split(","), "--at", "lon=0:360:0.5,lat=-90:90:0.5")
    spans = {name: [*map(number_or_name, span.split(":"))] for name, span in axes.items()}
    return targets_from(spans, options.crs)


def execute(options: Namespace) -> None:
    """Run a command, unless its output would harm something that it reads."""
    given = {name: value for name, value in vars(options).items() if value is not None}
    if "out" in given and options.command not in ("run", "demo"):
        reads = [given[name] for name in ("store", "model", "start", "result") if name in given]
        if "at" in given and not _is_grid(options.at):
            reads += paths_of(options.at)
        reads += [*given.get("more", ()), *paths_of(given.get("within"))]
        check_apart(Place(options.out), reads)
    globals()[options.command](options)


def demo(options: Namespace) -> None:
    from hpipe.cli.demo import run_demo

    if options.scheduler is None and options.workers is None:
        options.workers = 2
    run_demo(options.out, options.overwrite, _computing(options))


def run(options: Namespace) -> None:
    from hpipe.cli.runner import run_workflow
    from hpipe.cli.workflow import read_workflow

    workflow = read_workflow(options.workflow, options.source, options.out)
    given = {name: getattr(options, name) for name in ("workers", "memory", "scheduler")}
    chosen = {name: value for name, value in given.items() if value is not None}
    local = {name: value for name, value in workflow.cluster.items() if name != "scheduler"}
    with steps.computing(
        **(chosen if options.scheduler else local | chosen if chosen else workflow.cluster)
    ):
        run_workflow(workflow, options.overwrite)


def prepare(options: Namespace) -> None:
    same = (
        "value",
        "coords",
        "geometry",
        "crs",
        "replicates",
        "anomalies",
        "covariates",
        "missing",
        "method",
        "overwrite",
    )
    given = {name: getattr(options, name) for name in same}
    given["select"] = pairs(options.select, "--select", "level=500")
    given |= {name: getattr(options, name) for name in ("variable", "instrument")}
    if options.values is not None:
        if options.value is not None:
            raise HpipeError("There are both --value and --values. Give one of them.")
        given["value"] = [name.strip() for name in options.values.split(",")]
    source = sources_in(options.source)
    for name in ("error", "trials", "exposure", "footprint"):
        if (text := getattr(options, name)) is not None:
            given[name] = by_source(text, source, number_or_name)
    given |= {name: by_source(given[name], source, str) for name in ("value", "coords", "crs")}
    if options.scales is not None:
        given["scales"] = _scales(options.scales)
    with _computing(options):
        print(hpipe.prepare(source, options.store, **given))


def _scales(text: str) -> Any:
    """Read ranges by name or in order, or a model's file."""
    if text.endswith(".json"):
        return hpipe.Model.load(text)
    if "=" not in text:
        return tuple(map(number_or_name, text.split(",")))
    named = pairs(text.split(","), "--scales", "x=100,time=3")
    return {name: number_or_name(value) for name, value in named.items()}


def info(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    manifest = store_of(obs).manifest
    points, flops, fronts = list(zip(*manifest.costs, strict=True))[:3]
    needs = [
        f"{walk} {(memory.task_bytes(manifest, walk) + memory.PROCESS_BYTES) / 1e9:.2f} GB"
        for walk in memory.WALKS
    ]
    print(obs, "Plan", sep="\n")
    print(
        f"  tree        {len(points):,} tasks, {manifest.outline.nodes['depth'].max()} levels of "
        "merges"
    )
    print(f"  largest     {max(points):,} points in a task, {max(fronts):,} in a matrix")
    print(f"  memory      a worker needs at most: {', '.join(needs)}")
    print(
        f"  time        about {memory.core_seconds(manifest):,.2f} core-seconds for a likelihood "
        f"({sum(flops) / 1e9:,.2f} Gflop)"
    )


def loglik(options: Namespace) -> None:
    obs, model = hpipe.open(options.store), Model.load(options.model)
    with _computing(options):
        print(repr(hpipe.loglik(model, obs, reml=options.reml)))


def fit(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    model = model_to_fit(options, bool(store_of(obs).manifest.header.geometry.kinds.variables))
    start = None if options.start is None else Model.load(options.start)
    given = {"start": start, "reml": options.reml, "sample": options.sample}
    with _computing(options):
        print(steps.fit(model, obs, options.out, options.overwrite, **given)[1])


def krige(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model, targets = hpipe.open(options.store), Model.load(options.model), _targets(options)
    given = {"noise": options.noise, "within": options.within}
    for name in ("quantiles", "exceeds"):
        if (text := getattr(options, name)) is not None:
            values = analyses.values_of(f"--{name}", text)
            given[name] = values[0] if len(values) == 1 else values
    with _computing(options):
        steps.krige(model, obs, targets, options.out, options.overwrite, **given)


def fill(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model = hpipe.open(options.store), Model.load(options.model)
    with _computing(options):
        steps.fill(model, obs, options.out, options.overwrite, within=options.within)


def simulate(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model, targets = hpipe.open(options.store), Model.load(options.model), _targets(options)
    given = {
        "draws": options.draws,
        "seed": options.seed,
        "noise": options.noise,
        "conditional": not options.unconditional,
    }
    with _computing(options):
        steps.simulate(model, obs, targets, options.out, options.overwrite, **given)


def validate(options: Namespace) -> None:
    obs, model = hpipe.open(options.store), Model.load(options.model)
    given = {name: getattr(options, name) for name in ("blocks", "folds", "seed")}
    given |= {name: one for name in ("by", "only") if (one := getattr(options, name)) is not None}
    if options.future is not None:
        given["future"] = number_or_name(options.future)
    with _computing(options):
        if options.accuracy:
            print(hpipe.accuracy(model, obs).to_string(float_format="{:.3g}".format))
        else:
            result = analyses.validate(model, obs, options.out, options.overwrite, **given)
            if result.nbytes < _WORTH_KEEPING:
                result = result.persist()
            print(analyses.score_lines(result))
            steps.say(analyses.regional_verdict(result))


def sweep(options: Namespace) -> None:
    obs, models = (
        hpipe.open(options.store),
        [Model.load(path) for path in [options.model, *options.more]],
    )
    over = pairs(options.over, "--over", "range=0.1:2:20")
    if over and options.more:
        raise HpipeError("--over varies one model. Give one model file, or leave it out.")
    given = {"over": over, "profile": options.profile, "reml": options.reml}
    with _computing(options):
        result = analyses.sweep(
            models[0] if over else models, obs, options.out, options.overwrite, **given
        )
    print(
        result.to_dataframe().to_csv(index=not {"site"} >= set(result.dims), lineterminator="\n"),
        end="",
    )


def mcmc(options: Namespace) -> None:
    obs, model = hpipe.open(options.store), Model.load(options.model)
    if check_suffix(options.out) not in (".zarr", ".nc"):
        raise HpipeError(f"A posterior has several dimensions. End {options.out} in .zarr or .nc.")
    given = {name: getattr(options, name) for name in ("draws", "warmup", "chains", "seed")}
    with _computing(options):
        print(
            analyses.posterior_lines(
                analyses.mcmc(model, obs, options.out, options.overwrite, **given)
            )
        )


def plot(options: Namespace) -> None:
    from hpipe import plots

    steps.claim(options.out, options.overwrite)
    if mark_of(Place(options.result)):
        obs = hpipe.open(options.result)
        figure = (
            plots.variogram(obs, Model.load(options.model)) if options.model else plots.tree(obs)
        )
    elif options.model:
        raise HpipeError(
            "--model draws the variogram of a prepared store. Give a store, or leave it out."
        )
    else:
        result = steps.read_result(options.result)
        kinds = {
            "f": plots.band,
            "chain": plots.traces,
            "loglik": plots.surface,
            "observed": plots.calibration,
        }
        draw: Any = next(
            (draw for name, draw in kinds.items() if name in result.variables), plots.field
        )
        figure = draw(result)
    steps.save_figure(figure, options.out, options.overwrite)
