"""The commands that predict, simulate and draw."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import hpipe
from hpipe.cli import steps
from hpipe.cli.options import computing_for, kriging_of, targets_of
from hpipe.errors import HpipeError
from hpipe.model.model import Model
from hpipe.store.place import Place
from hpipe.store.store import mark_of
from hpipe.writers.formats import check_suffix


def krige(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model, targets = hpipe.open(options.store), Model.load(options.model), targets_of(options)
    given = kriging_of(options)
    with computing_for(options):
        steps.krige(model, obs, targets, options.out, options.overwrite, **given)


def fill(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model = hpipe.open(options.store), Model.load(options.model)
    with computing_for(options):
        steps.fill(model, obs, options.out, options.overwrite, within=options.within)


def simulate(options: Namespace) -> None:
    check_suffix(options.out)
    obs, model, targets = hpipe.open(options.store), Model.load(options.model), targets_of(options)
    given = {
        "draws": options.draws,
        "seed": options.seed,
        "noise": options.noise,
        "conditional": not options.unconditional,
    }
    with computing_for(options):
        steps.simulate(model, obs, targets, options.out, options.overwrite, **given)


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
