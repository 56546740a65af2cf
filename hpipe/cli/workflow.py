"""Workflow files. Every key is checked before any work begins."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpipe.cli.analyses import values_of
from hpipe.errors import HpipeError, choices
from hpipe.files import check_version, read_text
from hpipe.inference.bayes.priors import check_prior
from hpipe.model.checks import whole
from hpipe.model.model import Model, from_document
from hpipe.readers.targets import grid
from hpipe.tree import methods
from hpipe.writers.output import SUFFIXES

VERSION = 1
_NUMBER, _NAMES = (int, float), (str, list)

#: The steps in the order in which they can run, and the options of each.
STEPS: dict[str, dict[str, Any]] = {
    "prepare": {},
    "fit": {"reml": bool, "start": dict},
    "loglik": {"reml": bool},
    "krige": {"noise": bool},
    "simulate": {"draws": int, "seed": int, "noise": bool, "conditional": bool},
    "validate": {"blocks": _NUMBER, "folds": int, "seed": int},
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
        "path": str,
        "value": str,
        "coords": _NAMES,
        "geometry": str,
        "replicates": str,
        "covariates": _NAMES,
        "error": (str, *_NUMBER),
        "missing": (list, *_NUMBER),
        "anomalies": bool,
        "method": (str, dict),
        "select": dict,
        "scales": dict,
    },
    "targets": {"path": str, "grid": dict},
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
}


@dataclass(frozen=True)
class Workflow:
    title: str
    source: str
    #: Keyword arguments of `prepare`.
    reading: dict[str, Any]
    model: Model | None
    #: Each step to run, in order, with its options.
    steps: dict[str, dict[str, Any]]
    targets: Any
    directory: Path
    suffix: str
    cluster: dict[str, Any]


def read_workflow(path: str, source: str | None = None, out: str | None = None) -> Workflow:
    """Read a workflow, perhaps with another source or output folder."""
    text = read_text(path, "the workflow")
    try:
        return _workflow(tomllib.loads(text), Path(path).expanduser(), source, out)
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

    def beside(name: str) -> str:
        return name if "://" in name else str(path.parent / Path(name).expanduser())

    reading, written = tables["source"], tables["source"].pop("path", None)
    if not (source or written):
        raise HpipeError("There is no source. Give path in [source], or --source.")
    if isinstance(reading.get("method"), dict):
        reading["method"] = methods.from_table(reading["method"])
    methods.check_method(reading.get("method", "auto"))

    steps, model = _steps(document, tables), document.get("model")
    if model is not None and "path" in model:
        _check(model, {"path": str}, "a [model] that has a path")
        model = Model.load(beside(model["path"]))
    elif model is not None:
        model = from_document(model)
    elif set(steps) - {"prepare"}:
        raise HpipeError('There is no model. Add [model] with, say, kernel = "matern".')

    targets, outputs = tables["targets"], tables["outputs"]
    if len(targets) > 1:
        raise HpipeError("[targets] has both a path and a grid. Keep one.")
    suffix = "." + outputs.get("format", "zarr").lstrip(".")
    if suffix not in SUFFIXES:
        raise HpipeError(
            f"Unknown format {suffix[1:]!r}. {choices(suffix[1:], [one[1:] for one in SUFFIXES])}"
        )
    return Workflow(
        title=document.get("title", path.stem),
        source=source or beside(written),
        reading=reading,
        model=model,
        steps=steps,
        targets=grid(**targets["grid"])
        if "grid" in targets
        else beside(targets["path"])
        if targets
        else None,
        directory=Path(out or beside(outputs.get("directory", f"out/{path.stem}"))).expanduser(),
        suffix=suffix,
        cluster=tables["cluster"],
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
        for name, least in {
            "draws": 1,
            "thin": 1,
            "chains": 1,
            "folds": 2,
            "warmup": 0,
            "seed": 0,
        }.items():
            whole(f"{name} in [{step}]", tables[step].get(name, least), least)
        for name, prior in tables[step].get("priors", {}).items():
            check_prior(name, prior)
        for name, span in tables[step].get("over", {}).items():
            values_of(name, span)
    if "sweep" in listed and not tables["sweep"].get("over"):
        raise HpipeError(
            "The sweep has no values. Add [sweep] with, say, over = { range = [1, 2] }."
        )
    return {step: tables[step] for step in listed}
