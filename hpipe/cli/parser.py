"""The commands and their options."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from hpipe import __version__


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

    add = command("demo", "fit and krige real sea-surface temperatures")
    add("--out", default="hpipe-demo", metavar="DIR", help="where results go (default: hpipe-demo)")

    add = command("run", "run a workflow", "workflow")
    add("--source", metavar="PATH", help="read this in place of the workflow's source")
    add("--out", metavar="DIR", help="write here in place of the workflow's folder")

    _source_options(command("prepare", "read observations and plan their tree", "source", "store"))
    command(
        "info", "describe a store, with its memory and time", "store", computes=False, writes=False
    )

    add = command("loglik", "print a model's log-likelihood", "store", "model", writes=False)
    add("--reml", action="store_true", help="the restricted likelihood")

    _model_options(command("fit", "estimate a model", "store"))

    add = command("krige", "predict, with standard deviations", "store", "model")
    _target_options(add)
    add("--within", metavar="PATH", help="polygons or a mask; targets outside are left empty")
    add("--quantiles", metavar="P,Q", help="add the quantiles at these probabilities")
    add("--exceeds", metavar="X", help="add the probability of a value above X, or each of X,Y")

    add = command("fill", "krige the gaps in the source, and keep its values", "store", "model")
    add("--out", required=True, metavar="OUT", help="in any format of krige's")
    add("--within", metavar="PATH", help="polygons or a mask; cells outside are left empty")

    add = command("simulate", "draw the field, conditional on the observations", "store", "model")
    _target_options(add)
    add("--draws", type=int, default=1, metavar="N", help="how many (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--unconditional",
        action="store_true",
        help="take only the geometry and grid from the store",
    )

    add = command("validate", "score a model by cross-validation", "store", "model")
    add(
        "--blocks",
        type=float,
        metavar="SIZE",
        help="hold out blocks of this size (default: single observations)",
    )
    add("--by", metavar="WHAT", help="hold out each whole station, day, variable or instrument")
    add("--only", metavar="NAME", help="hold out values of this variable or instrument alone")
    add("--future", metavar="TIME", help="hold out everything from this time on")
    add("--folds", type=int, default=5, metavar="N", help="sets to hold out in turn (default: 5)")
    add("--seed", type=int, default=0, help="for dealing the folds (default: 0)")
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


def _source_options(add: Any) -> None:
    add("--value", metavar="NAME", help="the variable or column that is observed")
    add("--values", metavar="A,B", help="several variables, side by side")
    add("--variable", metavar="NAME", help="the column that names each row's variable")
    add("--instrument", metavar="NAME", help="the column that names each row's instrument")
    add(
        "--footprint",
        metavar="SIZE",
        help="the diameter of a value's disc: a number, a name, or cell",
    )
    add(
        "--coords", metavar="X,Y", help="the coordinates (default: found by name and CF attributes)"
    )
    add("--geometry", metavar="G", help="sphere (default for longitude and latitude) or plane")
    add("--crs", help="the reference system, such as EPSG:32632, if the source states none")
    add("--replicates", metavar="DIM", help="the dimension of independent realisations")
    add("--anomalies", action="store_true", help="remove each site's mean over the replicates")
    add("--covariates", metavar="A,B", help="regressors for the mean")
    add(
        "--error",
        metavar="NAME",
        help="each observation's standard deviation, by name or as a number",
    )
    add("--trials", metavar="NAME", help="for a binomial model: the trials, by name or as a number")
    add("--exposure", metavar="NAME", help="what multiplies a count's mean, by name or as a number")
    add(
        "--missing",
        type=float,
        action="append",
        metavar="V",
        help="a value that means no data; may repeat",
    )
    add(
        "--select",
        action="append",
        default=[],
        metavar="DIM=LABEL",
        help="one step of a dimension; may repeat",
    )
    add("--scales", metavar="X=R,Y=R", help="rough ranges, or a model.json, to plan the tree for")
    add(
        "--method",
        default="auto",
        metavar="M",
        help="auto, fast, balanced, precise, exact, chen-stein or hodlr",
    )


def _model_options(add: Any) -> None:
    add("--out", required=True, metavar="MODEL.json", help="where the fitted model goes")
    add(
        "--kernel",
        metavar="NAME",
        help="matern (default), exponential, ..., or sums and products with any axes, such as "
        "'matern(lon,lat)*exponential(time)+matern'. For several variables the default is "
        "multi-matern, and any other term is coregional",
    )
    add(
        "--model",
        metavar="PARTIAL.json",
        help="a model whose missing parameters are to be estimated",
    )
    for name in ("variance", "range", "nu", "power", "alpha", "period", "nugget"):
        add(f"--{name}", type=float, metavar="X", help=f"fix the {name}")
    add("--anisotropic", action="store_true", help="estimate a range for each axis, and an angle")
    add(
        "--varying",
        nargs="*",
        metavar="NAME",
        help="let the variance, range and nugget vary from place to place, or only those named; "
        "variance=elevation adds a covariate",
    )
    add("--mean", metavar="M", help="constant (default), linear, or a known number")
    add(
        "--cycle",
        type=float,
        action="append",
        metavar="PERIOD",
        help="a wave in the mean along time, in days for dates; repeat it for more",
    )
    add(
        "--family",
        metavar="NAME",
        help="binomial, poisson, negative-binomial, gamma, tweedie or student-t; "
        "tweedie,power=1.5 fixes a parameter",
    )
    add("--transform", metavar="NAME", help="log, sqrt or box-cox; box-cox,power=0.25 fixes it")
    add("--start", metavar="MODEL.json", help="start values")
    add("--sample", type=float, metavar="SHARE", help="fit to this share of the data, such as 0.05")
    add("--reml", action="store_true", help="maximise the restricted likelihood")


def _target_options(add: Any) -> None:
    add("--out", required=True, metavar="OUT", help=".zarr, .nc, .tif, .gpkg, .csv or .parquet")
    add(
        "--at",
        metavar="TARGETS",
        help="a file, or a grid such as lon=0:360:0.5,lat=-90:90:0.5 (default: the source's grid)",
    )
    add("--crs", help="the reference system of --at, such as EPSG:4326 (default: the store's)")
    add("--noise", action="store_true", help="add the nugget, or a family's own noise")
