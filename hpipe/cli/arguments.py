"""The groups of options that commands share. `add` is a parser's `add_argument`."""

from __future__ import annotations

from typing import Any


def source_options(add: Any) -> None:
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


def model_options(add: Any) -> None:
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


def target_options(add: Any) -> None:
    add("--out", required=True, metavar="OUT", help=".zarr, .nc, .tif, .gpkg, .csv or .parquet")
    add(
        "--at",
        metavar="TARGETS",
        help="a file, or a grid such as lon=0:360:0.5,lat=-90:90:0.5 (default: the source's grid)",
    )
    add("--crs", help="the reference system of --at, such as EPSG:4326 (default: the store's)")
    add("--noise", action="store_true", help="add the nugget, or a family's own noise")


def kriging_options(add: Any) -> None:
    add("--within", metavar="PATH", help="polygons or a mask; targets outside are left empty")
    add("--quantiles", metavar="P,Q", help="add the quantiles at these probabilities")
    add("--exceeds", metavar="X", help="add the probability of a value above X, or each of X,Y")


def hold_out_options(add: Any) -> None:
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
