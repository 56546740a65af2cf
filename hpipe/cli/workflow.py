"""Workflow files. Every key is checked before any work begins."""

from __future__ import annotations

import datetime
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpipe import limits
from hpipe.cli.analyses import values_of
from hpipe.cli.targets import targets_from
from hpipe.errors import HpipeError, choices
from hpipe.files import check_version, local_path, parse_toml, read_text
from hpipe.inference.bayes.priors import check_prior
from hpipe.inference.checks.hold_outs import check_hold_out
from hpipe.model.checks import positive, seed_of
from hpipe.model.documents import from_document
from hpipe.model.model import Model
from hpipe.pipeline.predict.summaries import asked_levels
from hpipe.tree import methods
from hpipe.writers.formats import FORMATS

VERSION = 1
_NUMBER, _NAMES = (int, float), (str, list)

#: The steps in the order in which they can run, and the options of each.
STEPS: dict[str, dict[str, Any]] = {
    "prepare": {},
    "fit": {"reml": bool, "start": dict, "sample": _NUMBER},
    "loglik": {"reml": bool},
    "krige": {
        "noise": bool,
        "within": str,
        "quantiles": (list, float),
        "exceeds": (list, *_NUMBER),
    },
    "fill": {"within": str},
    "simulate": {"draws": int, "seed": int, "noise": bool, "conditional": bool},
    "validate": {
        "blocks": _NUMBER,
        "by": str,
        "only": str,
        "future": (datetime.date, datetime.datetime, str, *_NUMBER),
        "folds": int,
        "seed": int,
    },
    "sweep": {"over": dict, "profile": bool, "reml": bool},
    "mcmc": {"priors": dict, "draws": int, "warmup": int, "chains": int, "seed": int},
    "gibbs": {
        "priors": dict,
        "terms": list,
        "ranges": (list, str),
        "update": str,
        "draws": int,
        "warmup": int,
        "chains": int,
        "thin": int,
        "seed": int,
    },
}
_TABLES: dict[str, dict[str, Any]] = {
    "source": {
        "path": (str, dict),
        "value": (*_NAMES, dict),
        "variable": str,
        "instrument": str,
        "footprint": (str, dict, *_NUMBER),
        "coords": (*_NAMES, dict),
        "geometry": str,
        "crs": (str, int, dict),
        "replicates": str,
        "covariates": _NAMES,
        "error": (str, dict, *_NUMBER),
        "trials": (str, int, dict),
        "exposure": (str, dict, *_NUMBER),
        "missing": (list, *_NUMBER),
        "anomalies": bool,
        "method": (str, dict),
        "select": dict,
        "scales": (dict, list),
    },
    "targets": {"path": str, "grid": dict, "crs": (str, int)},
    "outputs": {"directory": str, "format": str},
    "cluster": {"workers": int, "memory": (str, int), "scheduler": str},
    **STEPS,
}
_TOP = {"version": int, "title": str, "steps": list, "model": dict, **dict.fromkeys(_TABLES, dict)}
_WORDS = {
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    datetime.date: "a date",
    datetime.datetime: "a date and time",
}


@dataclass(frozen=True)
class Workflow:
    title: str
    #: A path, or the paths of several sources by name.
    source: str | dict[str, str]
    #: Keyword arguments of `prepare`.
    reading: dict[str, Any]
    model: Model | None
    #: Each step to run, in order, with its options.
    steps: dict[str, dict[str, Any]]
    targets: Any
    directory: Path
    suffix: str
    cluster: dict[str, Any]
    #: The paths and patterns of everything that it reads.
    inputs: tuple[str, ...]


def read_workflow(path: str, source: str | None = None, out: str | None = None) -> Workflow:
    """Read a workflow, perhaps with another source or output folder."""
    text = read_text(path, "the workflow")
    try:
        return _workflow(parse_toml(text), local_path(path), source, out)
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / or in single quotes." if "\\" in text else ""
        raise HpipeError(f"{path} is not valid TOML: {error}. Mend that line.{hint}") from None
    except HpipeError as error:
        raise HpipeError(f"{path}: {error}") from None


def _check(table: Mapping[str, Any], known: Mapping[str, Any], where: str) -> None:
    for key, value in table.items():
        if key not in known:
            misplaced = (
                f" {key} belongs above the first [table]."
                if key in ("steps", "version", "title")
                else ""
            )
            raise HpipeError(f"Unknown key {key!r} in {where}.{misplaced} {choices(key, known)}")
        kinds = known[key] if isinstance(known[key], tuple) else (known[key],)
        if type(value) not in kinds:
            raise HpipeError(
                f"{key} in {where} is {value!r}. Give "
                f"{' or '.join(_WORDS[kind] for kind in kinds)}."
            )


def _workflow(
    document: dict[str, Any], path: Path, source: str | None, out: str | None
) -> Workflow:
    check_version(document, VERSION, "workflow")
    _check(document, _TOP, "the workflow")
    tables = {name: dict(document.get(name, {})) for name in _TABLES}
    for name, table in tables.items():
        _check(table, _TABLES[name], f"[{name}]")

    inputs = [str(path)]

    def beside(name: str) -> str:
        return name if "://" in name else str(path.parent / os.path.expanduser(name))

    def read(name: str) -> str:
        inputs.append(beside(name))
        return inputs[-1]

    reading, written = tables["source"], tables["source"].pop("path", None)
    if not (source or written):
        raise HpipeError("There is no source. Give path in [source], or --source.")
    if isinstance(reading.get("method"), dict):
        reading["method"] = methods.from_table(reading["method"])
    methods.check_method(reading.get("method", "auto"))

    steps, model = _steps(document, tables), document.get("model")
    if model is not None and "path" in model:
        _check(model, {"path": str}, "a [model] that has a path")
        model = Model.load(read(model["path"]))
    elif model is not None:
        model = from_document(model)
    elif set(steps) - {"prepare"}:
        raise HpipeError('There is no model. Add [model] with, say, kernel = "matern".')

    targets, outputs = tables["targets"], tables["outputs"]
    if "path" in targets and "grid" in targets:
        raise HpipeError("[targets] has both a path and a grid. Keep one.")
    suffix = "." + outputs.get("format", "zarr").lstrip(".").lower()
    if suffix not in FORMATS:
        raise HpipeError(
            f"Unknown format {suffix[1:]!r}. {choices(suffix[1:], [one[1:] for one in FORMATS])}"
        )
    FORMATS[suffix].load()
    for options in steps.values():
        if "within" in options:
            options["within"] = read(options["within"])
    at, paths = targets.get("grid"), source or written
    if isinstance(written, dict):  # another source is then the folder that holds them
        _check(written, dict.fromkeys(written, str), "the sources' paths")
        paths = {
            name: f"{source}/{one}" if source else beside(one) for name, one in written.items()
        }
        at = paths[targets["path"]] if targets.get("path") in written else at
    elif not source:
        paths = beside(written)
    if at is None and "path" in targets:
        at = read(targets["path"])
    return Workflow(
        title=document.get("title", path.stem),
        source=paths,
        reading=reading,
        model=model,
        steps=steps,
        targets=targets_from(at, targets.get("crs")),
        directory=local_path(out or beside(outputs.get("directory", f"out/{path.stem}"))),
        suffix=suffix,
        cluster=tables["cluster"],
        inputs=(*(paths.values() if isinstance(paths, dict) else [paths]), *inputs),
    )


def _steps(
    document: dict[str, Any], tables: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    listed = document.get("steps")
    if not listed:
        raise HpipeError(
            'There are no steps. Add steps = ["fit", "krige"] above the first [table].'
        )
    for step in listed:
        if not isinstance(step, str) or step not in STEPS:
            raise HpipeError(f"Unknown step {step!r}. {choices(step, STEPS)}")
        if listed.count(step) > 1:
            raise HpipeError(f"The step {step!r} is listed twice. Keep one.")
    if "fit" in listed and set(listed[: listed.index("fit")]) - {"prepare"}:
        raise HpipeError("Other steps use the fitted model. List fit before them.")
    for step in STEPS:
        if step in document and step not in listed:
            raise HpipeError(
                f"[{step}] has options, but {step!r} is not among the steps. Add it, or remove the "
                f"table."
            )
    for step in listed:
        _check_options(step, tables[step])
    if "sweep" in listed and not tables["sweep"].get("over"):
        raise HpipeError(
            "The sweep has no values. Add [sweep] with, say, over = { range = [1, 2] }."
        )
    return {step: tables[step] for step in listed}


def _check_options(step: str, options: dict[str, Any]) -> None:
    for name in options.keys() & limits.COUNTS:
        limits.count(name, options[name], f" in [{step}]")
    if step in ("mcmc", "gibbs"):
        lengths = ("draws", "warmup", "chains", "thin")
        limits.check_chains(*(options.get(name, 1) for name in lengths))
    asked_levels(options.get("quantiles"), options.get("exceeds"))
    seed_of(options.get("seed", 0))
    positive(f"blocks in [{step}]", options.get("blocks", 1))
    positive(f"sample in [{step}]", options.get("sample", 1), 1)
    check_hold_out(*(options.get(name) for name in ("blocks", "by", "future")))
    for name, prior in options.get("priors", {}).items():
        check_prior(name, prior)
    limits.check_sweep(values_of(name, span) for name, span in options.get("over", {}).items())
    limits.at_most(
        len(values_of("ranges", options.get("ranges", []))), limits.MOST_RANGES, "ranges"
    )
