"""One function for each command. Results go to standard output."""

from __future__ import annotations

from argparse import Namespace

from hpipe.cli.commands import estimates, jobs, predictions, stores
from hpipe.cli.options import is_grid
from hpipe.readers.files import paths_of
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place

#: These check their own outputs, of which they have several.
_JOBS = {"demo": jobs.demo, "run": jobs.run, "map": jobs.map_source}
_SINGLE = {
    "prepare": stores.prepare,
    "info": stores.info,
    "loglik": estimates.loglik,
    "fit": estimates.fit,
    "compare": estimates.compare,
    "validate": estimates.validate,
    "sweep": estimates.sweep,
    "mcmc": estimates.mcmc,
    "krige": predictions.krige,
    "fill": predictions.fill,
    "simulate": predictions.simulate,
    "plot": predictions.plot,
}


def execute(options: Namespace) -> None:
    """Run a command, unless its output would harm something that it reads."""
    given = {name: value for name, value in vars(options).items() if value is not None}
    if "out" in given and options.command in _SINGLE:
        reads = [given[name] for name in ("store", "model", "start", "result") if name in given]
        if "at" in given and not is_grid(options.at):
            reads += paths_of(options.at)
        reads += [*given.get("more", ()), *given.get("models", ()), *paths_of(given.get("within"))]
        check_apart(Place(options.out), reads)
    (_JOBS | _SINGLE)[options.command](options)
