"""The commands that estimate, compare and check models."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import hpipe
from hpipe.cli import analyses, fits, steps
from hpipe.cli.models import candidate, model_to_fit
from hpipe.cli.options import computing_for, held_out_by, pairs
from hpipe.errors import HpipeError
from hpipe.model.model import Model
from hpipe.pipeline.observations import store_of
from hpipe.writers.formats import check_suffix

#: A validation of fewer bytes is computed once, for both its scores and its regions.
_WORTH_KEEPING = 2e8


def loglik(options: Namespace) -> None:
    obs, model = hpipe.open(options.store), Model.load(options.model)
    with computing_for(options):
        print(repr(hpipe.loglik(model, obs, reml=options.reml)))


def fit(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    model = model_to_fit(options, bool(store_of(obs).manifest.header.geometry.kinds.variables))
    start = None if options.start is None else Model.load(options.start)
    given: dict[str, Any] = {"start": start, "reml": options.reml, "sample": options.sample}
    with computing_for(options):
        print(fits.fit(model, obs, options.out, options.overwrite, **given))


def compare(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    several = bool(store_of(obs).manifest.header.geometry.kinds.variables)
    models = {text: candidate(text, several) for text in options.models}
    given = held_out_by(options) | {"choose": options.choose}
    with computing_for(options):
        print(fits.compare(models, obs, options.out, options.overwrite, **given).comparison_lines)


def validate(options: Namespace) -> None:
    obs, model = hpipe.open(options.store), Model.load(options.model)
    given = held_out_by(options)
    with computing_for(options):
        if options.accuracy:
            print(hpipe.accuracy(model, obs).to_string(float_format="{:.3g}".format))
        else:
            result = analyses.validate(model, obs, options.out, options.overwrite, **given)
            if result.nbytes < _WORTH_KEEPING:
                result = result.persist()
            print(analyses.score_lines(result))
            steps.say(analyses.regional_verdict(result))


def sweep(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    models = [Model.load(path) for path in [options.model, *options.more]]
    over = pairs(options.over, "--over", "range=0.1:2:20")
    if over and options.more:
        raise HpipeError("--over varies one model. Give one model file, or leave it out.")
    given = {"over": over, "profile": options.profile, "reml": options.reml}
    with computing_for(options):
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
    with computing_for(options):
        print(
            analyses.posterior_lines(
                analyses.mcmc(model, obs, options.out, options.overwrite, **given)
            )
        )
