"""The commands and their options."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from hpipe import __version__
from hpipe.cli import arguments


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would break whenever an option is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")  # -1e31 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hpipe: error: {message}. See `{self.prog} --help`.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hpipe", description="Gaussian processes for millions of observations.")
    parser.add_argument("--version", action="version", version=f"hpipe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *positional: str, computes: bool = True, writes: bool = True
    ) -> Any:
        sub = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + "."
        )
        for argument in positional:
            sub.add_argument(argument, metavar=argument.upper(), help=_POSITIONAL[argument])
        if writes:
            sub.add_argument("--overwrite", action="store_true", help="replace an existing output")
        if computes:
            group = sub.add_argument_group("where to compute (default: threads of this process)")
            group.add_argument(
                "--workers", type=int, metavar="N", help="start a local cluster of N workers"
            )
            group.add_argument("--memory", metavar="SIZE", help="memory per worker, such as 2GB")
            group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
            group.add_argument("--quiet", action="store_true", help="show no progress")
        return sub.add_argument

    add = command("map", "go from a file to a map, with a report and a workflow", "source")
    add("--out", required=True, metavar="OUT", help=".tif, .nc, .zarr, .gpkg, .csv or .parquet")
    add("--at", metavar="TARGETS", help="a file, or a grid such as lat=40:60:0.1,lon=0:20:0.1")
    add("--step", type=float, metavar="SIZE", help="the width of a cell, in the coordinates' units")
    add("--noise", action="store_true", help="add the nugget, or a family's own noise")
    arguments.kriging_options(add)
    arguments.source_options(add)
    arguments.model_options(add)

    add = command("demo", "fill clouds in real sea-surface temperatures, and check the answer")
    add("--out", default="hpipe-demo", metavar="DIR", help="where results go (default: hpipe-demo)")

    add = command("run", "run a workflow", "workflow")
    add("--source", metavar="PATH", help="read this in place of the workflow's source")
    add("--out", metavar="DIR", help="write here in place of the workflow's folder")

    arguments.source_options(
        command("prepare", "read observations and plan their tree", "source", "store")
    )
    command(
        "info", "describe a store, with its memory and time", "store", computes=False, writes=False
    )

    add = command("loglik", "print a model's log-likelihood", "store", "model", writes=False)
    add("--reml", action="store_true", help="the restricted likelihood")

    add = command("fit", "estimate a model", "store")
    add("--out", required=True, metavar="MODEL.json", help="where the fitted model goes")
    arguments.model_options(add)
    add("--start", metavar="MODEL.json", help="start values")
    add("--sample", type=float, metavar="SHARE", help="fit to this share of the data, such as 0.05")
    add("--reml", action="store_true", help="maximise the restricted likelihood")

    add = command("compare", "fit several models, and score each on held-out values", "store")
    add("models", nargs="+", metavar="MODEL", help="a model file, or a kernel as --kernel takes it")
    arguments.hold_out_options(add)
    add("--choose", default="crps", metavar="SCORE", help="crps (default), rmse, mae, aic or bic")
    add("--out", metavar="MODEL.json", help="keep the fitted model that is best by that score")

    add = command("krige", "predict, with standard deviations", "store", "model")
    arguments.target_options(add)
    arguments.kriging_options(add)

    add = command("fill", "krige the gaps in the source, and keep its values", "store", "model")
    add("--out", required=True, metavar="OUT", help="in any format of krige's")
    add("--within", metavar="PATH", help="polygons or a mask; cells outside are left empty")

    add = command("simulate", "draw the field, conditional on the observations", "store", "model")
    arguments.target_options(add)
    add("--draws", type=int, default=1, metavar="N", help="how many (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--unconditional",
        action="store_true",
        help="take only the geometry and grid from the store",
    )

    add = command("validate", "score a model by cross-validation", "store", "model")
    arguments.hold_out_options(add)
    add("--out", metavar="OUT", help="keep the predictions, in any format of krige's")
    add("--accuracy", action="store_true", help="compare the methods with dense algebra instead")

    add = command("sweep", "print the log-likelihoods of many models", "store", "model")
    add("more", nargs="*", metavar="MODEL", help="further models")
    add(
        "--over",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a,b,c or first:last:count[:log]; may repeat",
    )
    add("--profile", action="store_true", help="maximise over what the model leaves out")
    add("--reml", action="store_true", help="the restricted likelihood")
    add("--out", metavar="OUT", help="keep the results, and resume: .zarr, .nc, .csv or .parquet")

    add = command("mcmc", "sample what a model leaves out", "store", "model")
    add("--out", required=True, metavar="OUT", help=".zarr or .nc")
    for name, default in (("draws", 1000), ("warmup", 300), ("chains", 4), ("seed", 0)):
        add(f"--{name}", type=int, default=default, metavar="N", help=f"default: {default}")

    add = command("plot", "draw a result, or a store's tree or variogram", "result", computes=False)
    add("--model", metavar="MODEL.json", help="for a store: draw the variogram with this model")
    add("--out", required=True, metavar="PICTURE", help=".png, .pdf or .svg")
    return parser


_POSITIONAL = {
    "workflow": "a TOML file",
    "source": "a grid, table or GIS file, or a quoted pattern such as 'sst_*.nc'. Several "
    "are NAME=PATH,NAME=PATH, and then an option may be NAME=VALUE,... too",
    "store": "the prepared store",
    "model": "a JSON model, as `hpipe fit` writes",
    "result": "a prepared store, or what another command wrote",
}
